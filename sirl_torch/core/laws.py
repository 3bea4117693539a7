"""What a tuning law is: a rule that changes the weights W from E and delta.

A law acts in one of two forms. In the *sliding* form, the paper's, W flows at every instant by the
window [t - T, t] that has just passed. In the *held* form W stands still while the plant runs one
window, and the law then changes it. A `Law` has the held form, and a `TuningFlow` has both.

Three functions outside the core run a law. `sirl_torch.learn` makes one run, `learn_batch`
integrates B runs side by side, and `unroll` makes a run that gradients can be taken through. In a
run, P plants may feed the same weights. The shapes here have the axes B and P.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, positive, shaped
from sirl_torch._base.errors import InputError
from sirl_torch.core.integration import Solver
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

# A law's own state: tensors by name, each with the runs of a batch on its first axis.
LawState = dict[str, Tensor]

# A flow's fastest decay is measured with regressors of these norms, over a step of this length.
_TRIAL_NORMS = (0.01, 0.1, 0.3, 0.6, 1.0)
_TRIAL_STEP = 1e-3


class Measurement(NamedTuple):
    """The window that has just ended. Error and regressor are zero where it is not `valid`.

    A nonzero-sum game has a critic for each player, and so that many rows for each plant.

    Attributes:
        error: (runs, plants): the paper's E.
        regressor: (runs, plants, n_weights): the paper's delta.
        windows: The samples, (runs, plants, samples, ...).
        valid: (runs, plants): false where the state has escaped.
        duration: Of the window, in seconds.

    Examples:
        >>> def squared_error(measured: sirl.Measurement):
        ...     return measured.error.square().mean(1)
    """

    error: Tensor
    regressor: Tensor
    windows: Windows
    valid: Tensor
    duration: float


class Law:
    """A tuning law that changes the weights at the end of each window. Subclasses write `update`.

    In every method, the argument `model` is the networks, an `ActorCritic`. It is not a model of
    the plant.

    Examples:
        >>> class Descent(sirl.Law):  # weights are (runs, n_weights)
        ...     def update(self, model, weights, state, measured):
        ...         slope = measured.regressor * measured.error[..., None]
        ...         return weights - slope.mean(1), state
    """

    # `learn` takes its defaults from these. A run with no duration has `usual_windows`, each of
    # `usual_steps`. A run of deep networks is divided into at least `fewest_windows`.
    usual_windows = 4000
    usual_steps = 8
    fewest_windows = 1
    # The kinds of problem are the paper's and its extensions, such as games. A law that was
    # published for the paper's kind alone sets this to False, and the others are then refused.
    handles_every_kind = True

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        """The law's first state, for the first weights, (B, N). Checkpoints store it.

        Its entry "rate", if there is one, is what `learn_batch(rates=...)` replaces.
        """
        return {}

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """The held form: the next weights and state.

        Args:
            model: The networks.
            weights: (B, N), under which the window ran.
            state: As `start` or the last update gave it.
            measured: The window.
        """
        raise NotImplementedError

    def model_use(self, model: ActorCritic) -> str:
        """In words, what the law knows of the plant or fits to it. Empty if it is model-free."""
        return ""

    def slides(self, model: ActorCritic) -> bool:
        """Whether `learn` runs the sliding form, by `velocity`, in place of `update`."""
        return False

    def velocity(
        self, rate: Tensor, t: Tensor, weights: Tensor, state: Tensor, error: Tensor, delta: Tensor
    ) -> Tensor:
        """The sliding form: the time derivatives of W and of the law's flat state, side by side.

        `rate` is the learning rate of the run. E is (..., 1), and W and delta are (..., N).
        """
        return self.flow(rate, error, delta)

    @staticmethod
    def flow(rate: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        """dW/dt of a law that reads only E, (..., 1), and delta, (..., N)."""
        raise NotImplementedError

    def fastest_decay(self, weights: Tensor, rate: Tensor | None = None) -> float:
        """The stiffness of the sliding form, in 1/s. The solver's steps must resolve it."""
        learning_rate = getattr(self, "rate", 1.0) if rate is None else rate
        # The paper's law decays at alpha |delta|^2 / (1 + |delta|^2)^2, which is at most alpha / 4.
        return float(as_rate(learning_rate).detach()) / 4


