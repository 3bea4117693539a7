"""What a learner tells its caller while it works. Learning itself does no I/O."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass
class Progress:
    """New rows of history for each of the B members of a run.

    `position` holds T plant times (online) or iteration counts (batch), each series is
    (T, B, ...), and each metric is (B,) and belongs to the last position.

    Args:
        fraction: Of the whole run.
        position: (T,).
        weights: (B, n_weights), the latest.
        series: By name.
        metrics: By name.
        snapshot: Gives what a member needs to go on from here.

    Examples:
        >>> def latest_time(progress: sirl.Progress):
        ...     return float(progress.position[-1])
    """

    fraction: float  # of the whole run
    position: Tensor
    weights: Tensor  # (B, n_weights), the latest
    series: dict[str, Tensor] = field(default_factory=dict)
    metrics: dict[str, Tensor] = field(default_factory=dict)
    # For each member, what a run needs to go on from here; None where it cannot.
    snapshot: Callable[[int], dict[str, Any]] | None = None


# Returns True to stop the run.
Report = Callable[[Progress], bool]


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that a run stops where its state is whole."""
    pressed = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@dataclass(frozen=True)
class Episode:
    """An episode on a rig that has just ended. States are in the plant's own coordinates."""

    number: int
    plant_seconds: float  # so far
    fraction: float  # of the budget
    cost: float
    outcome: str  # explored; or, under a controller, returned, lost or cut short
    times: Tensor  # (T,)
    states: Tensor  # (T, n)
    predicted: Tensor | None = None  # by the model of the earlier episodes
    prediction_error: float | None = None


@dataclass(frozen=True)
class Iterate:
    """The best weights so far, the discount that they belong to, and their residual."""

    weights: Tensor
    discount: float
    error: float
    # Further metrics, which are computed only if the iterate is reported.
    measures: Callable[[], dict[str, float]] = dict
