"""What a comparison reads of each run. No network is rebuilt, so it needs no user's code."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from torch import Tensor

from sirl_torch._base.archives import read_archive
from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG, TABLE
from sirl_torch._base.jobs import JobRecord, jobs_in
from sirl_torch._base.table import read_table_settings
from sirl_torch.checks.judgement import SUCCESSES, VERDICTS
from sirl_torch.reporting.result import Method, Result

# These metrics end in a field of the result, which is measured on more states.
FINAL_FIELDS = {"error/policy": "policy_error", "error/value": "value_error"}


class Curve(NamedTuple):
    """A metric at rising positions, which are plant seconds or iterations. Each is (T,)."""

    positions: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class ComparedRun:
    """One run. Its settings may be known in three ways, each by dotted key.

    Attributes:
        verdict: The run's, or else "unfinished", "error" or "bad_input".
        fields: Those of its `Result`, by name. There are none if it left no checkpoint.
        arguments: What the verb was given.
        config: What config.yaml holds.
        overrides: What the command line of its sweep has set.
        sweep: The folder of that sweep.
    """

    verdict: str
    fields: Mapping[str, Any] = field(default_factory=dict)
    arguments: Mapping[str, object] | None = None
    config: Mapping[str, object] | None = None
    overrides: Mapping[str, object] | None = None
    sweep: Path | None = None

    @classmethod
    def of(cls, fields: Mapping[str, Any], arguments: Mapping[str, object] | None) -> "ComparedRun":
        """From the fields and the settings of a result."""
        verdict = "unfinished" if fields.get("interrupted") else fields["verdict"]
        return cls(verdict, fields, arguments or None)

    @property
    def has_ended(self) -> bool:
        """Whether it came to a verdict. Only such runs have numbers to compare."""
        return self.verdict in VERDICTS

    @property
    def ok(self) -> bool:
        return self.verdict in SUCCESSES

    @property
    def is_online(self) -> bool:
        """Whether its curves are over plant time, and not over iterations."""
        return "states" in self.fields.get("history", {})

    @property
    def metrics(self) -> list[str]:
        return [name for name in self.fields.get("metrics", {}) if name != "position"]

    @property
    def own_settings(self) -> Mapping[str, object]:
        """The fullest record of its settings. Earlier releases kept only a few, in the result."""
        recorded = self.arguments or self.config or self.overrides
        if recorded or not self.fields:
            return recorded or {}
        few = {name: self.fields.get(name) for name in ("window", "period")}
        return {"method": Method(self.fields["method"]).name, **few}

    def final(self, name: str) -> float | None:
        """An error or a time at the run's end, or None if it has none. Divergence is infinite."""
        if name == "residual":
            is_known = True
            value = self.fields["evidence"].get("held_out_residual")
        else:
            value = self.fields.get(name)
            is_known = value is not None
        # The errors of a diverged run are those of its last finite weights, and may be small.
        is_error = not name.endswith("_seconds")
        if is_error and is_known and self.verdict == "diverged":
            return math.inf
        if value is None:
            return None
        return math.inf if math.isnan(value) else float(value)

    def curve(self, metric: str) -> Curve | None:
        """The metric wherever it was measured. It is infinite from where the run diverged."""
        if metric not in self.metrics:
            return None
        positions = _array(self.fields["metrics"]["position"])
        values = _array(self.fields["metrics"][metric])
        is_measured = ~np.isnan(values)
        positions = positions[is_measured]
        values = values[is_measured]
        if self.verdict == "diverged" and self.is_online:
            escape = self._time_of_escape()
            is_before = positions < escape
            positions = np.append(positions[is_before], escape)
            values = np.append(values[is_before], math.inf)
        if len(positions) == 0:
            return None
        return Curve(positions * self._n_plants(), values)

    def time_to(self, threshold: float, metric: str) -> float | None:
        """The plant seconds from which the metric stays within the threshold, or else infinity.

        A fit has its controller only at its end, so all of its plant time counts.
        """
        curve = self.curve(metric)
        if not self.is_online:
            last = self.final(FINAL_FIELDS[metric]) if metric in FINAL_FIELDS else None
            if last is None and curve is not None:
                last = curve.values[-1]
            if last is None:
                return None
            return self.final("plant_seconds") if last <= threshold else math.inf
        if curve is None:
            return None
        (above,) = np.nonzero(curve.values > threshold)
        first_within = above[-1] + 1 if len(above) else 0
        if first_within == len(curve.positions):
            return math.inf
        return float(curve.positions[first_within])

    def _time_of_escape(self) -> float:
        history = self.fields["history"]
        has_escaped = ~history["states"].isfinite().all(-1).cpu()
        times = history["position"].cpu()
        return float(times[has_escaped][0] if has_escaped.any() else times[-1])

    def _n_plants(self) -> int:
        """Each of an online run's parallel plants spends plant time."""
        n_plants = self.own_settings.get("episodes.parallel")
        return n_plants if self.is_online and isinstance(n_plants, int) else 1


