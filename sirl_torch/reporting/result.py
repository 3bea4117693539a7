"""What the verbs return: a learned controller, its verdict, and the record of the run."""

import re
from dataclasses import MISSING, dataclass, field
from typing import Any, cast

import torch
from torch import Tensor, nn

from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.checks.judgement import SUCCESSES
from sirl_torch.control.controller import Controller
from sirl_torch.control.framed import Framed, bare
from sirl_torch.control.running import RunningController
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.region import Region
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.nn.chart import Charted
from sirl_torch.nn.structure import is_linear
from sirl_torch.sources.recording import all_data, unpacked
from sirl_torch.sources.trajectories import Trajectories

# A network over a longer basis than this is described by its size, and not by its formula.
_MOST_PRINTED_TERMS = 30


class Method(str):
    """A method in words: "name: how; which model".

    For programs to test, the one plain string that it equals is its name, and it has that hash.
    """

    @property
    def name(self) -> str:
        """The text before the first colon or semicolon."""
        return re.split("[:;]", self)[0]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Method):
            return str(self) == str(other)
        return self.name == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.name)


class _ActorField:
    """The field `Result.actor`, which follows any change to `Result.controller`.

    A bare actor gets its controller on first use. That may then load a state dict with a set point.
    """

    def __get__(self, result: "Result | None", owner: type) -> Any:
        if result is None:
            # This tells `dataclass` that the field has no default.
            return MISSING
        around_actor = result._around_actor
        return vars(result)["actor"] if around_actor is None else around_actor.simplest()

    def __set__(self, result: "Result", actor: nn.Module) -> None:
        vars(result)["actor"] = actor
        result._around_actor = None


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
        attenuation: That game's level.
        outdone: The trained critic and actor, if a linear controller did better and is the result.
        model: The fitted ODE, if one was used: `model(x, u)` is dx/dt, `model.doubt(x, u)` its
            relative standard error, and `model.module` your own module with fitted parameters.
        verdict: converged, suboptimal, under_excited, not_stabilizing or diverged.
        reason: What the verdict rests on; `advice` and `notes` say more.
        evidence: The numbers behind it, by name.
        method: The route that produced the controller, and whether it used a model. It compares
            equal to the name with which it begins; `str(method)` is the whole text.
        algorithm: One line that says which algorithm a fit took, and why. It is empty where there
            was no choice, as in an online run, and in a run that was stored before format 4.
        policy_error: The largest over the region; likewise `value_error`, and their relative forms.
        plant_seconds: Spent on learning; `verdict_seconds` were simulated besides.
        period: Seconds for which the controller holds its output, or None in continuous time.
        settings: The arguments that the verb was given, by dotted key such as "law.rate". `compare`
            groups runs by them. A run that an earlier release stored has none.
        history: Series by name, with one row for each entry of "position", which is the plant time
            or the iteration; likewise `metrics`. Online, those begin at t = 0, and are NaN where
            there is nothing to measure yet.
        rounds: What was measured after each round of a fit.
        curves: What the figures show: the residual by state, and for a log also the held-out
            prediction, the predicted step and the loop's frequency response.
        visited: (samples, n): some of the states that the data held.
        gain_std: (m, n): the standard deviation of `K`, for a log.
        resume_state: What `resume=` needs to go on with the run, if it can be resumed.

    Examples:
        >>> result.ok, result.actor([1, 0]).round(6).tolist()
        (True, [-1.0])
    """

    # What was learned.
    critic: nn.Module
    actor: nn.Module = cast(nn.Module, _ActorField())  # noqa: RUF009
    critics: list[nn.Module] = field(default_factory=list)
    disturbance: nn.Module | None = None
    outdone: tuple[nn.Module, nn.Module] | None = None
    attenuation: float | None = None
    model: FittedODE | None = None

    # How good it is.
    verdict: str
    reason: str
    advice: str = ""
    value_error: float | None = None
    policy_error: float | None = None
    relative_value_error: float | None = None
    relative_policy_error: float | None = None
    gain_error: float | None = None

    # How the run went.
    plant_seconds: float
    verdict_seconds: float = 0.0
    wall_seconds: float
    peak_state: float | None = None
    method: str
    algorithm: str = ""
    engine: str = "eager"
    window: float | None = None
    period: float | None = None
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False
    notes: list[str] = field(default_factory=list)
    evidence: dict[str, Any] = field(default_factory=dict)

    # What the numbers refer to.
    region: Region
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    weight_names: list[str] = field(default_factory=list)

    # The record of the run.
    history: dict[str, Tensor] = field(default_factory=dict)
    metrics: dict[str, Tensor] = field(default_factory=dict)
    rounds: list[dict[str, float]] = field(default_factory=list)
    curves: dict[str, Tensor] = field(default_factory=dict)
    visited: Tensor | None = None
    gain_std: Tensor | None = None
    resume_state: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        self._around_actor: Controller | None = None
        if not self.critics:
            self.critics = [self.critic]
        self.method = Method(self.method)

    @property
    def ok(self) -> bool:
        """Whether the verdict is `converged` or `suboptimal`."""
        return self.verdict in SUCCESSES

    @property
    def trajectories(self) -> Trajectories | None:
        """Every step of a run of `learn_environment`, as the rig gave it. Other runs have None."""
        if self.resume_state is None or "recording" not in self.resume_state:
            return None
        return all_data(unpacked(self.resume_state["recording"]))

    # The networks and the controller.

    @property
    def networks(self) -> tuple[nn.Module, nn.Module]:
        """Critic and actor on deviations from the set point, to start another run from."""
        return bare(self.critic), bare(self.actor)

    @property
    def trained_networks(self) -> tuple[nn.Module, nn.Module]:
        """The networks that were asked for, as training left them, whichever controller won."""
        return self.outdone or self.networks

    @property
    @outside_inference_mode()
    def controller(self) -> Controller:
        """`actor` with every stage of the pipeline, also where those change nothing."""
        any_state = torch.zeros_like(self.region.low)
        policy = self.actor if self._around_actor is None else self._around_actor
        controller = Controller.around(policy, any_state, len(self.input_names), self.period)
        if not isinstance(policy, Controller):
            self._around_actor = controller
        return controller

    def make_controller(self) -> RunningController:
        """A fresh controller with `reset()` and `step(y, reference=None)`, on NumPy vectors."""
        return RunningController(self.controller)

    @property
    def estimates(self) -> bool:
        """Whether the actor acts on a state that is estimated from outputs."""
        return self.controller.estimates

    @property
    def set_point(self) -> Tensor:
        """The state, (n,), at which the controller holds the plant."""
        return self.controller.set_point

    @property
    def trim(self) -> Tensor:
        """The input at the set point, (m,), as given or as estimated."""
        return self.controller.trim

    # The networks near the set point.

    @property
    def K(self) -> Tensor:
        """The gain, (m, n): near the set point, u = trim - K (x - set_point)."""
        return gain_at_origin(bare(self.actor), self._origin)

    @property
    def P(self) -> Tensor:
        """The value's curvature, (n, n): near the set point, V = x'Px in deviations."""
        return curvature_at_origin(bare(self.critic), self._origin)

    @property
    def is_linear(self) -> bool:
        """Whether the actor's network is exactly -K x."""
        return is_linear(bare(self.actor))

    @property
    def _origin(self) -> Tensor:
        """The zero of what the networks act on, which an observer or an integrator may lengthen."""
        memory = self.controller.maps
        size = self.region.n_states if memory is None else len(memory.view)
        return self.region.low.new_zeros(size)

    # The result as text.

    def formulas(self) -> str:
        """The learned value and policy as text, or their sizes where that would be too long."""
        lines = [*self._network_lines(), *_stage_lines(self.controller)]
        if self.period is not None:
            lines.append(f"held for {self.period:.6g} s")
        return "\n".join(lines)

    def _network_lines(self) -> list[str]:
        critic, actor = self.networks
        if isinstance(critic, Charted) and isinstance(actor, Charted):
            names = ", ".join(actor.chart.names(self.state_names))
            return [f"u = {type(actor.network).__name__} on the state ({names})"]
        if self.estimates:
            return [f"u = -K z, where z is a state of size {len(self._origin)} that is estimated"]
        if isinstance(critic, Critic) and isinstance(actor, Actor):
            n_terms = max(len(critic.basis.term_names), len(actor.basis.term_names))
            if n_terms <= _MOST_PRINTED_TERMS:
                policy = actor.formula(state_names=self.state_names, input_names=self.input_names)
                return [*self._value_formulas(), policy, *self._disturbance_formulas()]
        return [f"V(x) = {_class_and_size(critic)}", f"u = {_class_and_size(actor)}"]

    def _value_formulas(self) -> list[str]:
        """The line "V(x) = ...", or in a game one for each player: "V1(x) = ..." and so on."""
        critics = [cast(Critic, bare(critic)) for critic in self.critics]
        lines = [critic.formula(state_names=self.state_names) for critic in critics]
        if len(lines) == 1:
            return lines
        return [line.replace("V", f"V{player}", 1) for player, line in enumerate(lines, 1)]

    def _disturbance_formulas(self) -> list[str]:
        network = None if self.disturbance is None else bare(self.disturbance)
        if not isinstance(network, Actor):
            return []
        _, n_disturbances = network.weights.shape
        names = [f"worst d{i + 1}" for i in range(n_disturbances)]
        return [network.formula(state_names=self.state_names, input_names=names)]

    def margins(self) -> str:
        """For a stable loop on a log: by how much its gain, phase and delay may change."""
        if "gain_margin" not in self.evidence:
            return ""
        template = (
            "gain {lower_gain_margin:.2g} to {gain_margin:.3g} times, phase {phase_margin:.0f} "
            "degrees, delay {delay_margin:.3g} s"
        )
        return template.format(**self.evidence)

    def _time_spent(self) -> str:
        spent = f"{self.plant_seconds:.4g} s of plant time"
        if self.verdict_seconds:
            spent += f", and {self.verdict_seconds:.4g} s for the verdict,"
        return f"{spent} in {self.wall_seconds:.1f} s"

    def __str__(self) -> str:
        lines = [f"{self.verdict}: {self.reason}"]
        if self.advice:
            lines.append(f"advice: {self.advice}")
        lines += [f"note: {note}" for note in self.notes]
        if self.algorithm:
            lines.append(f"algorithm: {self.algorithm}")
        lines.append(f"method: {self.method}")
        lines.append(self.formulas())
        if self.value_error is not None:
            lines.append(
                f"value error {self.value_error:.2e}, policy error {self.policy_error:.2e}"
            )
        if "gain_margin" in self.evidence:
            lines.append(f"margins on a model of the log: {self.margins()}")
        if "coverage" in self.evidence:
            lines.append(f"the data covered {self.evidence['coverage']:.0%} of the region")
        lines.append(self._time_spent())
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Result {self.verdict}: {self.reason}>"


