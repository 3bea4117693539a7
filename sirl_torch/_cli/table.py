"""The table that sums up a batch or a sweep, as text and CSV."""

import csv
import io
from pathlib import Path
from typing import Any

from sirl_torch._base.folders import TABLE
from sirl_torch._base.writing import write_text

_MEASURES = ("verdict", "value_error", "policy_error", "plant_seconds", "wall_seconds")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    try:
        float(value)
    except (TypeError, ValueError):
        if str(value).startswith(("=", "+", "-", "@", "\t", "\r")):
            return f"'{value}"
    return value


def write_table(runs: list[dict[str, Any]], folder: Path) -> str:
    """Each run is its result.json, with its "run" name and the "settings" that set it apart."""
    varied = list(dict.fromkeys(key for run in runs for key in run["settings"]))
    rows = [["run", *varied, *_MEASURES, "reason"]] + [
        [run["run"], *map(run["settings"].get, varied), *map(run.get, (*_MEASURES, "reason"))]
        for run in runs
    ]
    sheet = io.StringIO()
    csv.writer(sheet, lineterminator="\n").writerows([map(_inert, row) for row in rows])
    write_text(folder / TABLE, sheet.getvalue())

    cells = [
        ["-" if v is None else f"{v:.4g}" if isinstance(v, float) else str(v) for v in row[:-1]]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    text = "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    write_text((folder / TABLE).with_suffix(".txt"), text + "\n")
    return text
