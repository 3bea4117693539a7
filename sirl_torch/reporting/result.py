"""What the verbs return."""

import re
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch.checks.judgement import SUCCESSES
from sirl_torch.control.controller import Controller
from sirl_torch.control.framed import Framed, bare
from sirl_torch.control.running import RunningController
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.region import Region
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.nn.chart import Charted
from sirl_torch.nn.structure import is_linear

_MOST_PRINTED_TERMS = 30


class Method(str):
    """A route in words: "name: how; which model". It also equals its name, for programs to test."""

    @property
    def name(self) -> str:
        return re.split("[:;]", self)[0]

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.name)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.name)


@dataclass(repr=False, kw_only=True)
class Result:
    """A learned controller, and how far to trust it.

    `critic` maps states (..., n) to (...) and `actor` maps them to inputs (..., m), in the plant's
    own coordinates and within its limits. Errors are None without a known optimum. A controller
    with memory is run by `make_controller`. If it `estimates` the state from outputs, `critic`, `K`
    and `P` refer to that estimate.

    Attributes:
        critics: One critic for each player; `critic` is the first.
        disturbance: In a zero-sum game, the worst one: (..., n) to (..., q).
        outdone: The trained critic and actor, if a linear controller did better and is the result.
        attenuation: That game's level.
        model: The fitted ODE, if one was used: `model(x, u)` is dx/dt, `model.doubt(x, u)` its
            relative standard error, and `model.module` your own module with fitted parameters.
        verdict: converged, suboptimal, under_excited, not_stabilizing or diverged.
        reason: What the verdict rests on; `advice` and `notes` say more.
        evidence: The numbers behind it, by name.
        method: The route that produced the controller, and whether it used a model. It also
            compares equal to the name with which it begins.
        policy_error: The largest over the region; likewise `value_error`, and their relative forms.
        plant_seconds: Spent on learning; `verdict_seconds` were simulated besides.
        period: Seconds for which the controller holds its output, or None.
        history: Series by name, with one row for each entry of "position"; likewise `metrics`.
        gain_std: (m, n): the standard deviation of `K`, for a log.

    Examples:
        >>> result.ok, result.actor([1, 0]).round(6).tolist()
        (True, [-1.0])
    """

    critic: nn.Module
    actor: nn.Module
    critics: list[nn.Module] = field(default_factory=list)  # one for each player
    disturbance: nn.Module | None = None  # the worst one, (..., n) to (..., q)
    outdone: tuple[nn.Module, nn.Module] | None = None
    attenuation: float | None = None
    model: FittedODE | None = None
    verdict: str
    reason: str
    advice: str = ""
    value_error: float | None = None
    policy_error: float | None = None
    relative_value_error: float | None = None
    relative_policy_error: float | None = None
    gain_error: float | None = None
    plant_seconds: float  # spent on learning
    verdict_seconds: float = 0.0  # of plant time, simulated besides for the verdict
    wall_seconds: float
    peak_state: float | None = None
    method: str
    algorithm: str = ""  # which one a fit took, and why
    engine: str = "eager"
    window: float | None = None
    period: float | None = None  # of the controller; None for a continuous-time law
    seed: int
    interrupted: bool = False
    notes: list[str] = field(default_factory=list)
    evidence: dict[str, Any] = field(default_factory=dict)
    region: Region
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    weight_names: list[str] = field(default_factory=list)
    # Each holds "position" (plant time or iteration) and arrays with one row for each position.
    history: dict[str, Tensor] = field(default_factory=dict)
    metrics: dict[str, Tensor] = field(default_factory=dict)
    rounds: list[dict[str, float]] = field(default_factory=list)  # of a fit, as each was measured
    # The residual by state. For a log also the held-out prediction,
    # the predicted step and the loop's frequency response.
    curves: dict[str, Tensor] = field(default_factory=dict)
    visited: Tensor | None = None  # a sample of the states that the data held
    gain_std: Tensor | None = None  # of K, for a log
    resume_state: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        self.critics, self.method = self.critics or [self.critic], Method(self.method)

    @property
    def ok(self) -> bool:
        """Whether the verdict is `converged` or `suboptimal`."""
        return self.verdict in SUCCESSES

    @property
    def networks(self) -> tuple[nn.Module, nn.Module]:
        """Critic and actor on deviations from the set point, to start another run from."""
        return bare(self.critic), bare(self.actor)

    @property
    def trained_networks(self) -> tuple[nn.Module, nn.Module]:
        """Those that were asked for, as training left them, whichever controller won."""
        return self.outdone or self.networks

    @property
    def controller(self) -> Controller:
        """`actor` with every stage of the pipeline, also where those change nothing."""
        point = torch.zeros_like(self.region.low)
        return Controller.around(self.actor, point, len(self.input_names), self.period)

    @property
    def estimates(self) -> bool:
        return self.controller.estimates

    @property
    def set_point(self) -> Tensor:
        return self.controller.set_point

    @property
    def trim(self) -> Tensor:
        """The input at the set point, as given or as estimated."""
        return self.controller.trim

    @property
    def _origin(self) -> Tensor:
        maps = self.controller.maps
        return self.region.low.new_zeros(self.region.n_states if maps is None else len(maps.view))

    def make_controller(self) -> RunningController:
        """A fresh controller with `reset()` and `step(y, reference=None)`, on NumPy vectors."""
        return RunningController(self.controller)

    @property
    def K(self) -> Tensor:
        """The gain, (m, n): near the set point, u = trim - K (x - set_point)."""
        return gain_at_origin(self.networks[1], self._origin)

    @property
    def P(self) -> Tensor:
        """The value's curvature, (n, n): near the set point, V = x'Px in deviations."""
        return curvature_at_origin(self.networks[0], self._origin)

    @property
    def is_linear(self) -> bool:
        """Whether the actor's network is exactly -K x."""
        return is_linear(self.networks[1])

    def formulas(self) -> str:
        """The learned value and policy as text, or their sizes where that would be too long."""
        critic, actor = self.networks
        if isinstance(critic, Charted) and isinstance(actor, Charted):
            names = ", ".join(actor.chart.names(self.state_names))
            text = f"u = {type(actor.network).__name__} on the state ({names})"
        elif self.estimates:
            text = f"u = -K z, where z is a state of size {len(self._origin)} that is estimated"
        elif (
            isinstance(critic, Critic)
            and isinstance(actor, Actor)
            and max(len(n.basis.term_names) for n in (critic, actor)) <= _MOST_PRINTED_TERMS
        ):
            policy = actor.formula(state_names=self.state_names, input_names=self.input_names)
            text = "\n".join([*self._value_formulas(), policy, *self._disturbance_formulas()])
        else:
            sizes = [sum(p.numel() for p in network.parameters()) for network in (critic, actor)]
            text = (
                f"V(x) = {type(critic).__name__} with {sizes[0]:,} weights\n"
                f"u = {type(actor).__name__} with {sizes[1]:,} weights"
            )
        controller = self.controller
        if controller.set_point.any() or controller.trim.any():
            point, trim = ([float(f"{v:.7g}") for v in own] for own in (self.set_point, self.trim))
            text += f"\nin deviations from {point} and {trim}"
        if controller.limits is not None:
            text += f"\nwith inputs clipped to {controller.limits.tolist()}"
        if controller.rate_limits is not None:
            text += (
                f"\nwith inputs that change by at most {controller.rate_limits.tolist()} a second"
            )
        if controller.safety_filter is not None:
            text += "\nthrough a filter that keeps the state limits"
        if controller.tracks:
            text += "\nwith integral action and a reference"
        return text + ("" if self.period is None else f"\nheld for {self.period:.6g} s")

    def _value_formulas(self) -> list[str]:
        critics: list[Any] = [bare(critic) for critic in self.critics]
        lines = [critic.formula(state_names=self.state_names) for critic in critics]
        return lines if len(lines) == 1 else [f"V{i}{line[1:]}" for i, line in enumerate(lines, 1)]

    def _disturbance_formulas(self) -> list[str]:
        worst = None if self.disturbance is None else bare(self.disturbance)
        if not isinstance(worst, Actor):
            return []
        names = [f"worst d{i + 1}" for i in range(worst.weights.shape[1])]
        return [worst.formula(state_names=self.state_names, input_names=names)]

    def margins(self) -> str:
        """For a stable loop on a log: by how much its gain, phase and delay may change."""
        text = (
            "gain {lower_gain_margin:.2g} to {gain_margin:.3g} times, phase {phase_margin:.0f} "
            "degrees, delay {delay_margin:.3g} s"
        )
        return text.format(**self.evidence) if "gain_margin" in self.evidence else ""

    def __str__(self) -> str:
        lines = [f"{self.verdict}: {self.reason}"]
        lines += [f"advice: {self.advice}"] * bool(self.advice)
        lines += [f"note: {note}" for note in self.notes]
        if self.algorithm:
            lines.append(f"algorithm: {self.algorithm}")
        lines += [f"method: {self.method}", self.formulas()]
        if self.value_error is not None:
            lines.append(
                f"value error {self.value_error:.2e}, policy error {self.policy_error:.2e}"
            )
        if "gain_margin" in self.evidence:
            lines.append(f"margins on a model of the log: {self.margins()}")
        if "coverage" in self.evidence:
            lines.append(f"the data covered {self.evidence['coverage']:.0%} of the region")
        besides = f", and {self.verdict_seconds:.4g} s for the verdict," * bool(
            self.verdict_seconds
        )
        lines.append(
            f"{self.plant_seconds:.4g} s of plant time{besides} in {self.wall_seconds:.1f} s"
        )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Result {self.verdict}: {self.reason}>"


def handed_over(
    controller: Controller, critics: list[nn.Module], worst: nn.Module | None
) -> dict[str, Any]:
    """The networks of a `Result`, in the plant's own coordinates."""
    if (point := controller.set_point).any() and not controller.estimates:
        critics = [Framed(critic, point) for critic in critics]
        worst = None if worst is None else Framed(worst, point)
    actor = controller.simplest()
    return {"critic": critics[0], "critics": critics, "actor": actor, "disturbance": worst}
