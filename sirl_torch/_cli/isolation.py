"""A job in a process of its own, so that its death does not end the launcher's worker.

A launcher gives up all its jobs when one worker dies, as when memory runs out or a simulator's
library crashes.
"""

import gc
import multiprocessing
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import TypeVar

Answer = TypeVar("Answer")

# The process is forked, so that it needs no time to load torch. That is safe only on Linux.
IS_POSSIBLE = sys.platform == "linux"


class ProcessDied(Exception):
    """The process ended before it gave an answer."""


def in_own_process(function: Callable[[], Answer]) -> Answer:
    """What the function returns in a copy of this process. It must catch its own errors."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(function, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        raise ProcessDied(_cause_of_death(process.exitcode or 0)) from None
    except SystemExit:
        # The launcher ends this worker, and the job must not outlive it.
        process.kill()
        raise
    finally:
        # After Ctrl-C, which both processes get, this gives the job time to store what it has.
        process.join()
        receiver.close()


def _answer(function: Callable[[], object], sender: Connection) -> None:
    # Slurm announces a time limit by this signal, and only the worker may submit the job again.
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    sender.send(function())
    # A forked process runs no exit handlers, so a plant's temporary files must go before its end.
    gc.collect()


def _cause_of_death(exit_code: int) -> str:
    if exit_code >= 0:
        return f"its process ended with status {exit_code}"
    cause = f"its process was ended by signal {-exit_code} ({signal.strsignal(-exit_code)})"
    if -exit_code == signal.SIGKILL:
        cause += ", as when memory runs out"
    return cause
