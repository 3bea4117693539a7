"""The table that sums up a batch or a sweep, as text and as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from sirl_torch._base.folders import TABLE
from sirl_torch._base.writing import write_text

# These keys of a run's result.json are the last columns, after its name and its settings.
_SUMMARY_COLUMNS = (
    "verdict",
    "value_error",
    "policy_error",
    "plant_seconds",
    "wall_seconds",
    "reason",
)
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class TableRow(NamedTuple):
    """One run of a batch or a sweep.

    Attributes:
        name: Its folder, relative to the table's.
        settings: The settings that set it apart from the other runs.
        summary: Its result.json, which is empty if it has none.
    """

    name: str
    settings: Mapping[str, object]
    summary: Mapping[str, object]


def write_table(rows: Sequence[TableRow], folder: Path) -> str:
    """Store the table in the folder as summary.csv and summary.txt, and give the text."""
    setting_columns = list(dict.fromkeys(key for row in rows for key in row.settings))
    lines: list[Sequence[object]] = [["run", *setting_columns, *_SUMMARY_COLUMNS]]
    for row in rows:
        settings = [row.settings.get(key) for key in setting_columns]
        summary = [row.summary.get(key) for key in _SUMMARY_COLUMNS]
        lines.append([row.name, *settings, *summary])
    write_text(folder / TABLE, as_csv(lines))

    # The last column, the reason, is too long for a terminal.
    text = as_aligned_text([line[:-1] for line in lines])
    write_text((folder / TABLE).with_suffix(".txt"), text + "\n")
    return text


def read_table_settings(folder: Path) -> dict[str, dict[str, str]]:
    """The settings of each run in the folder's stored table, by the run's name."""
    settings_by_run = {}
    with (folder / TABLE).open(encoding="utf-8") as sheet:
        for line in csv.DictReader(sheet):
            columns = list(line)
            setting_columns = columns[1 : columns.index("verdict")]
            settings_by_run[line["run"]] = {key: line[key] for key in setting_columns}
    return settings_by_run


def as_csv(lines: Sequence[Sequence[object]]) -> str:
    """Rows of cells as CSV, in which None is empty."""
    sheet = io.StringIO()
    writer = csv.writer(sheet, lineterminator="\n")
    for line in lines:
        writer.writerow([_csv_cell(value) for value in line])
    return sheet.getvalue()


def _csv_cell(value: object) -> object:
    """The value, with a quote before any text that a spreadsheet would run as a formula."""
    text = str(value)
    if text.startswith(_FORMULA_STARTS) and not _is_number(text):
        return f"'{text}"
    return value


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def as_aligned_text(lines: Sequence[Sequence[object]]) -> str:
    """Rows of cells in columns, for a terminal."""
    cells = [[_text_cell(value) for value in line] for line in lines]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    aligned = []
    for line in cells:
        padded = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        aligned.append("  ".join(padded).rstrip())
    return "\n".join(aligned)


def _text_cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.4g}"
    return str(value)