class TuningFlow(Law, nn.Module):
    """A tuning law as a module. Subclasses write `forward(t, weights, error, regressor)`.

    It returns dW/dt. `t` is the plant time, a 0-d tensor; `weights` and `regressor` are (..., N),
    and `error` is the paper's E, (..., 1). The rates of parallel plants are averaged. The flow
    waits for the first whole window. Its parameters get gradients in `unroll`.

    A law with a state of its own also writes `initial_state`. Its `forward` then takes that state
    as a fifth argument, and returns dW/dt and the state's time derivative.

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

    def flat_initial_state(self, weights: Tensor) -> Tensor:
        """`initial_state` as the vector that is integrated beside W. It may be empty."""
        state = self.initial_state(weights)
        if state is None:
            return weights[:0]
        self._state_shape = state.shape
        return state.to(weights).flatten()

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        n_runs = len(weights)
        state = {"time": weights.new_zeros(n_runs, dtype=torch.float64)}
        flowing = self.flat_initial_state(weights[0])
        if len(flowing):
            state["flowing"] = flowing.expand(n_runs, -1)
        return state

    def slides(self, model: ActorCritic) -> bool:
        # The sliding form would never call an `update` that a subclass has written.
        return type(self).update is TuningFlow.update

    def velocity(
        self, rate: Tensor, t: Tensor, weights: Tensor, state: Tensor, error: Tensor, delta: Tensor
    ) -> Tensor:
        if state.shape[-1] == 0:
            return _derivative_of(weights, self(t, weights, error, delta))
        state = state.reshape(*state.shape[:-1], *self._state_shape)
        derivatives = self(t, weights, error, delta, state)
        if not isinstance(derivatives, tuple | list) or len(derivatives) != 2:
            raise InputError(
                "law", "has a state, so forward must return dW/dt and the state's rate"
            )
        of_weights, of_state = derivatives
        of_state = _derivative_of(state, of_state).reshape(*weights.shape[:-1], -1)
        return torch.cat([_derivative_of(weights, of_weights), of_state], -1)

    @torch.no_grad()
    def fastest_decay(self, weights: Tensor, rate: Tensor | None = None) -> float:
        """It is measured: W moves a little along a regressor, and the flow pushes back."""
        n_weights = len(weights)
        rate = weights.new_ones(()) if rate is None else rate.to(weights)
        direction = torch.full_like(weights, n_weights**-0.5)
        norms = weights.new_tensor(_TRIAL_NORMS)[:, None]
        regressors = norms * direction
        states = self.flat_initial_state(weights).expand(len(norms), -1)
        time_zero = torch.zeros_like(rate)

        def speed_along_direction(step: float) -> Tensor:
            moved = (weights + step * direction).expand(len(norms), -1)
            errors = step * norms
            velocity = self.velocity(rate, time_zero, moved, states, errors, regressors)
            return velocity[:, :n_weights] @ direction

        decays = (speed_along_direction(0.0) - speed_along_direction(_TRIAL_STEP)) / _TRIAL_STEP
        return float(decays.nan_to_num(0.0).abs().max())

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """The flow, integrated over one window with delta held. E moves with the weights."""
        n_runs, n_weights = weights.shape
        delta = measured.regressor
        rate = state.get("rate", weights.new_ones(n_runs))
        time = state.get("time", weights.new_zeros(n_runs))

        def field(y: Tensor, t: Tensor) -> Tensor:
            for_each_plant = y[:, None].expand(-1, delta.shape[1], -1)
            moved, flowing = for_each_plant.tensor_split([n_weights], -1)
            error = measured.error + ((moved - weights[:, None]) * delta).sum(-1)
            velocity = self.velocity(
                rate[:, None, None], t, moved, flowing, error[..., None], delta
            )
            return velocity.mean(1)

        decay = self.fastest_decay(weights[0].detach(), rate.detach().max())
        solver = Solver(steps=max(2, math.ceil(decay * measured.duration)))
        times = time[0] + measured.duration * solver.fractions(inward=False).to(time)
        y = torch.cat([weights, state.get("flowing", weights[:, :0])], -1)
        for times_of_step in times.to(y):
            y = solver.step(field, y, measured.duration / solver.n_steps, zip(times_of_step))

        next_state = dict(state)
        if "time" in state:
            next_state["time"] = time + measured.duration
        if "flowing" in state:
            next_state["flowing"] = y[:, n_weights:]
        return y[:, :n_weights], next_state


def normaliser(regressor: Tensor) -> Tensor:
    """m_s = 1 + delta'delta, as in (32), with the last axis kept."""
    return (regressor * regressor).sum(-1, keepdim=True) + 1.0


def as_rate(value: Any) -> Tensor:
    """A checked learning rate, as a 0-d tensor that keeps any gradient."""
    rate = shaped("rate", as_tensor("rate", value))
    positive("rate", float(rate.detach()))
    return rate


def _derivative_of(variable: Tensor, derivative: object) -> Tensor:
    """What a user's `forward` returned, once it is seen to have the variable's shape."""
    if isinstance(derivative, Tensor) and derivative.shape == variable.shape:
        return derivative.to(variable)
    got = tuple(derivative.shape) if isinstance(derivative, Tensor) else type(derivative).__name__
    raise InputError("law", f"forward must give a rate of shape {tuple(variable.shape)}, not {got}")
