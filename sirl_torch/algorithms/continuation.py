"""The stabilising root of the residual, for networks that are linear in their weights.

The residual has roots that destabilise. At a large discount the right one is near zero weights, so
it is found there and followed down. A Gauss-Newton step is a step of policy iteration, and its
critic is positive only if the policy before it was admissible at that discount: a critic that
stops being positive means that the discount fell too far.

A singular Q leaves some states unpenalised, and each gives a wrong root right beside the right one.
So a definite cost, the padding, is added to Q, and is taken away once the discount is gone.
"""

import math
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

# The padding is this share of the state cost.
_PADDING = 0.1
# While a discounted optimum lets states flow out of the data, a nonlinear problem has a whole
# family of roots. A padding this many times heavier keeps the states in. It is then taken away
# through these shares, so that every loop on the way is stable.
_HEAVY_PADDING = 60.0
_FADING_SHARES = [0.25**k for k in range(1, 7)]

# An opening discount that has no admissible root is raised by this factor, for this many tries.
_OPENING_INCREASE = 4
_MOST_OPENINGS = 8
# The step in the discount grows by the first after a root is found, and shrinks by the second
# after none is.
_STEP_INCREASE = 2
_STEP_DECREASE = 3
# A step covers at most this share of what remains, until the remainder is so small a part of the
# whole way that it may be covered at once.
_LONGEST_STEP = 0.75
_WHOLE_WAY_OVER_LAST_STEP = 300
# The descent is given up once its step is this share of what remains, or after this many steps.
_SHORTEST_STEP = 1e-7
_MOST_STEPS = 200

_MOST_ITERATIONS = 50
# After this many iterations, a step that is longer than the one before halves all later ones.
_UNDAMPED_ITERATIONS = 10
# A root that only leads to the next is close enough at this relative change of the weights.
_ROUGH_TOLERANCE = 1e-2
# A semidefinite critic may dip below zero by this many times its relative error. However poor the
# fit, it may not dip by more than the second, as a share of its largest value.
_DIP_OVER_ERROR = 3
_MOST_DIP = 0.05

# The sign of a critic is tested on at most this many states.
_MOST_TESTED_STATES = 512
# Its curvature is a finite difference over this share of the states' usual size.
_DIFFERENCE_STEP = 1e-3


def cost_padding(networks: ProblemActorCritic, windows: Windows) -> Tensor:
    """For each window, the integral of a definite cost a tenth as large as S: (n_windows,)."""
    task = networks.task
    squared_distance = Periodic(task.region)(windows.states).square().sum(-1)
    definite = windows.integrate(squared_distance)
    cost = windows.integrate(task.cost.state_cost(windows.states))
    if not cost.any():
        # With no state cost, the inputs' cost sets the scale.
        cost = windows.integrate(task.cost.input_cost(windows.inputs))
    return _PADDING * definite * cost.sum() / definite.sum().clamp_min(tiny(definite))


