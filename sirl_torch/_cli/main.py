"""The `sirl` command. Nothing here imports torch, so that help and typing errors answer quickly."""

import hashlib
import os
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch._cli import messages, sweep
from sirl_torch._cli.arguments import add_own_keys, quote_paths
from sirl_torch._cli.job import BAD_INPUT, INTERRUPTED, close_output, run_job


@hydra.main(config_path=str(CONFIG_DIR), config_name="config", version_base="1.3")
def application(config: DictConfig) -> None:
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        sweep.run_member(config)
        return
    try:
        status = run_job(config)
    except messages.BAD_INPUT_ERRORS as error:  # before Hydra adds a line of its own
        status = _refuse(error)
    raise SystemExit(status)


def _refuse(error: BaseException) -> int:
    print(f"sirl: {messages.explain(error)}", file=sys.stderr)
    return BAD_INPUT


def main() -> None:
    sys.argv[1:] = add_own_keys(quote_paths(sys.argv[1:]))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us instead of exiting with status 1
    os.environ["SIRL_COMMAND_ID"] = hashlib.sha256(repr(sys.argv[1:]).encode()).hexdigest()[:10]
    try:
        try:
            application()
        finally:
            sys.stdout.flush()
        status = max((sweep.summarise(Path(folder)) for folder in sweep.FOLDERS), default=0)
    except BrokenPipeError:
        close_output()
        status = 0
    except KeyboardInterrupt:
        print("sirl: interrupted", file=sys.stderr)
        status = INTERRUPTED
    except messages.BAD_INPUT_ERRORS as error:
        status = _refuse(error)
    sys.exit(status)