def read_runs(source: object) -> list[ComparedRun]:
    """The runs in a result, in a folder at any depth, or in a list of such."""
    if isinstance(source, Result):
        return [ComparedRun.of(vars(source), source.settings)]
    if isinstance(source, str | os.PathLike):
        return _runs_at(Path(source).expanduser())
    if isinstance(source, Iterable) and not isinstance(source, Mapping | bytes | Tensor):
        return [run for entry in source for run in read_runs(entry)]
    raise InputError("runs", f"got {type(source).__name__}; give results, run folders or a sweep")


def _runs_at(path: Path) -> list[ComparedRun]:
    folder = path.parent if path.name == CHECKPOINT else path
    jobs = jobs_in(folder)
    stored = sorted(file.parent for file in folder.rglob(CHECKPOINT))

    runs = []
    for job_folder, record in jobs.items():
        runs += [replace(run, sweep=folder) for run in _runs_of_job(job_folder, record)]
    for run_folder in stored:
        if run_folder not in jobs and run_folder.parent not in jobs:
            runs.append(_stored_run(run_folder))
    if not runs:
        raise InputError("runs", f"{path} holds no run; give a run folder, or a folder of them")
    return runs


def _runs_of_job(folder: Path, record: JobRecord) -> Iterator[ComparedRun]:
    """A job's run, or each member if the job was itself a batch."""
    overrides = {key.lstrip("+"): value for key, value in record.settings.items()}
    checkpoints = [*folder.glob(CHECKPOINT), *sorted(folder.glob(f"*/{CHECKPOINT}"))]
    if record.failure is not None or not checkpoints:
        yield ComparedRun(record.failure or "error", config=_config(folder), overrides=overrides)
        return
    for checkpoint in checkpoints:
        member = checkpoint.parent
        yield replace(_stored_run(member), overrides=overrides | _settings_in_batch(member))


def _stored_run(folder: Path) -> ComparedRun:
    stored = read_archive(folder / CHECKPOINT, "checkpoint")
    # A large sweep would not fit in memory with every run's whole history.
    fields: dict[str, Any] = {**stored["result"], "visited": None, "resume_state": None}
    history = fields["history"]
    fields["history"] = {name: history[name] for name in ("position", "states") if name in history}

    config = _config(folder)
    in_batch = _settings_in_batch(folder)
    if config is None and in_batch:
        config = (_config(folder.parent) or {}) | in_batch
    return replace(ComparedRun.of(fields, stored.get("settings")), config=config)


def _settings_in_batch(member: Path) -> dict[str, str]:
    """What sets a member of a batch apart, if the command line has made the batch's table."""
    batch = member.parent
    if not (batch / TABLE).exists() or not (batch / CONFIG).exists():
        return {}
    return read_table_settings(batch).get(member.name, {})


def _config(folder: Path) -> dict[str, object] | None:
    try:
        tree = yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8"))
    except (OSError, UnicodeError, yaml.YAMLError):
        return None
    # `RunFolder` stores any text of the user's under this name.
    return dict(_flattened(tree)) if isinstance(tree, dict) and tree else None


def _flattened(node: dict, prefix: str = "") -> Iterator[tuple[str, object]]:
    """The values by dotted key. A node goes by its name, its preset or its class."""
    for key, value in node.items():
        if isinstance(value, dict):
            target = str(value.get("_target_", "")).rpartition(".")[2]
            yield f"{prefix}{key}", value.get("name") or value.get("preset") or target or None
            yield from _flattened(value, f"{prefix}{key}.")
        elif key != "_target_":
            yield f"{prefix}{key}", value


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
