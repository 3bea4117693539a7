"""`compare`, and the comparison that it returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirl_torch._base.checks import positive_or_none
from sirl_torch._base.errors import InputError, choice, suggest
from sirl_torch._base.writing import PathLike, write_text
from sirl_torch.reporting.comparison.group import Group
from sirl_torch.reporting.comparison.grouping import Label, grouped
from sirl_torch.reporting.comparison.runs import FINAL_FIELDS, ComparedRun, read_runs
from sirl_torch.reporting.comparison.tables import SPREADS, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without a known optimum, the curves are the residuals of online runs and of fits.
_RESIDUALS = ("diagnosis/residual", "fit/training_residual")
# The policy's error is held against this by default. It is 1 % of an input of size 1.
_USUAL_THRESHOLD = 0.01


def compare(
    runs: Any,
    *,
    by: str | Sequence[str] | None = None,
    metric: str | None = None,
    threshold: float | None = None,
    objective: str | None = None,
) -> "Comparison":
    """Group runs by the settings in which they differ, and sum up each group over its seeds.

    The table has the median and the quartiles of the final errors, the plant time from which the
    error stays within a threshold, and the verdicts. A diverged run counts with an infinite error.
    A run that was stopped or has crashed is counted among the verdicts only.

    Args:
        runs: Results, run folders, or the folder of a batch or a sweep; or a list of any of these.
            A dict of them gives the groups by name.
        by: The settings to group by, such as "law" or ["law", "law.rate"]. By default all that
            differ, except the seed.
        metric: The key of `result.metrics` that is drawn and held against the threshold. By
            default "error/policy", or the residual where no optimum is known.
        threshold: In the metric's units. By default 0.01 for "error/policy", and otherwise none.
        objective: The column by which `best` is chosen: "policy_error", "value_error", "residual",
            "time_to_threshold", "plant_seconds" or "wall_seconds". By default the policy's error
            if every group has one, and otherwise the residual.

    Returns:
        A comparison, which prints as a table. `save(folder)` writes it as CSV and LaTeX, and its
        curves as PDF and PNG. `csv()`, `latex()` and `figure()` give each of these alone. Each
        of its `groups` has `settings`, `verdicts`, and the columns that `objective` lists, with
        `median`, `lower_quartile`, `upper_quartile`, `least` and `most`.

    Examples:
        >>> results = [sirl.fit(problem, window=T, seed=s) for T in (0.05, 0.1) for s in (0, 1)]
        >>> comparison = sirl.compare(results)
        >>> [(group.settings, group.verdicts) for group in comparison.groups]
        [({'window': '0.05'}, {'converged': 2}), ({'window': '0.1'}, {'converged': 2})]
    """
    check_options(by=by, metric=metric, threshold=threshold, objective=objective)
    labelled: list[tuple[Label, list[ComparedRun]]]
    if isinstance(runs, Mapping):
        if by is not None:
            raise InputError("by", "has no effect on runs that are given by name; leave it out")
        labelled = [({"name": str(name)}, read_runs(source)) for name, source in runs.items()]
    else:
        labelled = grouped(read_runs(runs), [by] if isinstance(by, str) else by)
    if not labelled or not all(members for _, members in labelled):
        raise InputError("runs", "is empty, or has an empty group; give results or run folders")

    metrics = _metrics([run for _, members in labelled for run in members], metric)
    first_metric = metrics[0] if metrics else None
    if threshold is None and first_metric == "error/policy":
        threshold = _USUAL_THRESHOLD
    groups = [Group.of(label, members, first_metric, threshold) for label, members in labelled]
    return Comparison(groups, metrics, threshold, _objective(groups, objective))


def check_options(*, by: object, metric: object, threshold: Any, objective: Any) -> None:
    """Refuse those options of `compare` that are wrong whatever the runs are."""
    are_keys = isinstance(by, list | tuple) and all(isinstance(key, str) for key in by)
    if not (by is None or isinstance(by, str) or are_keys):
        raise InputError("by", f"got {by!r}; give a setting's key, such as law, or a list of them")
    if not (metric is None or isinstance(metric, str)):
        raise InputError("metric", f"got {metric!r}; give one name, such as error/value")
    positive_or_none("threshold", threshold)
    if objective is not None:
        choice("objective", objective, SPREADS)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        groups: In the order of their first runs.
        metrics: Those that are drawn. The threshold is on the first.
        threshold: None if there is none.
        objective: The column by which `best` is chosen.
    """

    groups: list[Group]
    metrics: list[str]
    threshold: float | None
    objective: str

    @property
    def best(self) -> Group | None:
        """Of the groups in which every run succeeded, that with the least median objective."""
        best = min(self.groups, key=self._score)
        return best if math.isfinite(self._score(best)) else None

    def csv(self) -> str:
        """The table with every number in full."""
        return self._table.csv()

    def latex(self) -> str:
        """The table as a `tabular`, for the package booktabs."""
        return self._table.latex()

    def figure(self) -> "Figure":
        """The curves as a Matplotlib figure: medians, in bands between the quartiles."""
        # Matplotlib is slow to load, so only a comparison that draws loads it.
        from sirl_torch.reporting.comparison.figure import MOST_CURVES, draw

        if len(self.groups) <= MOST_CURVES:
            return draw(self.groups, self.metrics, self.threshold, legend_title=None)
        shown = sorted(self.groups, key=self._score)[:MOST_CURVES]
        title = f"the best {MOST_CURVES} of {len(self.groups)}, by {self.objective}"
        return draw(shown, self.metrics, self.threshold, legend_title=title)

    def save(self, folder: PathLike) -> None:
        """Write comparison.csv, .tex, .pdf and .png to the folder, in place of earlier ones."""
        from sirl_torch.reporting.comparison.figure import save

        stem = Path(folder).expanduser() / "comparison"
        if stem.parent.is_file() or stem.parent.suffix in (".csv", ".tex", ".pdf", ".png"):
            raise InputError("folder", f"{folder} names a file; give a folder for the four files")
        write_text(stem.with_suffix(".csv"), self.csv())
        write_text(stem.with_suffix(".tex"), self.latex())
        figure = self.figure()
        save(figure, stem.with_suffix(".pdf"))
        save(figure, stem.with_suffix(".png"))

    def __repr__(self) -> str:
        return self._table.text()

    @property
    def _table(self) -> Table:
        return Table(self.groups, self.metrics[0] if self.metrics else None, self.threshold)

    def _score(self, group: Group) -> float:
        return group.score(self.objective)


