"""Which entries of an observation make up the state."""

import itertools
import math

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.errors import InputError
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.nn.chart import Chart
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.trajectories import Trajectories

_EXACT = 1e-5  # well above the rounding of single precision


def find_chart(data: Trajectories, problem: Problem) -> Chart:
    """From explored steps, in the environment's own units.

    Pairs on the unit circle become angles. Left out are entries that hardly ever change, that count
    the steps, that are mere noise, or that the others determine.
    """
    y, inside, set_point = data.states, ~data.first[1:], problem.set_point
    before, after, u = y[:-1][inside], y[1:][inside], data.inputs[:-1][inside]
    change = after - before
    moving = ((change != 0).double().mean(0) > 0.1) & (change.std(0) > _EXACT * rms(change, 0))
    telling = moving & (_unexplained(torch.cat([before, u], 1), after, 0) < 0.9)
    # At rest, a noisy sensor reads little else. So what the user has described is believed.
    if problem.region_given:
        telling |= moving & (problem.cost.state_cost(problem.centred_region.scale.diag() / 2) > 0)
        telling[list(problem.region.angles)] = True
    kept, pairs = telling.nonzero()[:, 0].tolist(), list[list[int]]()
    for i, j in itertools.combinations(moving.nonzero()[:, 0].tolist(), 2):
        on_circle = (y[:, i] ** 2 + y[:, j] ** 2 - 1).abs().max() < _EXACT
        if on_circle and not {i, j} & {k for pair in pairs for k in pair}:
            pairs.append([i, j])
            if abs(set_point[[i, j]].norm() - 1) > 0.01:
                raise InputError(
                    "problem.set_point",
                    f"entries {i} and {j} of the observation, from 0, are the cosine and sine of "
                    "an angle in some order; give them a set point on the unit circle",
                )
    circles = [k for pair in pairs for k in pair]
    plain, implied = [k for k in kept if k not in circles], []
    for k in plain[::-1]:
        others = [i for i in plain if i != k] + circles
        if (
            others
            and k not in problem.region.angles
            and _unexplained(y[:, others], y[:, [k]], len(y) // 8, 2) < _EXACT
        ):
            plain.remove(k)
            implied.append(k)
    if not plain and not pairs:
        raise InputError("gymnasium.id", "nothing in its observation moves; check the environment")

    chart = Chart(y.shape[1], plain, pairs, 2 if implied else 1).to(y)
    for row, (i, j) in enumerate(pairs):
        a, b = chart.centres[row] = set_point[[i, j]] / set_point[[i, j]].norm()
        sine, cosine = len(plain) + row, len(plain) + len(pairs) + row
        chart.implied[[sine, sine, cosine, cosine], [i, j, i, j]] = torch.stack([-b, a, a, b])
    chart.implied[range(len(plain)), plain] = 1.0
    if implied:
        terms = chart.terms(chart.coordinates(chart(y - set_point)))
        design = torch.cat([terms, torch.ones_like(terms[:, :1])], 1)
        chart.implied[:, implied] = least_squares(design, y[:, implied], cutoff=1e-7)[:-1]
    return chart


def _unexplained(x: Tensor, target: Tensor, terms: int, degree: int = 1) -> Tensor:
    """The share of each target that a polynomial in x leaves: linear, or of `degree` if it fits."""
    fits = math.comb(x.shape[1] + degree, degree) <= terms
    basis = small_polynomial(x.shape[1], math.comb(x.shape[1] + degree, degree) * fits)
    features, target = basis.to(x.device)(x - x.mean(0)), target - target.mean(0)
    features = features - features.mean(0)
    left = target - features @ least_squares(features, target)
    return rms(left, 0) / rms(target, 0).clamp_min(tiny(x))
