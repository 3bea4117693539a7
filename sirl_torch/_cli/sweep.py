"""Hydra's multirun: jobs survive one another, finished ones are skipped, and a table ends it.

Jobs may run in other processes. So each one leaves a record in its folder, and `summarise` makes
the table from those. Nothing here imports torch, so a finished job is skipped quickly.
"""

import glob
import hashlib
import json
import shlex
import sys
import traceback
from pathlib import Path
from typing import NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG, TABLE, is_finished, read_summary
from sirl_torch._base.writing import write_text
from sirl_torch._cli import job, messages
from sirl_torch._cli.job import Settings
from sirl_torch._cli.table import TableRow, read_table_settings, write_table
from sirl_torch._cli.targets import source_of, targets

# These are the folders of the sweeps that this process has started.
FOLDERS: list[str] = []

_RECORD_FILE = "job.json"
_FINGERPRINT_FILE = "inputs.sha256"
# A key that has this value says no more than a config without the key.
_NEUTRAL_VALUES = {"track": False, "safety_filter": True, "set_point": 0.0, "trim": 0.0}


class SweepWatcher(Callback):
    """A callback that notes each sweep's folder, which Hydra tells only to its callbacks.

    Stored configs name this class by its module, so it must stay here.
    """

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        FOLDERS.append(str(config.hydra.sweep.dir))


class _JobRecord(NamedTuple):
    """How one job of a sweep ended.

    Attributes:
        overrides: Its part of the command line, each of the form "key=value".
        status: The exit status that it would have had alone.
        error: The message of the error that ended it, if one did.
    """

    overrides: list[str]
    status: int
    error: str | None = None

    def write(self, folder: Path) -> None:
        fields = {key: value for key, value in self._asdict().items() if value is not None}
        write_text(folder / _RECORD_FILE, json.dumps(fields))

    @classmethod
    def read(cls, folder: Path) -> "_JobRecord":
        fields = json.loads((folder / _RECORD_FILE).read_text(encoding="utf-8"))
        return cls(fields["overrides"], fields["status"], fields.get("error"))

    @property
    def settings(self) -> dict[str, str]:
        """The value of each overridden key, as it was typed."""
        parts = (override.partition("=") for override in self.overrides)
        return {key: value for key, _, value in parts}


def run_member(config: DictConfig) -> None:
    """Run one job of a sweep, and record how it ended. Only Ctrl-C ends the whole sweep."""
    folder = job.job_folder()
    overrides = list(HydraConfig.get().overrides.task)
    message = None
    try:
        job.prepare_process()
        status = _run_or_skip(job.resolve(config), folder)
    except messages.BAD_INPUT_ERRORS as error:
        status = job.BAD_INPUT
        message = messages.explain(error)
        print(f"sirl: job {folder.name}: {message}", file=sys.stderr)
    except Exception as error:
        # A fault in one job's code must not end the other jobs.
        traceback.print_exc()
        status = job.FAILED
        message = f"{type(error).__name__}: {error}"
    if status == job.INTERRUPTED:
        raise KeyboardInterrupt
    _JobRecord(overrides, status, message).write(folder)


def _run_or_skip(settings: Settings, folder: Path) -> int:
    """Start a job, go on with it, or skip it if it is finished. Give its exit status."""
    fingerprint = _fingerprint(settings)
    was_started = (folder / CONFIG).exists()
    if was_started:
        _check_same_job(settings, fingerprint, folder)
        if is_finished(folder):
            print(f"job {folder.name} is finished; skipped", file=sys.stderr)
            return 0
        # An online run goes on from its checkpoint. Any other run starts again.
        is_online = bool(settings.get("law")) and settings["method"] in ("auto", "online")
        if is_online and (folder / CHECKPOINT).exists():
            settings = {**settings, "resume": str(folder)}
    write_text(folder / _FINGERPRINT_FILE, fingerprint)
    return job.execute(settings, folder, continuing=was_started)