class Continuation:
    """A root of the residual that is followed from a large discount down to the problem's.

    Its methods are generators. They yield the best iterate so far after every linear solve, so that
    a caller can report the work or spread it over time. The last iterate is the result, and its
    discount is `target` only if the solve there kept the critic positive. It is then called a root,
    though the solve may not have converged: see `_solve`.

    Args:
        residual: E on fixed windows, as a function of the weights.
        target: The problem's discount.
        instruments: (n_windows, q). The residual is then made orthogonal to them instead of small.
        pausing: Whether to yield also between the parts of each linear solve.
    """

    def __init__(
        self,
        residual: Residual,
        target: float,
        instruments: Tensor | None = None,
        *,
        pausing: bool = False,
    ) -> None:
        self.residual = residual
        self.target = target
        self.pausing = pausing
        self.networks = of_problem(residual.networks)
        self.kind = self.networks.task.kind
        states = residual.windows.states[:, 0]
        self.sign_test = _SignTest(self.networks, states)
        self.sign_test_at_rest = None
        if self.networks.task.exogenous:
            at_rest = torch.where(self.networks.task.is_exogenous, 0.0, states)
            self.sign_test_at_rest = _SignTest(self.networks, at_rest)
        self.projection = None if instruments is None else orthonormal(instruments).T

    def from_scratch(self, weights: Tensor) -> Iterator[Iterate]:
        """Follow the root down from a large discount, at which `weights` must be admissible."""
        padding = self.kind.padding_scale * cost_padding(self.networks, self.residual.windows)
        best = yield from self._follow(weights, padding, fading_shares=[])
        if best.discount != self.target and not is_linear(self.networks.actor):
            retried = yield from self._follow(weights, _HEAVY_PADDING * padding, _FADING_SHARES)
            if retried.discount == self.target:
                best = retried
        yield best

    def from_nearby(self, weights: Tensor) -> Iterator[Iterate]:
        """Solve at the target from these weights, or from scratch if they are not admissible."""
        root = yield from self._solve(_unsolved(weights), self.target)
        if root is None:
            yield from self.from_scratch(0 * weights)
        else:
            yield root

    # The way down.

    def _follow(
        self, weights: Tensor, padding: Tensor, fading_shares: Sequence[float]
    ) -> Generator[Iterate, None, Iterate]:
        """Find a first root, lower its discount to the target, and then take the padding away."""
        root = yield from self._first_root(weights, padding)
        if root is None:
            return _unsolved(weights)
        root = yield from self._lower_discount(root, padding)
        if root.discount != self.target:
            return root
        return (yield from self._remove_padding(root, padding, fading_shares))

    def _first_root(
        self, weights: Tensor, padding: Tensor
    ) -> Generator[Iterate, None, Iterate | None]:
        """The root at a discount that is large enough for `weights` to be admissible."""
        discount = opening_discount(self.residual)
        for _ in range(_MOST_OPENINGS):
            root = yield from self._solve(_unsolved(weights), discount, padding)
            if root is not None:
                return root
            discount *= _OPENING_INCREASE
        return None

    def _lower_discount(self, root: Iterate, padding: Tensor) -> Generator[Iterate, None, Iterate]:
        """The root at the lowest discount, down to the target, that adaptive steps can get to."""
        whole_way = root.discount - self.target
        step = whole_way
        for _ in range(_MOST_STEPS):
            remaining = root.discount - self.target
            if remaining <= 0 or step < _SHORTEST_STEP * remaining:
                break
            if remaining > whole_way / _WHOLE_WAY_OVER_LAST_STEP:
                step = min(step, _LONGEST_STEP * remaining)
            else:
                step = min(step, remaining)

            # The last step lands on the target exactly, which a subtraction might not.
            discount = root.discount - step if step < remaining else self.target
            lower_root = yield from self._solve(root, discount, padding)
            if lower_root is None:
                step /= _STEP_DECREASE
            else:
                root = lower_root
                step *= _STEP_INCREASE
        return root

    def _remove_padding(
        self, root: Iterate, padding: Tensor, fading_shares: Sequence[float]
    ) -> Generator[Iterate, None, Iterate]:
        """The root of the problem's own cost, by way of these shares of the padding."""
        for share in fading_shares:
            lighter = yield from self._solve(root, self.target, share * padding)
            if lighter is not None:
                root = lighter
        unpadded = yield from self._solve(root, self.target)
        if unpadded is None:
            return Iterate(root.weights, math.inf, root.error)
        return unpadded

    # One root.

    def _solve(
        self, start: Iterate, discount: float, padding: Tensor | None = None
    ) -> Generator[Iterate, None, Iterate | None]:
        """Gauss-Newton steps toward the root at one discount, and the iterate at which they end.

        They end when the weights settle, or else after `_MOST_ITERATIONS`. That last iterate is
        returned like a root, even if it has not converged: its critic is positive, and the tests of
        the candidate judge it. The result is None if the critic stops being positive, or the
        weights finite.

        While it works it yields `start`, which is still the best root that is known.
        """
        is_final = padding is None
        added_cost = 0.0 if padding is None else padding
        eps = torch.finfo(start.weights.dtype).eps
        weights = start.weights
        change = math.inf
        step_share = 1.0
        for iteration in range(_MOST_ITERATIONS):
            error, regressor = self.residual.linearise(weights, discount, added_cost)
            if self.pausing:
                yield start
            step = self._gauss_newton_step(error, regressor)
            if self.pausing:
                yield start
            weights = weights - step_share * step
            if not weights.isfinite().all():
                return None

            # Each weight is measured by its effect on the residual, so that units do not matter.
            scale = column_scale(regressor)
            size = float((scale * weights).norm()) + tiny(weights)
            previous_change = change
            change = float((scale * step).norm()) / size
            unexplained = error - regressor @ step

            allowed_dip = _allowed_dip(unexplained, size, is_final=is_final)
            if not self.kind.has_one_objective and change < previous_change:
                # A game's steps are not policy iteration, so a critic may dip on the way to a root.
                allowed_dip = max(allowed_dip, _DIP_OVER_ERROR * change)
            if self._is_negative(weights, allowed_dip):
                yield start
                return None

            tolerance = eps**0.75 if is_final else _ROUGH_TOLERANCE
            converged = change < tolerance
            stalled_at_rounding = previous_change / 2 < change < eps**0.3
            if converged or stalled_at_rounding:
                break
            # A large residual makes full steps cycle.
            if iteration > _UNDAMPED_ITERATIONS and change > previous_change:
                step_share /= 2
            yield start
        return Iterate(weights, discount, float(rms(unexplained)))

    def _is_negative(self, weights: Tensor, allowed_dip: float) -> bool:
        """Whether the critic dips by more than that share of its largest value."""
        dip = self.sign_test.negativity(weights)
        if self.sign_test_at_rest is None:
            return dip > allowed_dip
        # V is near zero wherever the state follows a reference, so any misfit dips there. A policy
        # that is not admissible shows with the exogenous states at rest too.
        is_negative_at_rest = self.sign_test_at_rest.negativity(weights) > allowed_dip
        return is_negative_at_rest or dip > max(allowed_dip, _MOST_DIP)

    def _gauss_newton_step(self, error: Tensor, regressor: Tensor) -> Tensor:
        """The change of the weights that explains most of the errors, or of their projection."""
        if self.projection is None:
            return least_squares(regressor, error)
        return least_squares(self.projection @ regressor, self.projection @ error)


