"""The poles of a closed loop at the set point, from trials on the plant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.riccati import growth_rate
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.rollout import feedback_of

# A pole counts as no slower than this share of the fastest, so that rollouts cannot be endless.
_SLOWEST_POLE = 1e-2
# The loop is compared with its linearisation on the region's edge, and at this many states inside.
_STATES_INSIDE = 16
# The poles are also found for this many changes of the gain, and for their opposites. A change is
# this many times the policy's error, up to a share of the gain: on the plant itself, only a pole
# on the axis is uncertain.
_GAIN_CHANGES = 4
_TIMES_POLICY_ERROR = 10
_LARGEST_GAIN_CHANGE = 1e-3
# A slope that changes by this share with its step lies across a jump. It is then measured over
# the wide step, which is a share of the argument's size.
_JUMP = 0.3
_WIDE_STEP = 0.3

# This gives a function's slope at zero, for arguments of some usual sizes.
_Slope = Callable[[Policy, Tensor], Tensor]


class LocalLoop(NamedTuple):
    """The plant and the gain near the set point: dx/dt = A x + B u, with u = -gain x."""

    model: LinearModel
    gain: Tensor


@dataclass(frozen=True)
class Poles:
    """What the linearised loop shows. Its rates are in 1/s.

    Attributes:
        loop: The linearisation.
        growth: The real part of the rightmost pole. Those of exogenous states are left out.
        worst_growth: The largest that it becomes when the gain changes within its error.
        fastest: The largest magnitude of a pole.
        speed: The larger of that and the fastest motion in the region. It sets the size of
            rounding.
        hold_everywhere: Whether the loop equals its linearisation over the whole region.
    """

    loop: LocalLoop
    growth: float
    worst_growth: float
    fastest: float
    speed: float
    hold_everywhere: bool

    @property
    def are_unstable(self) -> bool:
        """Whether one is to the right of the axis by more than its uncertainty."""
        eps = torch.finfo(self.loop.gain.dtype).eps
        uncertainty = max(eps**0.5 * self.speed, self.worst_growth - self.growth)
        return self.growth > uncertainty

    @property
    def are_stable(self) -> bool:
        """Whether all stay to the left of the axis, whatever rounding and the gain's error do."""
        eps = torch.finfo(self.loop.gain.dtype).eps
        return max(self.growth, self.worst_growth) < -(eps**0.55) * self.speed

    def time_constant(self) -> float:
        """The seconds in which the slowest mode decays by the factor e."""
        decay = max(-self.growth, _SLOWEST_POLE * self.fastest)
        if decay > 0:
            return 1 / decay
        # With all poles at zero, only a user's stage can bring the state back, at an unknown pace.
        return 1 / self.speed if self.speed > 0 else 1.0


def poles_of(
    task: ProblemTask, controller: Controller, edge: Tensor, policy_error: float
) -> Poles | None:
    """The poles of the loop at the set point, or None if the loop gives NaN or infinity.

    A term such as -x^3 has no slope, and may yet be all that brings a state back. So where the
    tangents leave a pole on the axis, such terms count by their secants, and rollouts then decide.
    """
    poles = _poles_by(_tangent, task, controller, edge, policy_error)
    if poles is None or poles.are_stable or poles.are_unstable:
        return poles
    by_secants = _poles_by(_slope_with_flat_terms, task, controller, edge, policy_error)
    return by_secants if by_secants is not None and by_secants.are_stable else poles


