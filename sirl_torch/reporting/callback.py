"""The base class of all that watches a run."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from sirl_torch._base.progress import Episode, Progress
from sirl_torch.reporting.result import Result

if TYPE_CHECKING:
    from sirl_torch.reporting.run import Run


class Callback:
    """Watches a run. Subclasses write the hooks that they need.

    A number that `on_progress` puts into `progress.metrics` goes into the result and TensorBoard.

    Examples:
        >>> class StopHalfway(sirl.Callback):
        ...     def on_progress(self, run, progress):
        ...         return progress.fraction > 0.5
    """

    # A callback that writes the run down sets this. It then hears of progress after the others.
    records = False

    def on_start(self, run: "Run") -> None:
        """Called once the input has been checked."""

    def on_progress(self, run: "Run", progress: Progress) -> bool | None:
        """Called every few windows or iterations. Returning True stops the run."""
        return None

    def on_round(self, run: "Run", measures: dict[str, float]) -> None:
        """Called after each round of a fit, with what was measured of its controller."""

    def on_episode(self, run: "Run", episode: Episode) -> bool | None:
        """Called after each episode of a rig that is learned on an ODE. True stops the run."""
        return None

    def around_rig(self, run: "Run") -> AbstractContextManager[None]:
        """A context that `learn_environment` enters before its first step, and leaves at its end.

        Refuse here whatever would waste the rig's time. `on_start` comes only once steps have shown
        the state, and until then `run` holds stand-ins for the networks.
        """
        return nullcontext()

    def on_steps(self, run: "Run") -> None:
        """Called when an environment pauses after new steps, for any reason, with its input safe.

        `run.unfinished(0).trajectories` holds all steps so far.
        """

    def on_finish(self, run: "Run", results: list[Result]) -> None:
        """Called with one result for each member."""

    def on_error(self, run: "Run", error: BaseException) -> None:
        """Called in place of `on_finish` when the run raises."""