def handed_over(
    controller: Controller, critics: list[nn.Module], worst: nn.Module | None
) -> dict[str, Any]:
    """The networks of a `Result`, in the plant's own coordinates, as its keyword arguments.

    Args:
        controller: It holds the actor.
        critics: One for each player, on deviations from the set point.
        worst: The worst disturbance of a zero-sum game, likewise.
    """
    set_point = controller.set_point
    # An estimated state is a deviation already.
    if set_point.any() and not controller.estimates:
        critics = [Framed(critic, set_point) for critic in critics]
        if worst is not None:
            worst = Framed(worst, set_point)
    return {
        "critic": critics[0],
        "critics": critics,
        "actor": controller.simplest(),
        "disturbance": worst,
    }


def _stage_lines(controller: Controller) -> list[str]:
    """A line for each thing that the controller adds to its actor."""
    lines = []
    if controller.set_point.any() or controller.trim.any():
        set_point = _rounded(controller.set_point)
        trim = _rounded(controller.trim)
        lines.append(f"in deviations from {set_point} and {trim}")
    for stage in controller.user_stages:
        lines.append(f"through the stage {type(stage).__name__}")
    if controller.limits is not None:
        lines.append(f"with inputs clipped to {controller.limits.tolist()}")
    if controller.rate_limits is not None:
        rates = controller.rate_limits.tolist()
        lines.append(f"with inputs that change by at most {rates} a second")
    if controller.safety_filter is not None:
        lines.append("through a filter that keeps the state limits")
    if controller.tracks:
        lines.append("with integral action and a reference")
    return lines


def _rounded(vector: Tensor) -> list[float]:
    """The entries to seven digits, which hides the rounding errors of a trim that was found."""
    return [float(f"{entry:.7g}") for entry in vector]


def _class_and_size(network: nn.Module) -> str:
    n_weights = sum(parameter.numel() for parameter in network.parameters())
    return f"{type(network).__name__} with {n_weights:,} weights"
