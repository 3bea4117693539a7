"""The files in a run's folder, and what they tell of the run.

This module does not import torch, so that a sweep can skip its finished runs quickly.
"""

import json
from pathlib import Path
from typing import Any

from sirl_torch._base.errors import InputError

CHECKPOINT = "checkpoint.pt"
SUMMARY = "result.json"
CONFIG = "config.yaml"
TABLE = "summary.csv"

# The members of a batch of runs are in the sub-folders 000, 001 and so on.
_FIRST_MEMBER = "000"
_ANY_MEMBER = "[0-9][0-9][0-9]*"


def refuse_if_used(folder: Path, key: str) -> None:
    """Raise an `InputError` for the setting `key` if the folder already holds a run."""
    signs_of_a_run = (CHECKPOINT, SUMMARY, CONFIG, TABLE, f"{_FIRST_MEMBER}/{CHECKPOINT}")
    if any((folder / name).exists() for name in signs_of_a_run):
        raise InputError(key, f"{folder} holds an earlier run; choose a new folder")


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The content of a run's `result.json`, or None if that is missing or damaged."""
    try:
        return json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def is_finished(folder: Path) -> bool:
    """Whether a run, or each member of a batch, went on to its end."""
    members = [path for path in folder.glob(_ANY_MEMBER) if path.is_dir()]
    if not members:
        members = [folder]
    summaries = [read_summary(member) for member in members]
    return all(summary is not None and not summary["interrupted"] for summary in summaries)
