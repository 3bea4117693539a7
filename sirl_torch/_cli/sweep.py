"""Hydra's multirun: jobs survive one another, finished ones are skipped, and tables end it.

Jobs may run in other processes. So each one leaves a record in its folder, and `summarise` makes
the tables from those. Nothing here imports torch, so a finished job is skipped quickly.
"""

import glob
import hashlib
import math
import shlex
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG, TABLE, is_finished, read_summary
from sirl_torch._base.jobs import BAD_INPUT, FAILED, INTERRUPTED, JOB_RECORD, JobRecord, jobs_in
from sirl_torch._base.table import TableRow, read_table_settings, write_table
from sirl_torch._base.writing import write_text
from sirl_torch._cli import comparing, isolation, job, messages
from sirl_torch._cli.job import Settings
from sirl_torch._cli.job_names import JobNames, is_search
from sirl_torch._cli.targets import source_of, targets

_FINGERPRINT_FILE = "inputs.sha256"
# A key that has this value says no more than a config without the key.
_NEUTRAL_VALUES = {"track": False, "safety_filter": True, "set_point": 0.0, "trim": 0.0}


class Sweep(NamedTuple):
    """A sweep's folder, its keys under `compare`, and whether it searches for the best job."""

    folder: Path
    options: Any
    is_search: bool


# These are the sweeps that this process has started.
FOLDERS: list[Sweep] = []


class SweepWatcher(Callback):
    """A callback that notes each sweep, which Hydra shows only to callbacks, and names its jobs.

    Stored configs name this class by its module, so it must stay here.
    """

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        options = config.get("compare", {})
        if isinstance(options, DictConfig):
            options = OmegaConf.to_container(options, resolve=True)
        FOLDERS.append(Sweep(Path(str(config.hydra.sweep.dir)), options, is_search(config.hydra)))
        _forget_jobs_that_never_ran(FOLDERS[-1].folder)
        # Launchers hand the resolvers on to their workers.
        OmegaConf.register_new_resolver(
            "sirl_job_name", JobNames.of(config.hydra).name, replace=True
        )


def _forget_jobs_that_never_ran(sweep: Path) -> None:
    """Remove jobs that failed before they stored anything, or a corrected sweep would list them."""
    for folder, record in jobs_in(sweep).items():
        files = list(folder.iterdir())
        holds_nothing = all(file.name in (JOB_RECORD, _FINGERPRINT_FILE) for file in files)
        if record.error is not None and holds_nothing:
            for file in files:
                file.unlink()
            folder.rmdir()


class _Outcome(NamedTuple):
    """A job's exit status, the message of any error, and the number that a search minimises."""

    status: int
    error: str | None = None
    objective: float = math.inf


def run_member(config: DictConfig) -> float | None:
    """Run one job of a sweep, and record how it ended. Only Ctrl-C ends the whole sweep.

    A search gets the number to minimise, which is infinite for a job that has failed.
    """
    hydra = HydraConfig.get()
    folder = job.job_folder()
    record = JobRecord(list(hydra.overrides.task), INTERRUPTED, number=hydra.job.num)
    if not is_finished(folder):
        # This record stays if the job never ends, so that the tables still count it.
        record.write(folder)

    outcome = _catching_errors(partial(_run_or_skip, config, folder))
    if outcome.status == INTERRUPTED:
        raise KeyboardInterrupt
    if outcome.error is not None:
        print(f"sirl: job {folder.name}: {outcome.error}", file=sys.stderr)
    record._replace(status=outcome.status, error=outcome.error).write(folder)
    return outcome.objective if is_search(hydra) else None


def _catching_errors(step: Callable[[], _Outcome]) -> _Outcome:
    """The step's outcome. A fault in one job's code must not end the other jobs."""
    try:
        return step()
    except KeyboardInterrupt:
        return _Outcome(INTERRUPTED)
    except messages.BAD_INPUT_ERRORS as error:
        return _Outcome(BAD_INPUT, messages.explain(error))
    except isolation.ProcessDied as error:
        return _Outcome(FAILED, str(error))
    except Exception as error:
        traceback.print_exc()
        return _Outcome(FAILED, f"{type(error).__name__}: {error}")


