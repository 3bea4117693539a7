"""The record that each job of a sweep leaves in its folder, since it may run in another process."""

import json
from pathlib import Path
from typing import NamedTuple

from sirl_torch._base.writing import write_text

# These are the exit statuses, beside 0 for a run whose verdict is a success.
BAD_INPUT = 2
FAILED = 3
INTERRUPTED = 130

JOB_RECORD = "job.json"


class JobRecord(NamedTuple):
    """How one job of a sweep ended.

    Attributes:
        overrides: Its part of the command line, each of the form "key=value".
        status: The exit status that it would have had alone. It is `INTERRUPTED` until it ends.
        error: The message of the error that ended it, if one did.
        number: Its place in the sweep. Earlier releases had that as the folder's name.
    """

    overrides: list[str]
    status: int
    error: str | None = None
    number: int | None = None

    def write(self, folder: Path) -> None:
        fields = {key: value for key, value in self._asdict().items() if value is not None}
        write_text(folder / JOB_RECORD, json.dumps(fields))

    @classmethod
    def read(cls, folder: Path) -> "JobRecord | None":
        """The record in this folder, or None if it is missing or damaged."""
        try:
            fields = json.loads((folder / JOB_RECORD).read_text(encoding="utf-8"))
            return cls(*map(fields.get, cls._fields)) if "overrides" in fields else None
        except (OSError, ValueError, TypeError, AttributeError):
            return None

    @property
    def settings(self) -> dict[str, str]:
        """The value of each overridden key, as it was typed."""
        parts = (override.partition("=") for override in self.overrides)
        return {key: value for key, _, value in parts}

    @property
    def failure(self) -> str | None:
        """What tables show in place of a verdict, if the job did not come to one."""
        if self.error is not None:
            return "bad_input" if self.status == BAD_INPUT else "error"
        return "unfinished" if self.status == INTERRUPTED else None


def jobs_in(sweep: Path) -> dict[Path, JobRecord]:
    """The record of each job of a sweep by its folder, in the order of the jobs."""
    # Shorter paths come first, so that a folder named 10 follows one named 9.
    files = sorted(sweep.rglob(JOB_RECORD), key=lambda path: (len(str(path)), path))
    records = [(file.parent, JobRecord.read(file.parent)) for file in files]
    readable = [(folder, record) for folder, record in records if record is not None]
    return dict(sorted(readable, key=lambda entry: entry[1].number or 0))
