"""What the command prints when a run ends."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from sirl_torch._base.folders import read_summary
from sirl_torch._cli.table import write_table
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.tensorboard import member_folder


def _matrix(name: str, values: Tensor) -> str:
    text = np.array2string(
        values.cpu().numpy(),
        prefix=f"{name} = ",
        max_line_width=160,
        threshold=200,
        formatter={"float_kind": lambda value: f"{value:11.6g}"},
    )
    return f"{name} = {text}" + ("  (in full in result.json)" if values.numel() > 200 else "")


def closing_summary(results: list[Result], labels: list[dict[str, Any]], folder: Path) -> str:
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    if len(results) > 1:
        folders = [member_folder(folder, i, len(results)) for i in range(len(results))]
        rows = [
            {**(read_summary(own) or {}), "run": own.name, "settings": label}
            for own, label in zip(folders, labels, strict=True)
        ]
        lines = [write_table(rows, folder)]
    else:
        (result,) = results
        lines = [str(result)]
        if result.is_linear and not result.estimates:
            lines += [
                _matrix("K", result.K),
                *[_matrix("P", result.P)] * (len(result.critics) == 1),
            ]
        if result.gain_std is not None:
            lines.append(_matrix("standard deviation of K", result.gain_std))
        if result.interrupted and result.resume_state is not None:
            lines.append(f"stopped early; go on with: sirl {shlex.quote(f'resume={shown}')}")
    lines += [f"run folder: {shown}", f"watch it: tensorboard --logdir {shlex.quote(str(shown))}"]
    return "\n".join(lines)
