"""One job: its settings and the checks that need no torch, then the run and its summary."""

import contextlib
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sirl_torch._base.alternatives import displaced
from sirl_torch._base.errors import InputError, suggest
from sirl_torch._base.folders import CONFIG, is_finished, refuse_if_used
from sirl_torch._base.jobs import FAILED, INTERRUPTED
from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch._cli.defaults import with_chosen_exploration, without_case1_elsewhere
from sirl_torch._cli.messages import known_keys
from sirl_torch._cli.paths import from_starting_folder
from sirl_torch._cli.targets import refuse_foreign_code

# A config, or a node of one, as plain values.
Settings = dict[str, Any]

# A stored config begins with this line. In one without it, `gymnasium.amplitude` had this default,
# which did not bound the random inputs of episodes.
CONFIG_HEADING = "# The settings of a run of sirl.\n"
_EARLIER_AMPLITUDE = 0.1


def run_job(config: DictConfig) -> int:
    """Run what the config describes, and give the exit status."""
    folder = job_folder()
    try:
        prepare_process()
        settings = resolve(config)
        _refuse_keys_of_a_sweep()
        continuing = _resumes_in_place(settings, folder)
        if not continuing:
            refuse_if_used(folder, "hydra.run.dir")
        return execute(settings, folder, continuing=continuing)
    finally:
        # Hydra has made the folder. After bad input it is still empty, and only then does it go.
        with contextlib.suppress(OSError):
            folder.rmdir()


def execute(settings: Settings, folder: Path, *, continuing: bool) -> int:
    """Run these settings into the folder, print the summary, and give the exit status."""
    load_library()
    from sirl_torch._cli import assembly, summary

    if runs_beside_other_jobs() and settings["threads"] is None:
        assembly.set_threads(HydraConfig.get().launcher.get("cpus_per_task") or 1)

    results, labels = assembly.run(settings, folder, continuing=continuing, given=_given_keys())
    try:
        print(summary.closing_summary(results, labels, folder), flush=True)
    except BrokenPipeError:
        close_output()

    if any(result.interrupted for result in results):
        return INTERRUPTED
    return 0 if all(result.ok for result in results) else FAILED


def load_library() -> None:
    """Import what runs a job. That loads torch, which is slow, so typing errors come before it."""
    with _without_garbage_collection():
        importlib.import_module("sirl_torch._cli.assembly")


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Keep the collector off the objects that the first import of torch makes, now and later.

    They live as long as the process, and searching them takes a tenth of a short run.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _resumes_in_place(settings: Settings, folder: Path) -> bool:
    """Whether the job goes on with an unfinished run in that run's own folder."""
    if not settings["resume"]:
        return False
    is_same_folder = Path(str(settings["resume"])).resolve() == folder.resolve()
    return is_same_folder and not is_finished(folder)


# The settings.


def resolve(config: DictConfig) -> Settings:
    """The config as plain values. With `resume`, the stored one under the new overrides."""
    settings = cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    _refuse_unknown_keys(settings)
    settings = without_case1_elsewhere(settings, _given_keys(), HydraConfig.get().runtime.choices)
    if settings["resume"] is not None:
        settings = _resumed(from_starting_folder(settings))
    settings = with_chosen_exploration(settings)
    return _without_displaced(from_starting_folder(settings))


def stored_settings(folder: Path) -> Settings:
    """The settings of a stored run."""
    try:
        text = (folder / CONFIG).read_text(encoding="utf-8")
        stored = yaml.safe_load(text)
    except (OSError, UnicodeError, yaml.YAMLError):
        stored = None
    if not isinstance(stored, dict):
        raise InputError("resume", f"{folder} has no readable {CONFIG}; give a run folder of sirl")

    # Configs before format 4 lack what follows. It is added as it stands by default, so that a
    # sweep still knows its earlier jobs for the same.
    stored.setdefault("criteria", {})
    if isinstance(stored.get("fit"), dict):
        stored["fit"].setdefault("algorithm", "auto")
    gymnasium = stored.get("gymnasium")
    is_earlier = isinstance(gymnasium, dict) and not text.startswith(CONFIG_HEADING)
    if is_earlier and stored["gymnasium"].get("amplitude") == _EARLIER_AMPLITUDE:
        stored["gymnasium"]["amplitude"] = None
    return stored


def _refuse_unknown_keys(settings: Settings) -> None:
    """Refuse a key that was added with "+" or in a file, and that nothing would read."""
    keys = []
    for key, value in settings.items():
        keys.append(key)
        # The keys of a problem or of a `_target_` are checked by the call that takes them.
        if isinstance(value, dict) and key != "problem" and "_target_" not in value:
            keys += [f"{key}.{inner}" for inner in value]

    known = known_keys()
    for key in keys:
        if key not in known:
            raise InputError(key, f"unknown key; {suggest(key, known)}")


