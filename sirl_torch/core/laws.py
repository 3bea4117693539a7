"""What a tuning law is: a rule that changes the weights W from E and delta.

A law acts in one of two forms. In the *sliding* form, the paper's, W flows at every instant by the
window [t - T, t] that has just passed. In the *held* form W stands still while the plant runs one
window, and the law then changes it. A `Law` has the held form, and a `TuningFlow` has both.

Three functions outside the core run a law. `sirl_torch.learn` makes one run, `learn_batch`
integrates B runs side by side, and `unroll` makes a run that gradients can be taken through. In a
run, P plants may feed the same weights. The shapes here have the axes B and P.
"""

from typing import Any, NamedTuple

from torch import Tensor

from sirl_torch._base.checks import as_tensor, positive, shaped
from sirl_torch.core.readings import PresentNetworks
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

# A law's own state: tensors by name, each with the runs of a batch on its first axis.
LawState = dict[str, Tensor]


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
    # A law that sets this scales an automatic exploration by the entry "boost" of its state.
    boosts_exploration = False
    # `state_to_log` leaves out these entries of the state.
    unlogged_entries: tuple[str, ...] = ("rate",)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        """The law's first state, for the first weights, (B, N). Checkpoints store it.

        Its entries may have any names. One named "rate", of shape (B,), is taken for a learning
        rate, which `learn_batch(rates=...)` replaces.
        """
        return {}

    def state_to_log(self, state: LawState) -> LawState:
        """What a run's history holds of the state, as "law/NAME". Large entries are left out."""
        return {name: value for name, value in state.items() if name not in self.unlogged_entries}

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

    @property
    def wanted_readings(self) -> tuple[str, ...]:
        """The keywords that `velocity` takes, of those in `core/readings.py`."""
        return ()

    def take_readings(
        self, model: ActorCritic, weights: Tensor, x: Tensor, u: Tensor
    ) -> dict[str, Any]:
        """The wanted readings of one instant, but for the stored windows."""
        if not self.wanted_readings:
            return {}
        offered = {"x": x, "u": u, "networks": PresentNetworks(model, weights)}
        return {name: offered[name] for name in self.wanted_readings if name in offered}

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


def normaliser(regressor: Tensor) -> Tensor:
    """m_s = 1 + delta'delta, as in (32), with the last axis kept."""
    return (regressor * regressor).sum(-1, keepdim=True) + 1.0


def as_rate(value: Any) -> Tensor:
    """A checked learning rate, as a 0-d tensor that keeps any gradient."""
    rate = shaped("rate", as_tensor("rate", value))
    positive("rate", float(rate.detach()))
    return rate
