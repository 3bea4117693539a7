"""What the training data could and could not show.

The weights converge only under persistent excitation. Three things may spoil that: an input that is
mere feedback, a state that does not move, and regressors that depend on each other.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import conditioning, least_squares, rms, tiny
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import is_large_lqr
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.windows import opening_discount

# The grid that measures coverage has this many cells along each state.
_CELLS = 10
# A polynomial stands for any feedback. It has at most this many terms, and so many rows for each.
_MOST_FEEDBACK_TERMS = 60
_ROWS_PER_TERM = 5
# This many rows are enough for these measures, and bound their work. Regressors with many weights
# get more, so that there are this many windows for each weight.
_MOST_ROWS = 5000
_WINDOWS_PER_WEIGHT = 3


@dataclass(frozen=True)
class Excitation:
    """The measures of a set of training data.

    Attributes:
        task: The problem that the data are for.
        states: (N, n): a sample of the deviations that were visited.
        independence: (m,): the share of each input that is no function of the state.
        conditioning: The regressors' smallest singular value over their largest. It is None for
            networks that are not linear in their weights.
        contraction: An online law could shrink the weights' error in its worst direction by the
            factor exp(-contraction).
        noise: That of a log, as a share of its states. It is None for simulated data.
    """

    task: ProblemTask
    states: Tensor
    independence: Tensor
    conditioning: float | None = None
    contraction: float | None = None
    noise: float | None = None

    def movement(self) -> Tensor:
        """For each state, its root mean square over its size in the region: (n,)."""
        return rms(self.states, 0) / self.task.region.scale

    def coverage(self) -> float:
        """The share of a grid over the region that was visited.

        A grid in all states would have too many cells, so this is the mean over the planes of
        neighbouring states.
        """
        region = self.task.region
        position = (region.wrap(self.states) - region.low) / (region.high - region.low)
        cells = (_CELLS * position).floor()
        n_planes = max(1, region.n_states - 1)
        shares = [_visited_share(cells[:, i : i + 2]) for i in range(n_planes)]
        return sum(shares) / len(shares)

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures = {
            "conditioning": self.conditioning,
            "input_independence": self.independence.tolist(),
            "coverage": self.coverage(),
        }
        if self.noise is not None:
            measures["noise"] = self.noise
        return measures


def _visited_share(cells: Tensor) -> float:
    """The share of a plane's cells that are among these, (N, 2); or of a line's, for (N, 1)."""
    inside = cells[((cells >= 0) & (cells < _CELLS)).all(-1)]
    cell_numbers = _CELLS * inside[:, 0] + inside[:, -1]
    return len(cell_numbers.unique()) / _CELLS ** cells.shape[1]


def independence(task: ProblemTask, x: Tensor, u: Tensor) -> Tensor:
    """The share of each input, (m,), that no polynomial in x and no other input explains."""
    input_sizes = rms(u, 0).clamp_min(tiny(u))

    # Saturation is feedback too, but no polynomial. So saturated rows are left out, if they are
    # few.
    if task.input_limits is not None:
        low, high = task.input_limits.unbind(-1)
        is_free = ((u > low) & (u < high)).all(-1)
        if 2 * is_free.sum() > len(u):
            x = x[is_free]
            u = u[is_free]

    most_terms = min(_MOST_FEEDBACK_TERMS, len(x) // _ROWS_PER_TERM)
    polynomial = small_polynomial(x.shape[1], most_terms).to(x.device)
    features = torch.cat([polynomial(x), torch.ones_like(x[:, :1])], -1)
    exploration = u - features @ least_squares(features, u)
    if u.shape[1] > 1:
        exploration = exploration - _explained_by_other_inputs(exploration)
    return rms(exploration, 0) / input_sizes


def _explained_by_other_inputs(u: Tensor) -> Tensor:
    """The least-squares fit of each column of u, (N, m), by the other columns."""
    fits = []
    for j in range(u.shape[1]):
        others = torch.cat([u[:, :j], u[:, j + 1 :]], -1)
        fits.append(others @ least_squares(others, u[:, j]))
    return torch.stack(fits, -1)


def of_samples(
    networks: ProblemActorCritic, weights: Tensor, windows: Windows, x: Tensor, u: Tensor
) -> Excitation:
    """The excitation of a batch of windows. x, (N, n), and u, (N, m), are of the same data."""
    task = networks.task
    x = _thinned(x)
    u = _thinned(u)
    return Excitation(task, x, independence(task, x, u), _conditioning(networks, weights, windows))


def _conditioning(networks: ProblemActorCritic, weights: Tensor, windows: Windows) -> float | None:
    if is_large_lqr(networks):
        # These are fitted by superposition, which needs only independent states and inputs.
        return conditioning(windows.mean(torch.cat([windows.states, windows.inputs], -1)))
    if not networks.linear:
        return None
    most_windows = max(_MOST_ROWS, _WINDOWS_PER_WEIGHT * len(weights))
    stride = 1 + windows.size // most_windows
    residual = networks.on(windows.select(slice(None, None, stride)))
    # With no discount, a marginally stable loop has dependent regressors whatever the data are.
    _, regressor = residual.linearise(weights, opening_discount(residual))
    return conditioning(regressor)


def of_online_run(
    networks: ProblemActorCritic, states: Tensor, gram: Tensor, explored: Tensor, rate: float | None
) -> Excitation:
    """The excitation of an online run.

    Args:
        networks: Those that were tuned.
        states: (N, n): deviations that the run visited.
        gram: The integral over the run of the normalised regressor's outer product. It is empty if
            the run did not keep it.
        explored: (m,): the share of each input that was exploration.
        rate: The learning rate of a gradient law, or None for any other law.
    """
    explored = explored.to(states)
    if gram.numel() == 0:
        return Excitation(networks.task, states, explored)

    # The eigenvalues of a Gram matrix are the squares of the regressors' singular values.
    sizes = gram.diagonal().sqrt().clamp_min(tiny(gram))
    eigenvalues = torch.linalg.eigvalsh(gram / sizes.outer(sizes)).clamp_min(0)
    singular_value_ratio = float((eigenvalues.min() / eigenvalues.max().clamp_min(1)).sqrt())

    contraction = None
    if rate is not None:
        weakest_excitation = float(torch.linalg.eigvalsh(gram).min())
        contraction = rate * max(0.0, weakest_excitation)
    return Excitation(networks.task, states, explored, singular_value_ratio, contraction)


def of_log(log: Log) -> Excitation:
    """The excitation of a log, for a controller that is designed on a model of it."""
    x = _thinned(log.data.states)
    u = _thinned(log.data.inputs)
    return Excitation(log.task, x, independence(log.task, x, u), noise=0.0)


def _thinned(rows: Tensor) -> Tensor:
    return rows[:: 1 + len(rows) // _MOST_ROWS]
