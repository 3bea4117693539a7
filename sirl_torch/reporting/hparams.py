"""A run's row in TensorBoard's HPARAMS table.

No run states the table's columns, because TensorBoard would take them from one run alone. It
finds them in all runs instead, and opens on five settings, with those that differ first, and on
the first five scalars by their tags.
"""

from collections.abc import Mapping
from pathlib import Path

from sirl_torch.reporting.result import Result

# The row has an event file of its own, so that a run which is finished later can replace it.
# TensorBoard shows the first row that it finds in a folder.
_FILE_SUFFIX = ".hparams"


def write_row(folder: Path, given: Mapping[str, object], result: Result) -> None:
    """Write the settings and the verdict among the folder's events, in place of any before."""
    from tensorboard.plugins.hparams import metadata
    from torch.utils.tensorboard import SummaryWriter
    from torch.utils.tensorboard.summary import hparams

    # Where no settings are given, the verb's own arguments tell the runs apart.
    given = given or result.settings
    settings = {"seed": result.seed, "method": result.method, **given, "verdict": result.verdict}
    plain = {name: value if _is_number(value) else str(value) for name, value in settings.items()}
    for earlier in folder.glob(f"events.out.tfevents.*{_FILE_SUFFIX}"):
        earlier.unlink()
    with SummaryWriter(str(folder), filename_suffix=_FILE_SUFFIX) as writer:
        for summary in hparams(plain, {}):
            if summary.value[0].tag != metadata.EXPERIMENT_TAG:
                writer.file_writer.add_summary(summary)


def _is_number(value: object) -> bool:
    # The table would show True as 1.0000.
    return isinstance(value, int | float) and not isinstance(value, bool)


def scores(result: Result) -> list[tuple[str, float]]:
    """The numbers by which runs compare, with their tags, as far as they are known."""
    evidence = result.evidence
    by_tag = {
        # A capital letter sorts these ahead of all curves, so the table opens on them.
        "Final/closed_loop_cost": evidence.get("closed_loop_cost"),
        "Final/estimated_policy_error": evidence.get("estimated_policy_error"),
        "Final/relative_policy_error": result.relative_policy_error,
        "Final/returning": evidence.get("returning"),
        "Final/rightmost_pole": evidence.get("rightmost_pole"),
        "Final/verdict_seconds": result.verdict_seconds,
        "result/value_error": result.value_error,
        "result/policy_error": result.policy_error,
        "result/plant_seconds": result.plant_seconds,
        "result/wall_seconds": result.wall_seconds,
        "result/held_out_residual": evidence.get("held_out_residual"),
    }
    return [(tag, float(score)) for tag, score in by_tag.items() if score is not None]
