"""The keys under `compare`, as calls of that function on the folder of a sweep, a batch or a job.

Torch is slow to load, so it is imported only once there is something to compare.
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirl_torch._base.errors import InputError

if TYPE_CHECKING:
    from sirl_torch.reporting.comparison.comparison import Comparison

_OPTIONS = ("by", "metric", "threshold", "objective")


def check(options: object) -> None:
    """Refuse wrong options before any plant time is spent."""
    if not isinstance(options, Mapping):
        raise InputError("compare", f"got {options!r}; set its keys, as in compare.threshold=0.1")
    if all(value is None for value in options.values()):
        return
    from sirl_torch.reporting.comparison.comparison import check_options

    with _as_config_keys():
        check_options(**{name: options.get(name) for name in _OPTIONS})


def objective_of(folder: Path, options: Mapping[str, Any]) -> float:
    """The number that a search minimises for this job. It is infinite if any of its runs failed."""
    comparison = _compared(folder, {**options, "by": []})
    (group,) = comparison.groups
    return group.score(comparison.objective)


def write(folder: Path, options: Mapping[str, Any], *, names_the_best: bool = False) -> str:
    """Store the comparison of the runs in the folder, and give the text to print."""
    comparison = _compared(folder, options)
    comparison.save(folder)
    lines = [str(comparison), "as a table and a figure: comparison.csv, .tex, .pdf and .png"]
    if names_the_best:
        lines.append(_best_line(comparison))
    return "\n".join(lines)


def _best_line(comparison: "Comparison") -> str:
    best = comparison.best
    if best is None:
        return f"no trial has succeeded with a finite {comparison.objective}, so none is the best"
    settings = " ".join(f"{key}={value}" for key, value in best.settings.items())
    return f"least {comparison.objective}, {best.score(comparison.objective):.3g}: {settings}"


def _compared(folder: Path, options: Mapping[str, Any]) -> "Comparison":
    from sirl_torch.reporting.comparison.comparison import compare

    with _as_config_keys(), warnings.catch_warnings():
        # A search may try the same values twice.
        warnings.filterwarnings("ignore", "some runs have the same seed")
        return compare(folder, **{name: options.get(name) for name in _OPTIONS})


@contextlib.contextmanager
def _as_config_keys() -> Iterator[None]:
    """Let an error name the config's key, and not the function's argument."""
    try:
        yield
    except InputError as error:
        if error.key not in _OPTIONS:
            raise
        raise InputError(f"compare.{error.key}", error.detail) from None
