"""Laws that are differential equations for the weights. The paper's is one."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError, choice
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.weights import ActorCritic

_BOUNDARY = 0.9  # of the projection's radius: where it begins to act, so that the flow is smooth
_SIZES = 0.01, 0.1, 0.3, 0.6, 1.0  # of the regressor, at which a law's stiffness is tried
_SMALL = 1e-3  # a step over which that is measured


class TuningFlow(Law, nn.Module):
    """A tuning law as a module. Subclasses write `forward(t, weights, error, regressor)`.

    It returns dW/dt. `t` is the plant time, a 0-d tensor; `weights` and `regressor` are (..., N),
    and `error` is the paper's E, (..., 1). The rates of parallel plants are averaged. The flow
    waits for the first whole window. Its parameters get gradients in `unroll`.

    A law with a state of its own also writes `initial_state`. Its `forward` then takes that state
    as a fifth argument, and returns dW/dt and the state's rate.

    Examples:
        >>> class Leaky(sirl.TuningFlow):
        ...     def forward(self, t, weights, error, regressor):
        ...         size = 1 + regressor.square().sum(-1, keepdim=True)
        ...         return -100 * regressor * error / size**2 - 0.01 * weights
        >>> run = sirl.unroll(problem, law=Leaky(), window=0.05, duration=0.2)
    """

    def __init__(self) -> None:
        nn.Module.__init__(self)

    def initial_state(self, weights: Tensor) -> Tensor | None:
        """Of any shape, for the first weights, (N,). In `forward` it has their leading axes too."""
        return None

    def slides(self, model: ActorCritic) -> bool:
        return not self._overrides("update")

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        state = {"time": weights.new_zeros(len(weights), dtype=torch.float64)}
        if (own := self.initial_state(weights[0])) is not None:
            self._shape = own.shape
            state["flowing"] = own.to(weights).reshape(1, -1).expand(len(weights), -1)
        return state

    def velocity(
        self, rate: Tensor, t: Tensor, weights: Tensor, state: Tensor, error: Tensor, delta: Tensor
    ) -> Tensor:
        if not state.shape[-1]:
            return _like(weights, self(t, weights, error, delta))
        state = state.reshape(*state.shape[:-1], *self._shape)
        found = self(t, weights, error, delta, state)
        if not (isinstance(found, tuple | list) and len(found) == 2):
            raise InputError(
                "law", "has a state, so forward must return dW/dt and the state's rate"
            )
        change = _like(state, found[1]).reshape(*weights.shape[:-1], -1)
        return torch.cat([_like(weights, found[0]), change], -1)

    @torch.no_grad()
    def fastest_decay(self, weights: Tensor, rate: Tensor | None = None) -> float:
        """Measured by moving the weights along regressors of several sizes, up to 1."""
        size, first = len(weights), self.initial_state(weights)
        state = weights[:0] if first is None else first.to(weights).flatten()
        self._shape = state.shape if first is None else first.shape
        direction, sizes = torch.full_like(weights, size**-0.5), weights.new_tensor(_SIZES)[:, None]
        rate = weights.new_ones(()) if rate is None else rate.to(weights)

        def along(step: float) -> Tensor:
            moved, own = (
                part.expand(len(sizes), -1) for part in (weights + step * direction, state)
            )
            found = self.velocity(rate, 0 * rate, moved, own, step * sizes, sizes * direction)
            return found[:, :size] @ direction

        return float(((along(0.0) - along(_SMALL)) / _SMALL).nan_to_num(0.0).abs().max())

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """The flow over one window, with its regressor held. E moves with the weights."""
        delta, size = measured.regressor, weights.shape[-1]
        rate = state.get("rate", weights.new_ones(len(weights)))
        time = state.get("time", weights.new_zeros(len(weights)))
        decay = self.fastest_decay(weights[0].detach(), rate.detach().max()) * measured.duration
        solver = Solver(steps=max(2, math.ceil(decay)))

        def field(y: Tensor, t: Tensor) -> Tensor:
            now, own = y[:, None].expand(-1, delta.shape[1], -1).tensor_split([size], -1)
            error = measured.error + ((now - weights[:, None]) * delta).sum(-1)
            return self.velocity(rate[:, None, None], t, now, own, error[..., None], delta).mean(1)

        y = torch.cat([weights, state.get("flowing", weights[:, :0])], -1)
        times = time[0] + measured.duration * solver.fractions(inward=False).to(time)
        for stages in times.to(y):
            y = solver.step(field, y, measured.duration / solver.n_steps, zip(stages))
        later = {"time": time + measured.duration, "flowing": y[:, size:]}
        return y[:, :size], state | {name: v for name, v in later.items() if name in state}

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name).__module__ != __name__


def _like(wanted: Tensor, rate: Any) -> Tensor:
    if not isinstance(rate, Tensor) or rate.shape != wanted.shape:
        got = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
        raise InputError(
            "law", f"forward must give a rate of shape {tuple(wanted.shape)}, not {got}"
        )
    return rate.to(wanted)


class Gradient(TuningFlow):
    """The paper's law, with `rate` its alpha, and the usual guards against drift of the weights.

        dW/dt = -rate delta E / m^2 - (sigma + e_modification |E| / m) W,    m = 1 + delta' delta

    `form="sliding"` is the delay differential equation of the paper. "held" keeps delta and rho
    fixed over each window; without the guards that flow is solved exactly, and is stable at any
    rate. "auto" slides unless the networks are deep or there are several players.

    Args:
        rate: A number, or a tensor that carries a gradient.
        form: "auto", "sliding" or "held".
        sigma: The leakage of sigma-modification, in 1/s. It biases the weights toward zero.
        e_modification: Leakage in proportion to the error, which vanishes at the solution.
        projection: A bound on the norm of W. The flow is unchanged within 90 % of it.

    Examples:
        >>> law = sirl.Gradient(rate=300, sigma=0.01, projection=10)
    """

    sigma = e_modification = 0.0
    projection: float | None = None

    def __init__(
        self,
        *,
        rate: Any = 1000.0,
        form: str = "auto",
        sigma: float = 0.0,
        e_modification: float = 0.0,
        projection: float | None = None,
    ) -> None:
        super().__init__()
        self.rate, self.form = as_rate(rate), choice("form", form, ("auto", "sliding", "held"))
        self.sigma = positive("sigma", sigma, or_zero=True)
        self.e_modification = positive("e_modification", e_modification, or_zero=True)
        self.projection = None if projection is None else positive("projection", projection)

    @staticmethod
    def flow(rate: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        size = normaliser(regressor)
        return regressor * (-rate * error / (size * size))

    def forward(self, t: Tensor, weights: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        change = self.flow(self.rate, error, regressor)
        if self.sigma or self.e_modification:
            leakage = self.sigma + self.e_modification * error.abs() / normaliser(regressor)
            change = change - leakage * weights
        return change if self.projection is None else _projected(change, weights, self.projection)

    def slides(self, model: ActorCritic) -> bool:
        if self._overrides("update"):
            if self.form == "sliding":
                raise InputError("law.form", "sliding would never call your update; set it to auto")
            return False
        usual = model.linear and model.task.n_players == 1
        return self.form == "sliding" or (self.form == "auto" and usual)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        if self.projection is not None and weights.norm(dim=-1).max() > self.projection:
            raise InputError(
                "law.projection", "is less than the norm of the first weights; raise it"
            )
        state = super().start(model, weights) if self._overrides("forward") else {}
        return state | {"rate": self.rate.to(weights).expand(len(weights))}

    def velocity(
        self, rate: Tensor, t: Tensor, weights: Tensor, state: Tensor, error: Tensor, delta: Tensor
    ) -> Tensor:
        if self._is_plain:
            return self.flow(rate, error, delta)
        own = copy.copy(self)
        vars(own)["rate"] = rate  # each member of a batch has its own
        return TuningFlow.velocity(own, rate, t, weights, state, error, delta)

    def fastest_decay(self, weights: Tensor, rate: Tensor | None = None) -> float:
        rate = self.rate if rate is None else rate
        return (Law if self._is_plain else TuningFlow).fastest_decay(self, weights, rate)

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        if not self._is_plain:
            return super().update(model, weights, state, measured)
        delta, rate = measured.regressor, state["rate"][:, None, None]
        # The flow moves along delta only, so E decays exponentially, by this much in a window.
        decay = -measured.duration * (delta * self.flow(rate, delta.new_ones(()), delta)).sum(-1)
        decay = decay.clamp_min(tiny(decay)).unsqueeze(-1)
        velocity = self.flow(rate, measured.error.unsqueeze(-1), delta)
        change = velocity * measured.duration * -torch.expm1(-decay) / decay
        return weights + change.mean(1), state

    @property
    def _is_plain(self) -> bool:
        modified = self.sigma or self.e_modification or self.projection
        return not (modified or self._overrides("forward"))


def _projected(change: Tensor, weights: Tensor, radius: float) -> Tensor:
    """`change` less its outward part, of which more is taken the nearer W is to the radius."""
    size = (weights * weights).sum(-1, keepdim=True)
    nearness = (size / radius**2 - _BOUNDARY**2) / (1 - _BOUNDARY**2)
    outward = (weights * change).sum(-1, keepdim=True).clamp_min(0) / size.clamp_min(tiny(size))
    return change - nearness.clamp(0, 2) * outward * weights