def _refuse_keys_of_a_sweep() -> None:
    for key in _given_keys():
        if key.partition(".")[0] == "compare":
            raise InputError(key, "has an effect only on a sweep; add -m, or leave it out")


def _resumed(settings: Settings) -> Settings:
    """The stored settings of the run to resume, with the keys that the command line has set."""
    folder = Path(str(settings["resume"]))
    stored = stored_settings(folder)
    for key in _given_keys():
        _copy_key(key, settings, stored)
    # Keys that a later release added take their defaults, but a stored run keeps its lack of a law.
    merged = {**settings, "law": None, "optimizer": None, **stored}
    refuse_foreign_code(merged, settings, user_folders(), folder)
    return merged


def _copy_key(key: str, source: Settings, target: Settings) -> None:
    """Copy a dotted key's value. A list, or a node that the target lacks, is copied whole."""
    name, _, inner_key = key.partition(".")
    if name not in source:
        return
    if inner_key and isinstance(source[name], dict) and isinstance(target.get(name), dict):
        _copy_key(inner_key, source[name], target[name])
    else:
        target[name] = source[name]


def _without_displaced(settings: Settings) -> Settings:
    """The settings without those keys of the problem's file that the command line replaces.

    `problem.S=...`, for example, replaces the file's Q.
    """
    problem = settings["problem"]
    if not isinstance(problem, dict) or "_target_" in problem:
        return settings
    given = [key.split(".")[1] for key in _given_keys() if key.startswith("problem.")]
    replaced = set(displaced({key: problem.get(key) for key in given}))
    # Format 1 stored an S that had no effect beside Q.
    if settings["resume"] and problem.get("Q") is not None and "S" not in given:
        replaced.add("S")
    kept = {key: None if key in replaced else value for key, value in problem.items()}
    return {**settings, "problem": kept}


# What Hydra knows of the job.


def job_folder() -> Path:
    """The run folder of this job."""
    return Path(HydraConfig.get().runtime.output_dir)


def runs_beside_other_jobs() -> bool:
    """Whether a launcher runs the jobs of a sweep in parallel."""
    return "BasicLauncher" not in HydraConfig.get().launcher["_target_"]


def user_folders() -> list[Path]:
    """Where the user's code may be: in the folders of --config-dir, and the working directory."""
    return [*_config_folders(), Path(HydraConfig.get().runtime.cwd)]


def _config_folders() -> list[Path]:
    sources = HydraConfig.get().runtime.config_sources
    return [Path(source.path) for source in sources if source.provider == "command-line"]


def overrides_in_sweep() -> dict[str, str] | None:
    """For a job of a sweep, the value of each key as it was typed. It is None for a single job."""
    if HydraConfig.get().mode != RunMode.MULTIRUN:
        return None
    parts = (override.partition("=") for override in HydraConfig.get().overrides.task)
    return {key.lstrip("+"): value for key, _, value in parts}


def _given_keys() -> list[str]:
    """The keys that the command line sets."""
    overrides = HydraConfig.get().overrides.task
    return [override.partition("=")[0].lstrip("+") for override in overrides]


# The process.


def prepare_process() -> None:
    """Show the library's messages, and let `_target_` find modules beside the user's configs."""
    _show_messages()
    _refuse_hidden_files()
    allow_imports_from(user_folders())


def allow_imports_from(folders: Sequence[Path]) -> None:
    """Let Python import modules from these folders, where it finds them nowhere else."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def close_output() -> None:
    """Discard further output, once a reader such as `head` has left.

    Python would otherwise try to write again as it exits.
    """
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_messages() -> None:
    """Send the library's log and all warnings to standard error, each as one plain line."""
    logger = logging.getLogger("sirl_torch")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler(sys.stderr))
        logger.setLevel(logging.INFO)
        logger.propagate = False
    warnings.showwarning = lambda message, *_: logger.warning("warning: %s", message)
    # A legacy console cannot show every character of a user's names.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _refuse_hidden_files() -> None:
    """Refuse a chosen file of the user's that has a packaged file's name, which Hydra prefers."""
    for folder in _config_folders():
        if folder == CONFIG_DIR:
            continue
        for group, name in HydraConfig.get().runtime.choices.items():
            file = Path(group) / f"{name}.yaml"
            if (folder / file).exists() and (CONFIG_DIR / file).exists():
                raise InputError(group, f"{folder / file} is hidden by a packaged file; rename it")
