"""A running cost that is any function of state and input.

The learners need its input weight R, and need to know whether it is quadratic in the input as the
paper's cost is. A formula or a function says neither, so both are measured here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Scalar
from sirl_torch._base.modules import checked_call
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.core.cost import Cost
from sirl_torch.problems.kind import RunningCost

# A cost counts as zero if it is below this share of the largest one over the region.
NEGLIGIBLE_COST = 1e-6
# An input's size is sought from 10^-_DECADES to 10^_DECADES, at so many sizes in each decade.
_DECADES = 9
_SIZES_PER_DECADE = 10
# Trial inputs go at most this share of the way to their limits, where a cost may be infinite.
_SHARE_OF_ROOM = 0.9


class GeneralCost(Cost):
    """A running cost that is given as a whole, by a function of x and u.

    Args:
        running_cost: From (..., n) and (..., m) to (...).
        R: Half the Hessian in u if it is `quadratic`. Otherwise R only says how large an input is a
            costly one.
        quadratic: Whether it is u'Ru plus terms that are at most linear in u.
    """

    def __init__(self, running_cost: RunningCost, R: Tensor, *, quadratic: bool) -> None:
        super().__init__(None, R)
        self.running_cost = running_cost
        self.quadratic = quadratic

    def state_cost(self, x: Tensor) -> Tensor:
        return self.running_cost(x, x.new_zeros(*x.shape[:-1], len(self.R)))

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.quadratic:
            return self.state_cost(x)
        return self.running_cost(x, u) - self.input_cost(u)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.running_cost(x, u)


def checked_running_cost(key: str, cost: object, x: Tensor, n_inputs: int) -> RunningCost:
    """A formula or a function as a function, which has been tried at the states x, (N, n)."""
    if isinstance(cost, str):
        cost = Scalar(key, cost, x.shape[-1], n_inputs)
    if not callable(cost):
        raise InputError(key, f"got {cost!r}; give a formula in x1.. and u1.., or a function")
    no_input = x.new_zeros(1, len(x), n_inputs)
    checked_call(key, "cost(x, u)", cost, (1, len(x)), x[None], no_input)
    return cost


def is_negative_in_places(costs: Tensor) -> bool:
    """Whether any of these costs is below zero by more than is negligible."""
    return bool(costs.min() < -NEGLIGIBLE_COST * costs.abs().max())


class InputWeight(NamedTuple):
    """The measured weight of a running cost on k of its inputs."""

    R: Tensor  # This is (k, k).
    is_exact: bool  # This says whether the cost is quadratic in them, with that R at every state.


@torch.no_grad()
def measure_input_weight(
    key: str, running_cost: RunningCost, x: Tensor, input_room: Tensor, inputs: Sequence[int]
) -> InputWeight:
    """R by differences at the origin, which is then tested at other states and inputs.

    If the test fails, R is the diagonal weight under which each input costs as much as a typical
    state at the size where it really does, or near its limit if that comes first.

    Args:
        key: The setting that an error names.
        running_cost: From (..., n) and (..., m) to (...).
        x: (N, n): states of the region.
        input_room: (m,): how far each input may go from the trim.
        inputs: The numbers of the inputs whose weight is wanted.
    """
    trials = _CostTrials(running_cost, x, input_room, list(inputs))
    sizes = trials.costly_sizes(key)
    R = trials.weight_at_origin(sizes)
    misfit, tolerance = trials.misfit_and_tolerance(R, sizes)
    is_positive_definite = torch.linalg.cholesky_ex(R).info == 0
    if misfit <= tolerance and is_positive_definite:
        # Entries that are only rounding become zero, since input limits need a diagonal R.
        is_significant = R.abs() * sizes.outer(sizes) > tolerance
        return InputWeight(torch.where(is_significant, R, 0.0), is_exact=True)
    return InputWeight((trials.typical_cost / sizes.square()).diag(), is_exact=False)


class _CostTrials:
    """Evaluations of a running cost along k of its m inputs."""

    def __init__(
        self, running_cost: RunningCost, x: Tensor, input_room: Tensor, inputs: list[int]
    ) -> None:
        self.running_cost = running_cost
        self.x = x
        self.n_inputs = len(input_room)
        self.room = input_room[inputs]
        # These are the unit vectors of the k inputs, (k, m).
        self.axes = torch.eye(self.n_inputs).to(x)[inputs]
        mean_cost = running_cost(x, x.new_zeros(len(x), self.n_inputs)).mean()
        self.typical_cost = torch.where(mean_cost > 0, mean_cost, 1.0)

    def even_part(self, u: Tensor) -> Tensor:
        """The mean of the costs of u and -u at the origin, which drops any term linear in u."""
        origin = self.x.new_zeros(*u.shape[:-1], self.x.shape[-1])
        return (self.running_cost(origin, u) + self.running_cost(origin, -u)) / 2

    def costly_sizes(self, key: str) -> Tensor:
        """(k,): the size up to which each input costs no more than a typical state."""
        ladder = torch.logspace(-_DECADES, _DECADES, 2 * _DECADES * _SIZES_PER_DECADE + 1)
        ladder = ladder.to(self.x)
        is_cheap = self.even_part(ladder[:, None, None] * self.axes) <= self.typical_cost
        n_cheap_sizes = is_cheap.cumprod(0).sum(0)
        is_always_cheap = n_cheap_sizes == len(ladder)
        if (is_always_cheap & self.room.isinf()).any():
            raise InputError(
                key, "does not grow with every input; weigh each, or give input_limits"
            )
        largest_cheap = ladder[(n_cheap_sizes - 1).clamp_min(0)]
        return largest_cheap.minimum(_SHARE_OF_ROOM * self.room)

    def weight_at_origin(self, sizes: Tensor) -> Tensor:
        """R, from the identity 4 a'Rb = (a + b)'R(a + b) - (a - b)'R(a - b)."""
        steps = sizes[:, None] * self.axes
        at_sums = self.even_part(steps[:, None] + steps)
        at_differences = self.even_part(steps[:, None] - steps)
        return (at_sums - at_differences) / (4 * sizes.outer(sizes))

    def misfit_and_tolerance(self, R: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """How far random second differences in u are from 2 du'R du, and what rounding explains."""
        x = self.x
        generator = stream(0, "cost")
        u = 0.5 * sizes.min() * uniform(generator, len(x), self.n_inputs).to(x)
        du = 0.5 * sizes * uniform(generator, len(x), len(sizes)).to(x)
        below = self.running_cost(x, u - du @ self.axes)
        middle = self.running_cost(x, u)
        above = self.running_cost(x, u + du @ self.axes)
        misfit = below + above - 2 * middle - 2 * (du @ R * du).sum(-1)
        tolerance = torch.finfo(x.dtype).eps ** 0.6 * middle.abs().max()
        return misfit.abs().max(), tolerance
