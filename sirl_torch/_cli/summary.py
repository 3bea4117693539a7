"""What the command prints when a run ends."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from sirl_torch._base.folders import read_summary
from sirl_torch._base.table import TableRow, write_table
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.tensorboard import member_folder

# A matrix with more entries than this is printed in part.
_MOST_ENTRIES = 200


def closing_summary(
    results: list[Result], labels: Sequence[Mapping[str, object]], folder: Path
) -> str:
    """The text that ends a job: its result or its batch's table, and where its files are.

    Args:
        results: One for each member of the run.
        labels: For each member, the settings that set it apart.
        folder: The run folder. A batch's table is also stored there.
    """
    shown_folder = folder
    if folder.is_relative_to(Path.cwd()):
        shown_folder = folder.relative_to(Path.cwd())

    if len(results) > 1:
        lines = [_batch_table(labels, folder)]
    else:
        lines = _result_lines(results[0], shown_folder)
    lines.append(f"run folder: {shown_folder}")
    lines.append(f"watch it: tensorboard --logdir {shlex.quote(str(shown_folder))}")
    return "\n".join(lines)


def _batch_table(labels: Sequence[Mapping[str, object]], folder: Path) -> str:
    """Store the table of a batch's members, and give it as text."""
    rows = []
    for member, settings in enumerate(labels):
        subfolder = member_folder(folder, member, len(labels))
        rows.append(TableRow(subfolder.name, settings, read_summary(subfolder) or {}))
    return write_table(rows, folder)


def _result_lines(result: Result, folder: Path) -> list[str]:
    """A single run's verdict, its matrices if it has any, and how to resume it."""
    lines = [str(result)]
    if result.is_linear and not result.estimates:
        lines.append(_matrix_text("K", result.K))
        if len(result.critics) == 1:
            lines.append(_matrix_text("P", result.P))
    if result.gain_std is not None:
        lines.append(_matrix_text("standard deviation of K", result.gain_std))
    if result.interrupted and result.resume_state is not None:
        resume_argument = shlex.quote(f"resume={folder}")
        lines.append(f"stopped early; go on with: sirl {resume_argument}")
    return lines


def _matrix_text(name: str, matrix: Tensor) -> str:
    """The text "name = [[...]]", with the rows aligned under one another."""
    prefix = f"{name} = "
    entries = np.array2string(
        matrix.cpu().numpy(),
        prefix=prefix,
        max_line_width=160,
        threshold=_MOST_ENTRIES,
        formatter={"float_kind": lambda value: f"{value:11.6g}"},
    )
    if matrix.numel() > _MOST_ENTRIES:
        return f"{prefix}{entries}  (in full in result.json)"
    return prefix + entries
