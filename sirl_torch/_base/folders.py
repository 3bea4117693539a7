"""What marks a folder as a run's. Free of torch, so that a sweep can skip finished runs quickly."""

import json
from pathlib import Path
from typing import Any

from sirl_torch._base.errors import InputError

CHECKPOINT, SUMMARY, CONFIG, TABLE = "checkpoint.pt", "result.json", "config.yaml", "summary.csv"


def refuse_if_used(folder: Path, key: str) -> None:
    names = (CHECKPOINT, SUMMARY, CONFIG, TABLE, f"000/{CHECKPOINT}")
    if any((folder / name).exists() for name in names):
        raise InputError(key, f"{folder} holds an earlier run; choose a new folder")


def read_summary(folder: Path) -> dict[str, Any] | None:
    try:
        return json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def is_finished(folder: Path) -> bool:
    """Whether a run, or each member of a batch, went on to its end."""
    members = [path for path in folder.glob("[0-9][0-9][0-9]*") if path.is_dir()] or [folder]
    summaries = [read_summary(member) for member in members]
    return all(summary is not None and not summary["interrupted"] for summary in summaries)
