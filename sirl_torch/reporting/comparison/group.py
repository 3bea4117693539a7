"""The runs of one experiment, summed up over their seeds."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from sirl_torch.checks.judgement import VERDICTS
from sirl_torch.reporting.comparison.runs import ComparedRun
from sirl_torch.reporting.comparison.statistics import Band, Spread, band_of, spread_of

# A run that came to no verdict is counted under one of the last three.
OUTCOMES = (*VERDICTS, "unfinished", "error", "bad_input")


@dataclass(frozen=True)
class Group:
    """One row of a comparison. A spread is None where no run has that number.

    Attributes:
        settings: Those that tell it from the other groups, as text by dotted key.
        verdicts: How many runs had each.
        policy_error: At the end of the runs; likewise `value_error`.
        residual: On held-out windows, as a share of their cost.
        time_to_threshold: In plant seconds. It is infinite for a run that ended above it.
        reached: How many runs ended within the threshold.
        plant_seconds: Spent on learning.
        wall_seconds: Of each run, or of its whole batch.
    """

    settings: dict[str, str]
    verdicts: dict[str, int]
    policy_error: Spread | None
    value_error: Spread | None
    residual: Spread | None
    time_to_threshold: Spread | None
    reached: int
    plant_seconds: Spread | None
    wall_seconds: Spread | None
    runs: Sequence[ComparedRun] = field(repr=False, compare=False)

    @classmethod
    def of(
        cls,
        settings: dict[str, str],
        runs: Sequence[ComparedRun],
        metric: str | None,
        threshold: float | None,
    ) -> "Group":
        """Sum up these runs. The threshold is on the metric."""
        ended = [run for run in runs if run.has_ended]
        counts = Counter(run.verdict for run in runs)
        times = []
        if metric is not None and threshold is not None:
            times = [run.time_to(threshold, metric) for run in ended]

        def final(name: str) -> Spread | None:
            return spread_of(run.final(name) for run in ended)

        return cls(
            settings=settings,
            verdicts={outcome: counts[outcome] for outcome in OUTCOMES if counts[outcome]},
            policy_error=final("policy_error"),
            value_error=final("value_error"),
            residual=final("residual"),
            time_to_threshold=spread_of(times),
            reached=sum(time is not None and math.isfinite(time) for time in times),
            plant_seconds=final("plant_seconds"),
            wall_seconds=final("wall_seconds"),
            runs=runs,
        )

    def score(self, objective: str) -> float:
        """The median of this column, to be minimised. It is infinite unless every run succeeded."""
        spread = getattr(self, objective)
        if spread is None or not all(run.ok for run in self.runs):
            return math.inf
        return spread.median

    def band(self, metric: str, *, online: bool) -> Band | None:
        """The metric of the online runs over plant time, or of the others over their iterations."""
        runs = [run for run in self.runs if run.has_ended and run.is_online == online]
        curves = [curve for run in runs if (curve := run.curve(metric)) is not None]
        return band_of(curves, ends_are_final=not online) if curves else None
