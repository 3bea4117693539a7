"""The name of each job's folder in a sweep, such as "law=replay,seed=3"."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from hydra.conf import HydraConf
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Override
from omegaconf import DictConfig, OmegaConf

from sirl_torch._base.jobs import jobs_in

# All other characters mean something to a shell or to some file system.
_UNSAFE_CHARACTERS = re.compile(r"[^A-Za-z0-9_.,=+-]+")
# File systems allow 255 bytes, but a name should fit into a table and TensorBoard's list of runs.
_LONGEST_NAME = 100
_HASH_LENGTH = 8


def is_search(hydra: DictConfig | HydraConf) -> bool:
    """Whether the sweeper chooses jobs by their results, as Optuna's does."""
    return "BasicSweeper" not in hydra.sweeper["_target_"]


@dataclass(frozen=True)
class JobNames:
    """It names the jobs of one sweep.

    Attributes:
        folder: The sweep's.
        swept_keys: Those that take several values.
        is_search: Whether the sweeper chooses the values, which it may try twice.
        has_repeats: Whether a key lists the same value twice.
        earlier: The name of each job that the folder holds already, by its overrides.
    """

    folder: Path
    swept_keys: frozenset[str]
    is_search: bool
    has_repeats: bool
    earlier: dict[frozenset[str], str]

    @classmethod
    def of(cls, hydra: DictConfig) -> "JobNames":
        """From the node `hydra` of the sweep's config."""
        folder = Path(str(hydra.sweep.dir)).absolute()
        of_sweeper = hydra.sweeper.get("params") or {}
        overrides = [f"{key}={value}" for key, value in of_sweeper.items()]
        overrides += cast(list[str], OmegaConf.to_container(hydra.overrides.task, resolve=False))
        parsed = OverridesParser.create().parse_overrides(overrides)
        swept = [_key_of(each.get_key_element()) for each in parsed if each.is_sweep_override()]
        earlier = {
            _identity(record.overrides): str(job_folder.relative_to(folder))
            for job_folder, record in jobs_in(folder).items()
            if job_folder != folder
        }
        return cls(folder, frozenset(swept), is_search(hydra), any(map(_repeats, parsed)), earlier)

    def name(self, number: int, overrides: Sequence[str]) -> str:
        """The folder of the job that has this place in the sweep, and these overrides."""
        swept = [each.lstrip("+") for each in overrides if _key_of(each) in self.swept_keys]
        if self.is_search:
            return _safe(",".join([f"trial={number}", *swept]))
        numbered = self.folder / str(number)
        if self.has_repeats:
            return (
                numbered.name if numbered.is_dir() else _safe(",".join([*swept, f"job={number}"]))
            )
        if _identity(overrides) in self.earlier:
            return self.earlier[_identity(overrides)]
        # Earlier releases numbered the folders, and left no record in that of a stopped job.
        is_stopped_job = numbered.is_dir() and str(number) not in self.earlier.values()
        if is_stopped_job or not swept:
            return str(number)
        return _safe(",".join(swept))


def _repeats(override: Override) -> bool:
    choices = override.value()
    if not isinstance(choices, ChoiceSweep):
        return False
    values = list(override.sweep_string_iterator())
    return len(set(values)) < len(values)


def _key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _identity(overrides: Sequence[str]) -> frozenset[str]:
    """The overrides that make the job what it is."""
    return frozenset(each for each in overrides if not each.startswith("compare."))


def _safe(text: str) -> str:
    """The text as the name of one folder. Where it must change, a hash keeps the name unique."""
    name = _UNSAFE_CHARACTERS.sub("_", text).strip(".")
    if name == text and len(name) <= _LONGEST_NAME:
        return name
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:_HASH_LENGTH]
    return f"{name[: _LONGEST_NAME - _HASH_LENGTH - 1]}-{digest}"
