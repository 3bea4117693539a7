"""The `sirl` command. Nothing here imports torch, so that help and typing errors answer quickly."""

import hashlib
import os
import sys
import traceback

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sirl_torch._base.jobs import BAD_INPUT, FAILED, INTERRUPTED, jobs_in
from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch._cli import messages, sweep
from sirl_torch._cli.arguments import allow_module_keys, quote_paths
from sirl_torch._cli.job import close_output, run_job


def main() -> None:
    """Run the job or the sweep that the command line describes, and exit with its status."""
    arguments = allow_module_keys(quote_paths(sys.argv[1:]))
    sys.argv[1:] = arguments
    # With this, Hydra raises its errors to us, and does not exit with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    # A sweep's default folder is named by this, so the same command goes on with the same sweep.
    # How its runs are compared does not make it another sweep.
    of_runs = [argument for argument in arguments if not argument.startswith("compare.")]
    os.environ["SIRL_COMMAND_ID"] = hashlib.sha256(repr(of_runs).encode()).hexdigest()[:10]

    try:
        status = _run_command()
    except BrokenPipeError:
        close_output()
        status = 0
    except KeyboardInterrupt:
        print("sirl: interrupted", file=sys.stderr)
        status = INTERRUPTED
    except messages.BAD_INPUT_ERRORS as error:
        status = _report_bad_input(error)
    sys.exit(status)


def _run_command() -> int:
    """Hand over to Hydra, and give a sweep's exit status. A single job exits from inside."""
    statuses = [0]
    try:
        application()
    except (BrokenPipeError, *messages.BAD_INPUT_ERRORS):
        raise
    except Exception:
        if not any(jobs_in(started.folder) for started in sweep.FOLDERS):
            raise
        # The launcher has lost a worker. The jobs that have ended still get their tables.
        traceback.print_exc()
        print("sirl: the sweep was cut short; the same command goes on with it", file=sys.stderr)
        statuses.append(FAILED)
    finally:
        # If the output's reader has left, that shows here, where `main` can still catch it.
        sys.stdout.flush()
    statuses += [sweep.summarise(started) for started in sweep.FOLDERS]
    return max(statuses)


@hydra.main(config_path=str(CONFIG_DIR), config_name="config", version_base="1.3")
def application(config: DictConfig) -> float | None:
    """Run one job. Hydra calls this with the composed config, once for each job of a sweep.

    A sweeper that searches, such as Optuna's, minimises what this returns.
    """
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        return sweep.run_member(config)
    try:
        status = run_job(config)
    except messages.BAD_INPUT_ERRORS as error:
        # The error is reported here, because Hydra would add a line to it on the way out.
        status = _report_bad_input(error)
    raise SystemExit(status)


def _report_bad_input(error: BaseException) -> int:
    """Print the error as one line, and give the exit status."""
    print(f"sirl: {messages.explain(error)}", file=sys.stderr)
    return BAD_INPUT
