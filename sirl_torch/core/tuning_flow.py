"""A tuning law as a differential equation for the weights, which is the form of the paper's law."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError, choice
from sirl_torch.core.held import HeldField
from sirl_torch.core.history_stack import ENTRIES, HistoryStack
from sirl_torch.core.laws import Law, LawState, Measurement, normaliser
from sirl_torch.core.readings import StoredWindows, readings_of
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows, smooth_windows

FORMS = ("auto", "sliding", "held")
# A state that is one tensor has this name.
_ONLY_STATE = "state"

# A flow's fastest decay is measured with regressors of these norms, over a short move of W.
_TRIAL_NORMS = (0.01, 0.1, 0.3, 0.6, 1.0)
_SHORT_MOVE = 1e-3
_LONG_MOVE = 1.0
# A flow is not Lipschitz if its slope grows by more than this factor over a still shorter move.
# In double precision that finds any power of |E| below 0.94.
_MOST_GROWTH_OF_SLOPE = 1.5


class TuningFlow(Law, nn.Module):
    """A tuning law as a module. Subclasses write `forward(t, weights, error, regressor)`.

    It returns dW/dt. `t` is the plant time, a 0-d tensor; `weights` and `regressor` are (..., N),
    and `error` is the paper's E, (..., 1). The rates of parallel plants are averaged. The flow
    waits for the first whole window. Its parameters get gradients in `unroll`.

    A law with a state of its own also writes `initial_state`. Its `forward` then takes that state
    as a fifth argument, and returns dW/dt and the state's time derivative.

    After a `*`, `forward` may ask for any of these: the state `x`, (..., n), and the applied input
    `u`, (..., m), as deviations from the set point and the trim; `networks`, a `PresentNetworks`;
    and `stored`, the `StoredWindows` of a history stack.

    Args:
        form: "sliding", the paper's; or "held", which is far faster on deep networks. "auto"
            slides, unless `forward` asks for `stored`.
        history_stack: It chooses the windows of `stored`. By default `HistoryStack()`.

    Examples:
        >>> class Leaky(sirl.TuningFlow):
        ...     def forward(self, t, weights, error, regressor):
        ...         size = 1 + regressor.square().sum(-1, keepdim=True)
        ...         return -100 * regressor * error / size**2 - 0.01 * weights
        >>> run = sirl.unroll(problem, law=Leaky(), window=0.05, duration=0.2)
    """

    form = "auto"
    unlogged_entries = (*Law.unlogged_entries, "time", "lipschitz", *ENTRIES)
    _history_stack = HistoryStack()

    def __init__(
        self, *, form: str | None = None, history_stack: HistoryStack | None = None
    ) -> None:
        nn.Module.__init__(self)
        if form is not None:
            self.form = choice("form", form, FORMS)
        if history_stack is not None:
            if not isinstance(history_stack, HistoryStack):
                raise InputError("history_stack", f"got {history_stack!r}; give a HistoryStack")
            self._history_stack = history_stack

    # Its own state.

    def initial_state(self, weights: Tensor) -> Tensor | dict[str, Tensor] | None:
        """A tensor of any shape, or tensors by name, for the first weights, (N,).

        In `forward` each has the leading axes of the weights too. A run's history holds them as
        "law/NAME", and a single tensor as "law/state".
        """
        return None

    def flat_initial_state(self, weights: Tensor) -> Tensor:
        """`initial_state` as the vector that is integrated beside W. It may be empty."""
        state = self.initial_state(weights)
        if state is None:
            return weights[:0]
        self._has_named_state = isinstance(state, Mapping)
        named = dict(state) if isinstance(state, Mapping) else {_ONLY_STATE: state}
        parts = {name: torch.as_tensor(part).to(weights) for name, part in named.items()}
        self._state_shapes = {name: part.shape for name, part in parts.items()}
        return torch.cat([weights[:0], *(part.flatten() for part in parts.values())])

    def _named_state(self, flat: Tensor) -> dict[str, Tensor]:
        shapes = self._state_shapes
        parts = flat.split([shape.numel() for shape in shapes.values()], -1)
        return {
            name: part.reshape((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        n_runs = len(weights)
        state = {"time": weights.new_zeros(n_runs, dtype=torch.float64)}
        flowing = self.flat_initial_state(weights[0])
        if len(flowing):
            state["flowing"] = flowing.expand(n_runs, -1)
        return state

    def state_to_log(self, state: LawState) -> LawState:
        entries = super().state_to_log(state)
        if "flowing" in entries:
            entries |= self._named_state(entries.pop("flowing"))
        return entries

    # Its velocity.

    @property
    def wanted_readings(self) -> tuple[str, ...]:
        return readings_of(type(self).forward)

    def slides(self, model: ActorCritic) -> bool:
        # The sliding form would never call an `update` that a subclass has written.
        if type(self).update is not TuningFlow.update:
            return False
        return self._may_slide()

    def _may_slide(self) -> bool:
        if "stored" not in self.wanted_readings:
            return self.form != "held"
        if self.form == "sliding":
            raise InputError("law.form", "stored windows need the held form; set it to held")
        return False

    def velocity(
        self,
        rate: Tensor,
        t: Tensor,
        weights: Tensor,
        state: Tensor,
        error: Tensor,
        delta: Tensor,
        **readings: Any,
    ) -> Tensor:
        if state.shape[-1] == 0:
            return _derivative_of(weights, self(t, weights, error, delta, **readings))

        named = self._named_state(state)
        given = named if self._has_named_state else named[_ONLY_STATE]
        derivatives = self(t, weights, error, delta, given, **readings)
        if not isinstance(derivatives, tuple | list) or len(derivatives) != 2:
            raise InputError(
                "law", "has a state, so forward must return dW/dt and the state's rate"
            )
        of_weights, of_state = derivatives
        if not self._has_named_state:
            of_state = {_ONLY_STATE: of_state}
        if not isinstance(of_state, Mapping) or of_state.keys() != named.keys():
            raise InputError("law", f"forward must give the state's rate by its names, {[*named]}")

        columns = [_derivative_of(weights, of_weights)]
        for name, part in named.items():
            columns.append(_derivative_of(part, of_state[name]).reshape(*weights.shape[:-1], -1))
        return torch.cat(columns, -1)

    # Its stiffness.

    def fastest_decay(
        self, weights: Tensor, rate: Tensor | None = None, model: ActorCritic | None = None
    ) -> float:
        """It is measured: W moves a little along a regressor, and the flow pushes back.

        A flow that is not Lipschitz is stiffer the smaller E is, so it is measured over a long
        move. A flow with readings needs the networks, `model`.
        """
        move = _SHORT_MOVE if self.is_lipschitz(model, weights) else _LONG_MOVE
        return self._decay_over(move, model, weights, rate)

    def is_lipschitz(self, model: ActorCritic | None, weights: Tensor) -> bool:
        """Whether dW/dt has a finite slope at E = 0, which a power of |E| below 1 has not."""
        # In single precision a shorter move would be lost in the rounding of the weights.
        shortest_move = max(_SHORT_MOVE**2, torch.finfo(weights.dtype).eps ** 0.6)
        short = self._decay_over(_SHORT_MOVE, model, weights, None)
        shortest = self._decay_over(shortest_move, model, weights, None)
        return shortest <= _MOST_GROWTH_OF_SLOPE * short or shortest < 1

    @torch.no_grad()
    def _decay_over(
        self, move: float, model: ActorCritic | None, weights: Tensor, rate: Tensor | None
    ) -> float:
        n_weights = len(weights)
        rate = weights.new_ones(()) if rate is None else rate.to(weights)
        direction = torch.full_like(weights, n_weights**-0.5)
        # The trial regressors stand in the place of one run's plants.
        norms = weights.new_tensor(_TRIAL_NORMS)[None, :, None]
        regressors = norms * direction
        states = self.flat_initial_state(weights).expand(1, len(_TRIAL_NORMS), -1)
        time_zero = torch.zeros_like(rate)

        def speed_along_direction(step: float) -> Tensor:
            moved = (weights + step * direction).expand_as(regressors)
            errors = step * norms
            readings = self._trial_readings(model, moved, errors, regressors)
            velocity = self.velocity(rate, time_zero, moved, states, errors, regressors, **readings)
            return velocity[..., :n_weights] @ direction

        decays = (speed_along_direction(0.0) - speed_along_direction(move)) / move
        return float(decays.nan_to_num(0.0).abs().max())

    def _trial_readings(
        self, model: ActorCritic | None, weights: Tensor, errors: Tensor, regressors: Tensor
    ) -> dict[str, Any]:
        """The readings at a corner of the region, with the trial window as the one stored."""
        if not self.wanted_readings:
            return {}
        if model is None:
            raise InputError("model", "is needed for a law with readings; give the ActorCritic")
        x = model.task.region.high.expand(*weights.shape[:-1], -1)
        u = x.new_zeros(*x.shape[:-1], model.task.n_inputs)
        readings = self.take_readings(model, weights, x, u)
        if "stored" in self.wanted_readings:
            at_rest = smooth_windows(_twice(x[:, :1]), _twice(u[:, :1]), x.new_ones(()))
            stored = StoredWindows(errors.unsqueeze(-2), regressors.unsqueeze(-2), at_rest)
            readings["stored"] = stored
        return readings

    # Its held form.

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """The flow, integrated over one window with delta held. E moves with the weights."""
        n_runs, n_weights = weights.shape
        next_state = dict(state)
        stack = None
        if "stored" in self.wanted_readings:
            stack = self._next_stack(model, weights, state, measured)
            next_state |= dict(zip(ENTRIES, stack.parts, strict=True))

        field = HeldField(
            self,
            model,
            weights,
            measured,
            rate=state.get("rate", weights.new_ones(n_runs)),
            start_time=float(state["time"].detach()[0]) if "time" in state else 0.0,
            stack=stack,
        )
        if "lipschitz" not in state:
            is_lipschitz = self.is_lipschitz(model, weights[0].detach())
            next_state["lipschitz"] = torch.full((n_runs,), is_lipschitz)
        y = torch.cat([weights, state.get("flowing", weights[:, :0])], -1)
        y = field.integrate(y, is_lipschitz=bool(next_state["lipschitz"].all()))

        if "time" in state:
            next_state["time"] = state["time"] + measured.duration
        if "flowing" in state:
            next_state["flowing"] = y[:, n_weights:]
        return y[:, :n_weights], next_state

    def _next_stack(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> Windows:
        """The stored windows of each run, (B, S, ...), once the new ones have been considered."""
        if ENTRIES[0] in state:
            stack = Windows(*(state[name] for name in ENTRIES))
        else:
            stack = self._history_stack.empty(model, measured.windows)
        with torch.no_grad():
            _, delta = model.on(stack).linearise(weights, model.task.discount)
            delta = torch.cat([delta, measured.regressor], 1)
            regressors = (delta / normaliser(delta)).unflatten(1, (-1, model.n_critics))

        size = stack.states.shape[1]
        runs = zip(regressors, measured.valid, strict=True)
        kept = [self._history_stack.rows_to_keep(rows, size, valid) for rows, valid in runs]
        run_numbers = torch.arange(len(kept))[:, None]
        old_and_new = zip(stack.parts, measured.windows.parts, strict=True)
        return Windows(*(torch.cat(pair, 1)[run_numbers, kept] for pair in old_and_new))


def _twice(sample: Tensor) -> Tensor:
    return torch.stack([sample, sample], -2)


def _derivative_of(variable: Tensor, derivative: object) -> Tensor:
    """What a user's `forward` returned, once it is seen to have the variable's shape."""
    if isinstance(derivative, Tensor) and derivative.shape == variable.shape:
        return derivative.to(variable)
    got = tuple(derivative.shape) if isinstance(derivative, Tensor) else type(derivative).__name__
    raise InputError("law", f"forward must give a rate of shape {tuple(variable.shape)}, not {got}")