def _poles_by(
    slope: _Slope, task: ProblemTask, controller: Controller, edge: Tensor, policy_error: float
) -> Poles | None:
    plant = task.simulator()
    policy = feedback_of(task, controller)
    scale = task.region.scale
    model = _linearised_plant(slope, task)
    gain = -slope(policy, scale)

    x = torch.cat([edge, task.region.sample(_STATES_INSIDE, stream(0, "linearity"))])
    motion = plant(x, policy(x)) / scale
    if not all(part.isfinite().all() for part in (model.A, model.B, gain, motion)):
        return None

    closed_loop = model.A - model.B @ gain
    fastest = float(torch.linalg.eigvals(closed_loop).abs().max())
    speed = max(fastest, float(motion.abs().max()))
    nonlinearity = (motion - x @ closed_loop.T / scale).abs().max()
    rounding = torch.finfo(scale.dtype).eps ** 0.6 * speed

    changes = _gain_changes(gain, scale, policy_error)
    return Poles(
        loop=LocalLoop(model, gain),
        growth=_growth(task, model, gain, controller),
        worst_growth=max(_growth(task, model, gain + change, controller) for change in changes),
        fastest=fastest,
        speed=speed,
        hold_everywhere=bool(nonlinearity <= rounding),
    )


def linearised_plant(task: ProblemTask) -> LinearModel:
    """A and B at the set point, from small trials on the plant."""
    return _linearised_plant(_tangent, task)


def _linearised_plant(slope: _Slope, task: ProblemTask) -> LinearModel:
    """A and B at the set point. They are measured in units of the region, to even out rounding."""
    plant = task.simulator()
    scale = task.region.scale

    def drift(x: Tensor) -> Tensor:
        return plant(x, x.new_zeros(len(x), task.n_inputs)) / scale

    def effect_of_input(u: Tensor) -> Tensor:
        return plant(u.new_zeros(len(u), task.n_states), u) / scale

    A = slope(drift, scale) * scale[:, None]
    B = slope(effect_of_input, task.natural_input()) * scale[:, None]
    return LinearModel(A, B)


def _slope_with_flat_terms(function: Policy, sizes: Tensor) -> Tensor:
    return _tangent(function, sizes, with_flat_terms=True)


def _tangent(function: Policy, sizes: Tensor, *, with_flat_terms: bool = False) -> Tensor:
    """The Jacobian at zero, by central differences, for arguments of these usual sizes."""

    def secant(step: float) -> Tensor:
        axes = step * sizes.diag()
        return ((function(axes) - function(-axes)) / (2 * step)).T

    eps = torch.finfo(sizes.dtype).eps
    narrow = secant(eps**0.4)
    wider = secant(3 * eps**0.4)
    rounding = eps**0.3 * wider.abs().amax()
    # Across a jump, such as that of friction, only a wide secant means anything.
    depends_on_step = (narrow - wider).abs() > _JUMP * narrow.abs() + rounding
    jumps = depends_on_step & (narrow.abs() > wider.abs())
    is_wide = depends_on_step if with_flat_terms else jumps
    return torch.where(is_wide, secant(_WIDE_STEP), narrow) / sizes


def _gain_changes(gain: Tensor, scale: Tensor, policy_error: float) -> Tensor:
    """Changes of the gain that its error allows, with random signs: (changes, m, n)."""
    rounding = torch.finfo(scale.dtype).eps ** 0.4
    share = min(max(_TIMES_POLICY_ERROR * policy_error, rounding), _LARGEST_GAIN_CHANGE)
    largest_inputs = (gain * scale).abs().amax(1, keepdim=True)
    signs = uniform(stream(0, "gains"), _GAIN_CHANGES, *gain.shape).sign().to(gain)
    changes = share * largest_inputs * signs / scale
    return torch.cat([changes, -changes])


def _growth(task: ProblemTask, model: LinearModel, gain: Tensor, controller: Controller) -> float:
    """The rightmost pole's real part under this gain, with the controller's hold and memory."""
    if task.exogenous:
        # Nothing acts back on the exogenous states, so the others have poles of their own.
        others = ~task.is_exogenous
        model = LinearModel(model.A[others][:, others], model.B[others])
        gain = gain[:, others]
    if controller.period is None:
        return growth_rate(as_array(model.A - model.B @ gain))
    memory = controller.maps
    if memory is not None:
        # The memory knows the controls alone, and no disturbance.
        n_controls = len(memory.feedforward)
        model = LinearModel(model.A, model.B[:, :n_controls])
        gain = gain[:n_controls]
    return LinearLoop(model.held(controller.period), as_array(gain), memory).growth