def _run_or_skip(config: DictConfig, folder: Path) -> _Outcome:
    """Start a job, go on with it, or skip it if it is finished."""
    job.prepare_process()
    settings = job.resolve(config)
    comparing.check(settings.get("compare", {}))
    fingerprint = _fingerprint(settings)
    was_started = (folder / CONFIG).exists()
    if was_started:
        _check_same_job(settings, fingerprint, folder)
        if is_finished(folder):
            print(f"job {folder.name} is finished; skipped", file=sys.stderr)
            return _scored(0, settings, folder)
        # An online run goes on from its checkpoint. Any other run starts again.
        is_online = bool(settings.get("law")) and settings["method"] in ("auto", "online")
        if is_online and (folder / CHECKPOINT).exists():
            settings = {**settings, "resume": str(folder)}
    write_text(folder / _FINGERPRINT_FILE, fingerprint)

    execute = partial(_executed, settings, folder, continuing=was_started)
    if job.runs_beside_other_jobs() and isolation.IS_POSSIBLE:
        job.load_library()
        outcome = isolation.in_own_process(partial(_catching_errors, execute))
    else:
        outcome = execute()
    if outcome.error is not None or outcome.status == INTERRUPTED:
        return outcome
    return _scored(outcome.status, settings, folder)


def _executed(settings: Settings, folder: Path, *, continuing: bool) -> _Outcome:
    return _Outcome(job.execute(settings, folder, continuing=continuing))


def _scored(status: int, settings: Settings, folder: Path) -> _Outcome:
    """The outcome of a job that came to its verdicts."""
    hydra = HydraConfig.get()
    if not is_search(hydra):
        return _Outcome(status)
    # The comparison reads the job's record, which must no longer say that it is unfinished.
    JobRecord(list(hydra.overrides.task), status, number=hydra.job.num).write(folder)
    return _Outcome(status, objective=comparing.objective_of(folder, settings.get("compare", {})))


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
        if is_unset or key in ("resume", "progress", "compare"):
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


def summarise(sweep: Sweep) -> int:
    """Print and store a sweep's table of runs and its comparison, and give its exit status."""
    folder = sweep.folder
    records = jobs_in(folder)
    all_settings = [record.settings for record in records.values()]

    rows = []
    for job_folder, record in records.items():
        name = str(job_folder.relative_to(folder))
        varied = _varied_settings(record.settings, all_settings)
        rows += _rows_of_job(job_folder, record, name, varied)
    print(f"\n{write_table(rows, folder)}")
    if any(record.failure is None for record in records.values()):
        print(f"\n{comparing.write(folder, sweep.options, names_the_best=sweep.is_search)}")
    print(f"sweep folder: {folder}")
    print(f"compare the runs under HPARAMS: tensorboard --logdir {shlex.quote(str(folder))}")

    verdicts = {row.summary.get("verdict") for row in rows}
    if "bad_input" in verdicts:
        return BAD_INPUT
    if verdicts <= {"converged", "suboptimal"}:
        return 0
    return FAILED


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
    folder: Path, record: JobRecord, name: str, settings: dict[str, str]
) -> list[TableRow]:
    """A job's row of the table, or a row for each member if the job was itself a batch."""
    if record.failure is not None:
        return [TableRow(name, settings, {"verdict": record.failure, "reason": record.error})]

    is_batch = (folder / TABLE).exists()
    if not is_batch:
        return [TableRow(name, settings, read_summary(folder) or {})]

    rows = []
    for member, member_settings in read_table_settings(folder).items():
        summary = read_summary(folder / member) or {}
        rows.append(TableRow(f"{name}/{member}", settings | member_settings, summary))
    return rows
