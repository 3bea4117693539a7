"""What a learner tells its caller while it works, and how it is stopped.

Learning itself does no I/O. It hands these records to callbacks, which print, draw and store them.
"""

import signal
import threading
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from torch import Tensor


@dataclass
class Progress:
    """T new rows of history for each of the B members of a run.

    Args:
        fraction: The share of the whole run that is done.
        position: (T,), the plant time (online) or the iteration count (batch) of each row.
        weights: (B, n_weights), the latest.
        series: By name. Each is (T, B, ...).
        metrics: By name. Each is (B,), and belongs to the last position.
        snapshot: Takes a member's index, and gives what that member needs to go on from here. It
            is None for a run that cannot be resumed.

    Examples:
        >>> def latest_time(progress: sirl.Progress):
        ...     return float(progress.position[-1])
    """

    fraction: float
    position: Tensor
    weights: Tensor
    series: dict[str, Tensor] = field(default_factory=dict)
    metrics: MutableMapping[str, Tensor] = field(default_factory=dict)
    snapshot: Callable[[int], dict[str, Any]] | None = None


# A function that receives a run's progress, and returns True to stop the run.
Report = Callable[[Progress], bool]


@dataclass(frozen=True)
class Episode:
    """An episode on a rig that has just ended.

    Attributes:
        number: Its place among the run's episodes.
        plant_seconds: The plant time that the run has taken so far.
        fraction: The share of the run's budget that is spent.
        cost: The cost of this episode.
        outcome: "explored"; or, under a controller, "returned", "lost" or "cut short".
        times: (T,).
        states: (T, n), in the plant's own coordinates.
        predicted: The states as the model of the earlier episodes predicts them, if there is one.
        prediction_error: How far that prediction is off.
    """

    number: int
    plant_seconds: float
    fraction: float
    cost: float
    outcome: str
    times: Tensor
    states: Tensor
    predicted: Tensor | None = None
    prediction_error: float | None = None


@dataclass(frozen=True)
class Iterate:
    """Where a batch algorithm stands after one iteration.

    Attributes:
        weights: (n_weights,), the best so far.
        discount: The discount that those weights belong to.
        error: The size of their residual.
        measures: Gives further metrics by name. It is a function, so that they are computed only if
            the iterate is reported.
    """

    weights: Tensor
    discount: float
    error: float
    measures: Callable[[], dict[str, float]] = dict


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, so that a run can stop where its state is whole.

    A second Ctrl-C interrupts as usual.
    """
    pressed = threading.Event()

    def on_first_interrupt(signal_number: int, frame: FrameType | None) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with _handling_interrupts(on_first_interrupt):
        yield pressed


@contextmanager
def immediate_interrupt() -> Iterator[None]:
    """Let the first Ctrl-C raise `KeyboardInterrupt`, also inside a `deferred_interrupt`.

    This is for the trial runs of a search. One that ended early would pass for one that failed.
    """

    def on_interrupt(signal_number: int, frame: FrameType | None) -> None:
        raise KeyboardInterrupt

    with _handling_interrupts(on_interrupt):
        yield


@contextmanager
def _handling_interrupts(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Send Ctrl-C to the handler, unless the user or an enclosing block has set one."""
    # Only the main thread may set a handler.
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Interrupted(KeyboardInterrupt):
    """A first Ctrl-C, raised where the run's state is whole. A second one is not of this kind."""


@contextmanager
def uninterrupted() -> Iterator[threading.Event]:
    """Let the block finish after a first Ctrl-C, and then raise `Interrupted`."""
    with deferred_interrupt() as pressed:
        yield pressed
    if pressed.is_set():
        raise Interrupted