def _unsolved(weights: Tensor) -> Iterate:
    """Weights that are not known to be a root at any discount."""
    return Iterate(weights, discount=math.inf, error=math.nan)


def _allowed_dip(unexplained: Tensor, size: float, *, is_final: bool) -> float:
    """How negative a semidefinite critic may come out, as a share of its largest value.

    It follows from the errors that the fit leaves `unexplained`, against the weights' `size`.
    """
    eps = torch.finfo(unexplained.dtype).eps
    # Without padding, V is zero in the states that the cost cannot see, and a poorly conditioned
    # solve puts its rounding there.
    by_rounding = eps**0.5 if is_final else 100 * eps
    by_misfit = _DIP_OVER_ERROR * float(unexplained.norm()) / size
    return min(_MOST_DIP, max(by_rounding, by_misfit))


class _SignTest:
    """How negative a linear critic is, on some `states` and in its curvature at the origin."""

    def __init__(self, networks: ProblemActorCritic, states: Tensor) -> None:
        basis, _ = networks.bases()
        self.n_critic_weights = networks.sizes[0]
        self.n_critics = networks.n_critics
        stride = 1 + len(states) // _MOST_TESTED_STATES
        self.features = basis(states[::stride])

        # For V = x'Px and steps a and b, V(a + b) + V(-a - b) - V(a - b) - V(b - a) is 8 a'Pb. So
        # this is each feature's P, (n, n, features), in units of the states' usual sizes.
        steps = torch.diag(_DIFFERENCE_STEP * rms(states, 0))
        sums = steps[:, None] + steps
        differences = steps[:, None] - steps
        mixed = basis(sums) + basis(-sums) - basis(differences) - basis(-differences)
        self.curvatures = mixed / (8 * _DIFFERENCE_STEP**2)

    def negativity(self, weights: Tensor) -> float:
        """The most negative value over the largest, of the worst critic: 0 if all are positive."""
        of_each_critic = weights[: self.n_critic_weights].view(self.n_critics, -1)
        return max(self._negativity(critic_weights) for critic_weights in of_each_critic)

    def _negativity(self, critic_weights: Tensor) -> float:
        on_states = self.features @ critic_weights
        at_origin = torch.linalg.eigvalsh(self.curvatures @ critic_weights)
        values = torch.cat([on_states, at_origin])
        largest = values.abs().max().clamp_min(tiny(values))
        return max(0.0, float(-values.min() / largest))
