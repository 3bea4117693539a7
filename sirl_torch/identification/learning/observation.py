"""Which entries of an environment's observation make up the state.

An observation may give an angle as its cosine and sine. It may also hold entries that are no
state: constants, a count of the steps, mere noise, or functions of the other entries.
"""

import itertools
import math

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.errors import InputError
from sirl_torch.core.bases import Basis
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.nn.chart import Chart
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.trajectories import Trajectories

# A relation is exact if it holds to this share, which is well above the rounding of float32.
_EXACT = 1e-5
# An entry that changes in no more than this share of the steps is taken for a constant.
_SELDOM = 0.1
# An entry is noise if a prediction from the step before leaves this share of it unexplained.
_UNPREDICTABLE = 0.9
# The set point of a cosine and a sine may lie this far off the unit circle.
_CIRCLE_TOLERANCE = 0.01
# A quadratic relation between entries is sought only with this many samples for each term.
_SAMPLES_PER_TERM = 8


def find_chart(data: Trajectories, problem: Problem) -> Chart:
    """The map from an observation to the state, and back.

    Pairs of entries on the unit circle become angles. Left out are entries that hardly ever change,
    that count the steps, that are mere noise, or that the others determine.

    Args:
        data: Explored steps. Its `states` are the observations, in the environment's units.
        problem: Its set point, cost and region are on the observation.
    """
    observations = data.states
    within_episode = ~data.first[1:]
    before = observations[:-1][within_episode]
    after = observations[1:][within_episode]
    inputs = data.inputs[:-1][within_episode]

    moving = _is_moving(after - before)
    is_state = moving & _is_predictable(before, inputs, after)
    # At rest, a noisy sensor reads little but noise. So an entry that the user has described counts
    # as a state even if it cannot be predicted.
    if problem.region_given:
        is_state |= moving & _has_cost(problem)
        is_state[list(problem.region.angles)] = True

    pairs = _pairs_on_circle(observations, _indices(moving))
    _check_set_point(problem.set_point, pairs)
    paired = [entry for pair in pairs for entry in pair]
    unpaired = [entry for entry in _indices(is_state) if entry not in paired]
    implied = _implied_entries(observations, unpaired, paired, problem.region.angles)
    plain = [entry for entry in unpaired if entry not in implied]
    if not plain and not pairs:
        raise InputError("gymnasium.id", "nothing in its observation moves; check the environment")
    return _fitted_chart(observations, problem.set_point, plain, pairs, implied)


def _indices(mask: Tensor) -> list[int]:
    return mask.nonzero()[:, 0].tolist()


def _is_moving(changes: Tensor) -> Tensor:
    """Whether each entry, (p,), is neither a constant nor a counter, from its changes (N, p)."""
    changes_often = (changes != 0).double().mean(0) > _SELDOM
    # A counter changes by the same amount in every step.
    changes_unevenly = changes.std(0) > _EXACT * rms(changes, 0)
    return changes_often & changes_unevenly


def _is_predictable(before: Tensor, inputs: Tensor, after: Tensor) -> Tensor:
    """Whether each entry, (p,), follows in part from the observation and input a step before."""
    predictors = torch.cat([before, inputs], 1)
    linear_basis = small_polynomial(predictors.shape[1], 0)
    return _unexplained_share(linear_basis, predictors, after) < _UNPREDICTABLE


def _has_cost(problem: Problem) -> Tensor:
    """Whether each entry, (p,), costs something when it alone is half way to the region's edge."""
    one_entry_each = problem.centred_region.scale.diag() / 2
    return problem.cost.state_cost(one_entry_each) > 0


def _pairs_on_circle(observations: Tensor, entries: list[int]) -> list[tuple[int, int]]:
    """The pairs of these entries that are an angle's cosine and sine, in either order."""
    pairs = []
    paired: set[int] = set()
    for i, j in itertools.combinations(entries, 2):
        if i in paired or j in paired:
            continue
        squared_radius = observations[:, i] ** 2 + observations[:, j] ** 2
        if (squared_radius - 1).abs().max() < _EXACT:
            pairs.append((i, j))
            paired.update((i, j))
    return pairs