def _metrics(runs: Sequence[ComparedRun], asked: str | None) -> list[str]:
    """The metrics to draw: the one that was asked for, or else the errors or the residuals."""
    ended = [run for run in runs if run.has_ended]
    recorded = {name for run in ended for name in run.metrics}
    # A result that was only assessed has its errors, though it has no curves of them.
    for name, field in FINAL_FIELDS.items():
        if any(run.final(field) is not None for run in ended):
            recorded.add(name)
    if asked is not None:
        if ended and asked not in recorded:
            raise InputError("metric", f"no run has {asked!r}; {suggest(asked, recorded)}")
        return [asked]

    errors = [name for name in FINAL_FIELDS if name in recorded]
    if errors and all(run.final("policy_error") is not None for run in ended):
        return errors
    return errors + [name for name in _RESIDUALS if name in recorded]


def _objective(groups: Sequence[Group], asked: str | None) -> str:
    with_results = [group for group in groups if any(run.has_ended for run in group.runs)]
    if asked is None:
        knows_errors = all(group.policy_error is not None for group in with_results)
        return "policy_error" if knows_errors else "residual"
    has_succeeded = any(run.ok for group in groups for run in group.runs)
    if has_succeeded and all(getattr(group, asked) is None for group in groups):
        raise InputError(
            "objective",
            f"no run has a {asked}, which needs a known optimum or a threshold; choose another",
        )
    return asked
