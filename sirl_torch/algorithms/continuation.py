"""The stabilising root of the residual, for networks that are linear in their weights.

The residual has roots that destabilise. At a large discount the right one is near zero weights, so
it is found there and followed down. A Gauss-Newton step is a step of policy iteration, and its
critic is positive only if the policy before it was admissible at that discount: a critic that
stops being positive means that the discount fell too far.

A singular Q leaves some states unpenalised, and each gives a wrong root right beside the right one.
So a definite cost, the padding, is added to Q, and is taken away once the discount is gone.
"""

from collections.abc import Generator, Iterator, Sequence

import torch
from torch import Tensor

from sirl_torch._base.algebra import column_scale, least_squares, orthonormal, rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch.core.regressor import Residual
from sirl_torch.core.windows import Windows
from sirl_torch.nn.generic_bases import Periodic
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic, of_problem
from sirl_torch.sources.windows import opening_discount

_MOST_STAGES = 200
_MOST_DIP = 0.05  # of the critic's largest value, however poor the fit
# While a discounted optimum lets states flow out of the data, a nonlinear problem has a whole
# family of roots. A heavy cost on every state keeps them in, and fades through stable loops only.
HEAVY_PADDING = 60.0
_FADING = [0.25**k for k in range(1, 7)]


def cost_padding(model: ProblemActorCritic, windows: Windows) -> Tensor:
    """For each window, the integral of a definite cost that is a tenth as large as S."""
    task = model.task
    squares = Periodic(task.region)(windows.states).square().sum(-1)
    padding, cost = map(windows.integrate, (squares, task.cost.state_cost(windows.states)))
    if not cost.any():  # with no state cost, the inputs' cost sets the scale
        cost = windows.integrate(task.cost.input_cost(windows.inputs))
    return 0.1 * padding * cost.sum() / padding.sum().clamp_min(tiny(padding))


class SignTest:
    """How negative a linear critic is, on the data and in its curvature at the origin."""

    def __init__(self, model: ProblemActorCritic, states: Tensor) -> None:
        basis, self.size = model.bases()[0], model.sizes[0]
        self.players = model.n_critics
        self.features = basis(states[:: 1 + len(states) // 512])
        axes = torch.diag(1e-3 * rms(states, 0))
        plus, minus = axes[:, None] + axes, axes[:, None] - axes
        self.curvature = (basis(plus) + basis(-plus) - basis(minus) - basis(-minus)) / 8e-6

    def negativity(self, weights: Tensor) -> float:
        """The most negative value over the largest: 0 for a positive semidefinite critic."""
        return max(map(self._negativity, weights[: self.size].view(self.players, -1)))

    def _negativity(self, critic: Tensor) -> float:
        values = torch.cat([self.features @ critic, torch.linalg.eigvalsh(self.curvature @ critic)])
        return max(0.0, float(-values.min() / values.abs().max().clamp_min(tiny(values))))


class Continuation:
    """Iterating yields after every linear solve, so that callers can report or spread the work.

    With `instruments`, (N, q), the residual is made orthogonal to them instead of small. With
    `pausing`, it also yields between the parts of each solve.
    """

    def __init__(
        self,
        residual: Residual,
        target: float,
        instruments: Tensor | None = None,
        *,
        pausing: bool = False,
    ) -> None:
        self.residual, self.target, self.pauses = residual, target, int(pausing)
        self.networks = of_problem(residual.networks)
        self.kind = self.networks.task.kind
        self.sign = SignTest(self.networks, residual.windows.states[:, 0])
        self.in_game = not self.kind.has_one_objective
        self.projection = None if instruments is None else orthonormal(instruments).T

    def from_scratch(self, weights: Tensor) -> Iterator[Iterate]:
        """Follow the root down. The last iterate's discount is above the target if that failed."""
        padding = self.kind.padding_scale * cost_padding(self.networks, self.residual.windows)
        best = yield from self._follow(weights, padding, [])
        if best.discount != self.target and not is_linear(self.networks.actor):
            heavy = yield from self._follow(weights, HEAVY_PADDING * padding, _FADING)
            best = heavy if heavy.discount == self.target else best
        yield best

    def _follow(
        self, weights: Tensor, padding: Tensor, fading: Sequence[float]
    ) -> Generator[Iterate, None, Iterate]:
        discount = opening_discount(self.residual)
        best = Iterate(weights, float("inf"), float("nan"))
        for _ in range(8):
            if found := (yield from self.solve(best, discount, padding)):
                best = found
                break
            discount *= 4
        else:
            return best
        first = step = discount - self.target
        for _ in range(_MOST_STAGES):
            left = best.discount - self.target
            if left <= 0 or step < 1e-7 * left:
                break
            step = min(step, 0.75 * left if left > first / 300 else left)
            discount = best.discount - step if step < left else self.target
            if found := (yield from self.solve(best, discount, padding)):
                best, step = found, 2 * step
            else:
                step /= 3
        if best.discount != self.target:
            return best
        for share in fading:
            best = (yield from self.solve(best, self.target, share * padding)) or best
        unpadded = yield from self.solve(best, self.target)
        return unpadded or Iterate(best.weights, float("inf"), best.error)

    def from_nearby(self, weights: Tensor) -> Iterator[Iterate]:
        """Solve at the target from these weights, or from scratch if they are not admissible."""
        found = yield from self.solve(Iterate(weights, float("inf"), float("nan")), self.target)
        yield from [found] if found else self.from_scratch(0 * weights)

    def solve(
        self, start: Iterate, discount: float, padding: Tensor | None = None
    ) -> Generator[Iterate, None, Iterate | None]:
        """Gauss-Newton at one discount; None if the critic stops being positive."""
        final, eps = padding is None, torch.finfo(start.weights.dtype).eps
        offset = 0.0 if padding is None else padding
        weights, change, fraction = start.weights, float("inf"), 1.0
        for iteration in range(50):
            error, regressor = self.residual.linearise(weights, discount, offset)
            yield from [start] * self.pauses
            if self.projection is None:
                step = least_squares(regressor, error)
            else:
                step = least_squares(self.projection @ regressor, self.projection @ error)
            yield from [start] * self.pauses
            weights = weights - fraction * step
            if not weights.isfinite().all():
                return None
            # What the fit leaves unexplained bounds how far a semidefinite critic may dip.
            scale, left = column_scale(regressor), error - regressor @ step
            size = float((scale * weights).norm()) + tiny(weights)
            # Without padding, V is zero in the states that the cost cannot see, and a poorly
            # conditioned solve puts its rounding there.
            rounding = eps**0.5 if final else 100 * eps
            allowed = min(_MOST_DIP, max(rounding, 3 * float(left.norm()) / size))
            before, change = change, float((scale * step).norm()) / size
            done = change < (eps**0.75 if final else 1e-2) or eps**0.3 > change > before / 2
            if self.in_game:
                # These steps are not policy iteration, so a critic may dip on the way to a root.
                allowed = max(allowed, 3 * change) if change < before else allowed
            if self.sign.negativity(weights) > allowed:
                yield start
                return None
            if done:
                break
            if iteration > 10 and change > before:
                fraction /= 2  # a large residual makes full steps cycle
            yield start
        return Iterate(weights, discount, float(rms(left)))
