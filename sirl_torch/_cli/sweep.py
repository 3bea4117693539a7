"""Hydra's multirun: jobs survive one another, finished ones are skipped, and a table ends it."""

import csv
import glob
import hashlib
import json
import shlex
import sys
import traceback
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG, TABLE, is_finished, read_summary
from sirl_torch._base.writing import write_text
from sirl_torch._cli import job, messages
from sirl_torch._cli.table import write_table
from sirl_torch._cli.targets import source_of, targets

_RECORD, _INPUTS = "job.json", "inputs.sha256"
FOLDERS: list[str] = []  # of the sweeps that this process started


class SweepWatcher(Callback):
    """Hydra tells only its callbacks where a sweep goes."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        FOLDERS.append(str(config.hydra.sweep.dir))


def run_member(config: DictConfig) -> None:
    folder, overrides = job.job_folder(), list(HydraConfig.get().overrides.task)
    record: dict[str, Any] = {"overrides": overrides}
    try:
        job.prepare_process()
        status = _run_or_skip(job.resolve(config), folder)
    except messages.BAD_INPUT_ERRORS as error:
        status, record["error"] = job.BAD_INPUT, messages.explain(error)
        print(f"sirl: job {folder.name}: {record['error']}", file=sys.stderr)
    except Exception as error:  # a fault in one job's own code must not end the sweep
        traceback.print_exc()
        status, record["error"] = job.FAILED, f"{type(error).__name__}: {error}"
    if status == job.INTERRUPTED:
        raise KeyboardInterrupt
    write_text(folder / _RECORD, json.dumps({**record, "status": status}))


def _essence(settings: dict[str, Any]) -> dict[str, Any]:
    """Without what is unset, so that a config from a release with fewer keys compares equal."""
    unset = {"track": False, "safety_filter": True, "set_point": 0.0, "trim": 0.0}
    return {
        key: _essence(value) if isinstance(value, dict) else value
        for key, value in settings.items()
        if key != "resume" and value is not None and value != unset.get(key)
    }


def _fingerprint(settings: dict[str, Any]) -> str:
    """Of the files that a config only names: logs, an earlier run, and the user's modules."""
    files = [source_of(target, job.user_folders()) for target in sorted(targets(settings))]
    named = settings["data"]["path"] or settings["problem"].get("path") or []
    earlier = settings["networks"].get("run")
    for entry in named if isinstance(named, list) else [named]:
        path = Path(str(entry)).expanduser()
        found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
        files += [path] if path.is_file() else sorted(found)
    digest = hashlib.sha256()
    for file in [*files, earlier and Path(str(earlier)) / CHECKPOINT]:
        if file and file.is_file():
            with file.open("rb") as content:
                digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()


def _run_or_skip(settings: dict[str, Any], folder: Path) -> int:
    mark, now = folder / _INPUTS, _fingerprint(settings)
    if (folder / CONFIG).exists():
        if mark.exists() and mark.read_text(encoding="utf-8") != now:
            raise InputError(
                "hydra.sweep.dir",
                f"the log or the code has changed since the run in {folder}; choose a new folder",
            )
        if _essence(job.stored_settings(folder)) != _essence(settings):
            raise InputError("hydra.sweep.dir", f"{folder} holds another run; choose a new folder")
        if is_finished(folder):
            print(f"job {folder.name} is finished; skipped", file=sys.stderr)
            return 0
        online = settings.get("law") and settings["method"] in ("auto", "online")
        if online and (folder / CHECKPOINT).exists():
            settings = {**settings, "resume": str(folder)}
    write_text(mark, now)
    return job.execute(settings, folder, continuing=(folder / CONFIG).exists())


def summarise(folder: Path) -> int:
    """Print and store the table, and give the sweep's exit status."""
    records = sorted(folder.rglob(_RECORD), key=lambda path: (len(str(path)), path))
    jobs = [(path.parent, json.loads(path.read_text(encoding="utf-8"))) for path in records]
    settings = [dict(text.partition("=")[::2] for text in r["overrides"]) for _, r in jobs]
    rows = []
    for (own, record), chosen in zip(jobs, settings, strict=True):
        varied = {k: v for k, v in chosen.items() if any(other.get(k) != v for other in settings)}
        name = str(own.relative_to(folder))
        if "error" in record:
            verdict = "bad_input" if record["status"] == job.BAD_INPUT else "error"
            rows.append(
                {"run": name, "settings": varied, "verdict": verdict, "reason": record["error"]}
            )
        elif (own / TABLE).exists():  # the job was itself a batch
            with (own / TABLE).open(encoding="utf-8") as sheet:
                for member in csv.DictReader(sheet):
                    labels = dict(list(member.items())[1 : list(member).index("verdict")])
                    summary = read_summary(own / member["run"]) or {}
                    rows.append(
                        {**summary, "run": f"{name}/{member['run']}", "settings": varied | labels}
                    )
        else:
            rows.append({**(read_summary(own) or {}), "run": name, "settings": varied})
    print(f"\n{write_table(rows, folder)}\nsweep folder: {folder}")
    print(f"compare the runs under HPARAMS: tensorboard --logdir {shlex.quote(str(folder))}")
    verdicts = {row.get("verdict") for row in rows}
    if "bad_input" in verdicts:
        return job.BAD_INPUT
    return 0 if verdicts <= {"converged", "suboptimal"} else job.FAILED
