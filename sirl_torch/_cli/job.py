"""One job: checks that need no torch, then the run, then its closing summary."""

import contextlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from sirl_torch._base.alternatives import displaced
from sirl_torch._base.errors import InputError, suggest
from sirl_torch._base.folders import CONFIG, is_finished, refuse_if_used
from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch._cli.messages import known_keys
from sirl_torch._cli.targets import refuse_foreign_code

BAD_INPUT, FAILED, INTERRUPTED = 2, 3, 130
Settings = dict[str, Any]


def close_output() -> None:
    """After a reader such as `head` has left; Python would try to write again on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def resolve(config: DictConfig) -> Settings:
    """The config as plain values. With `resume`, the stored one under the new overrides."""
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    known = known_keys()
    for key, value in settings.items():
        fixed = isinstance(value, dict) and "_target_" not in value and key != "problem"
        for name in [key, *(f"{key}.{inner}" for inner in (value if fixed else ()))]:
            if name not in known:
                raise InputError(name, f"unknown key; {suggest(name, known)}")
    if settings["resume"] is None:
        return _without_displaced(settings)
    stored = stored_settings(Path(str(settings["resume"])))
    for key in given_keys():
        *parents, name = key.split(".")
        source, target = settings, stored
        for parent in parents:
            source, target = source[parent], target.setdefault(parent, {})
        if name in source:
            target[name] = source[name]
    # Keys that a later release added take their defaults, but a stored run keeps its lack of a law.
    merged = {**settings, "law": None, "optimizer": None, **stored}
    refuse_foreign_code(merged, settings, user_folders(), Path(str(settings["resume"])))
    return _without_displaced(merged)


def given_keys() -> list[str]:
    overrides = HydraConfig.get().overrides.task
    return [override.partition("=")[0].lstrip("+") for override in overrides]


def _without_displaced(settings: Settings) -> Settings:
    """A key on the command line replaces those of the problem's file that say the same."""
    problem = settings["problem"]
    if not isinstance(problem, dict) or "_target_" in problem:
        return settings
    given = [key.split(".")[1] for key in given_keys() if key.startswith("problem.")]
    gone = displaced({key: problem.get(key) for key in given})
    if settings["resume"] and problem.get("Q") is not None and "S" not in given:
        gone["S"] = None  # format 1 stored an S that had no effect beside Q
    return {**settings, "problem": {k: None if k in gone else v for k, v in problem.items()}}


def user_folders() -> list[Path]:
    """Those of --config-dir, and the working directory."""
    runtime = HydraConfig.get().runtime
    given = [Path(s.path) for s in runtime.config_sources if s.provider == "command-line"]
    return [*given, Path(runtime.cwd)]


def stored_settings(folder: Path) -> Settings:
    try:
        stored = yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8"))
    except (OSError, UnicodeError, yaml.YAMLError):
        stored = None
    if not isinstance(stored, dict):
        raise InputError("resume", f"{folder} has no readable {CONFIG}; give a run folder of sirl")
    return stored


def prepare_process() -> None:
    """Show the library's messages, and let `_target_` find modules beside the user's configs."""
    logger = logging.getLogger("sirl_torch")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler(sys.stderr))
        logger.setLevel(logging.INFO)
        logger.propagate = False
    warnings.showwarning = lambda message, *_: logger.warning("warning: %s", message)
    for stream in (sys.stdout, sys.stderr):  # a legacy console cannot show every name
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    runtime, folders = HydraConfig.get().runtime, user_folders()
    for folder in folders[:-1]:
        for group, name in runtime.choices.items():
            own = Path(group) / f"{name}.yaml"
            if (folder / own).exists() and (CONFIG_DIR / own).exists() and folder != CONFIG_DIR:
                raise InputError(group, f"{folder / own} is hidden by a packaged file; rename it")
    sys.path += [str(path) for path in folders if str(path) not in sys.path]


def run_job(config: DictConfig) -> int:
    """Run what the config describes, and give the exit status."""
    folder = job_folder()
    try:
        prepare_process()
        settings = resolve(config)
        resumed = settings["resume"] and Path(str(settings["resume"])).resolve()
        continuing = resumed == folder.resolve() and not is_finished(folder)
        if not continuing:
            refuse_if_used(folder, "hydra.run.dir")
        return execute(settings, folder, continuing=continuing)
    finally:
        with contextlib.suppress(OSError):  # Hydra made it; after bad input it is still empty
            folder.rmdir()


def execute(settings: Settings, folder: Path, *, continuing: bool) -> int:
    from sirl_torch._cli import assembly, summary

    launcher = HydraConfig.get().launcher
    if settings["threads"] is None and "BasicLauncher" not in launcher["_target_"]:
        assembly.set_threads(launcher.get("cpus_per_task") or 1)
    results, labels = assembly.run(settings, folder, continuing=continuing, given=given_keys())
    try:
        print(summary.closing_summary(results, labels, folder), flush=True)
    except BrokenPipeError:
        close_output()
    if any(result.interrupted for result in results):
        return INTERRUPTED
    return 0 if all(result.ok for result in results) else FAILED