def _check_set_point(set_point: Tensor, pairs: list[tuple[int, int]]) -> None:
    """Refuse a set point that gives a pair a cosine and a sine that no angle has."""
    for i, j in pairs:
        if abs(set_point[[i, j]].norm() - 1) > _CIRCLE_TOLERANCE:
            raise InputError(
                "problem.set_point",
                f"entries {i} and {j} of the observation, from 0, are the cosine and sine of "
                "an angle in some order; give them a set point on the unit circle",
            )


def _implied_entries(
    observations: Tensor, unpaired: list[int], paired: list[int], angles: tuple[int, ...]
) -> list[int]:
    """Those of the `unpaired` entries that the remaining entries determine.

    Of two that determine each other, the earlier one remains. So does every declared angle.
    """
    implied: list[int] = []
    for entry in reversed(unpaired):
        others = [other for other in unpaired if other != entry and other not in implied] + paired
        if not others or entry in angles:
            continue
        if _is_polynomial_of(observations[:, [entry]], observations[:, others]):
            implied.append(entry)
    return implied


def _is_polynomial_of(target: Tensor, x: Tensor) -> bool:
    """Whether the target, (N, 1), is exactly a polynomial of low degree in x, (N, k).

    The polynomial has as many terms as a quadratic, or is linear if the samples are too few.
    """
    n_samples, n_variables = x.shape
    quadratic_terms = math.comb(n_variables + 2, 2)
    enough_samples = quadratic_terms <= n_samples // _SAMPLES_PER_TERM
    basis = small_polynomial(n_variables, quadratic_terms if enough_samples else 0)
    return bool(_unexplained_share(basis, x, target) < _EXACT)


def _unexplained_share(basis: Basis, x: Tensor, targets: Tensor) -> Tensor:
    """The share of each target's standard deviation that a regression on basis(x) leaves."""
    features = basis.to(x.device)(x - x.mean(0))
    features = features - features.mean(0)
    targets = targets - targets.mean(0)
    errors = targets - features @ least_squares(features, targets)
    return rms(errors, 0) / rms(targets, 0).clamp_min(tiny(x))


def _fitted_chart(
    observations: Tensor,
    set_point: Tensor,
    plain: list[int],
    pairs: list[tuple[int, int]],
    implied: list[int],
) -> Chart:
    """The chart whose state is the `plain` entries, and then an angle for each pair.

    Its way back to the observation is the matrix `chart.implied`, with a column for each entry.
    The first rows belong to the plain entries, then to each angle's sine, and then to each angle's
    cosine less 1. Any further rows belong to products of those.
    """
    degree = 2 if implied else 1
    chart = Chart(observations.shape[1], plain, pairs, degree).to(observations)

    for row, entry in enumerate(plain):
        chart.implied[row, entry] = 1.0

    # A pair is its set point (a, b) turned by the angle: (a cos - b sin, b cos + a sin).
    for number, (i, j) in enumerate(pairs):
        centre = set_point[[i, j]] / set_point[[i, j]].norm()
        chart.centres[number] = centre
        a, b = centre
        sine_row = len(plain) + number
        cosine_row = sine_row + len(pairs)
        chart.implied[sine_row, [i, j]] = torch.stack([-b, a])
        chart.implied[cosine_row, [i, j]] = torch.stack([a, b])

    if implied:
        states = chart(observations - set_point)
        terms = chart.terms(chart.coordinates(states))
        # The chart gives deviations from the set point, so the fitted constant is not kept.
        regressor = torch.cat([terms, torch.ones_like(terms[:, :1])], 1)
        coefficients = least_squares(regressor, observations[:, implied], cutoff=1e-7)
        chart.implied[:, implied] = coefficients[:-1]
    return chart