def _check_same_job(settings: Settings, fingerprint: str, folder: Path) -> None:
    """Refuse a folder whose run had other input files or other settings."""
    stored_fingerprint = folder / _FINGERPRINT_FILE
    if stored_fingerprint.exists() and stored_fingerprint.read_text("utf-8") != fingerprint:
        raise InputError(
            "hydra.sweep.dir",
            f"the log or the code has changed since the run in {folder}; choose a new folder",
        )
    if _comparable(job.stored_settings(folder)) != _comparable(settings):
        raise InputError("hydra.sweep.dir", f"{folder} holds another run; choose a new folder")


def _comparable(settings: Settings) -> Settings:
    """The settings without what is unset, so that those of a release with fewer keys are equal."""
    comparable = {}
    for key, value in settings.items():
        is_unset = value is None or value == _NEUTRAL_VALUES.get(key)
        if is_unset or key in ("resume", "progress"):
            continue
        comparable[key] = _comparable(value) if isinstance(value, dict) else value
    return comparable


def _fingerprint(settings: Settings) -> str:
    """A hash of the contents of the files that the settings only name."""
    digest = hashlib.sha256()
    for file in _named_files(settings):
        if file.is_file():
            with file.open("rb") as content:
                digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()


def _named_files(settings: Settings) -> list[Path]:
    """The user's modules, the logs or the plant's file, and the checkpoint of an earlier run."""
    files = []
    for target in sorted(targets(settings)):
        source = source_of(target, job.user_folders())
        if source is not None:
            files.append(source)

    paths = settings["data"]["path"] or settings["problem"].get("path") or []
    if not isinstance(paths, list):
        paths = [paths]
    for path in paths:
        files += _files_at(Path(str(path)).expanduser())

    earlier_run = settings["networks"].get("run")
    if earlier_run:
        files.append(Path(str(earlier_run)) / CHECKPOINT)
    return files


def _files_at(path: Path) -> list[Path]:
    """What a path stands for, which may be a file, a folder or a pattern."""
    if path.is_file():
        return [path]
    if path.is_dir():
        return sorted(path.iterdir())
    return sorted(Path(match) for match in glob.glob(str(path)))


def summarise(folder: Path) -> int:
    """Print and store the table of the sweep in this folder, and give the sweep's exit status."""
    # Shorter paths come first, so that job 10 follows job 9.
    record_files = sorted(folder.rglob(_RECORD_FILE), key=lambda path: (len(str(path)), path))
    records = {file.parent: _JobRecord.read(file.parent) for file in record_files}
    all_settings = [record.settings for record in records.values()]

    rows = []
    for job_folder, record in records.items():
        name = str(job_folder.relative_to(folder))
        varied = _varied_settings(record.settings, all_settings)
        rows += _rows_of_job(job_folder, record, name, varied)
    print(f"\n{write_table(rows, folder)}\nsweep folder: {folder}")
    print(f"compare the runs under HPARAMS: tensorboard --logdir {shlex.quote(str(folder))}")

    verdicts = {row.summary.get("verdict") for row in rows}
    if "bad_input" in verdicts:
        return job.BAD_INPUT
    if verdicts <= {"converged", "suboptimal"}:
        return 0
    return job.FAILED


def _varied_settings(
    settings: dict[str, str], all_settings: list[dict[str, str]]
) -> dict[str, str]:
    """Those of one job's settings that are not the same in all jobs."""
    return {
        key: value
        for key, value in settings.items()
        if any(other.get(key) != value for other in all_settings)
    }


def _rows_of_job(
    folder: Path, record: _JobRecord, name: str, settings: dict[str, str]
) -> list[TableRow]:
    """A job's row of the table, or a row for each member if the job was itself a batch."""
    if record.error is not None:
        verdict = "bad_input" if record.status == job.BAD_INPUT else "error"
        return [TableRow(name, settings, {"verdict": verdict, "reason": record.error})]

    is_batch = (folder / TABLE).exists()
    if not is_batch:
        return [TableRow(name, settings, read_summary(folder) or {})]

    rows = []
    for member, member_settings in read_table_settings(folder).items():
        summary = read_summary(folder / member) or {}
        rows.append(TableRow(f"{name}/{member}", settings | member_settings, summary))
    return rows
