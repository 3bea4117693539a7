"""A step's compiled twin, and the cache of builds. It uses private parts of torch."""

import contextlib
import hashlib
import os
import platform
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._simulation import build as builder
from sirl_torch._simulation.engine import Step, agree, log
from sirl_torch._simulation.tape import Tape, record

# A build takes about as long as this many eager operations.
_BUILD_COST = 7_000_000


def cache_folder() -> Path:
    if chosen := os.environ.get("SIRL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sirl-torch"


def compile_step(step: Step, trial: Sequence[Tensor], calls: int | None) -> Step | None:
    if trial[0].device.type != "cpu":
        raise Untraceable("the compiled engine runs on the CPU only")
    # Recorded at one point and checked at another: work done outside torch would look constant.
    try:
        tape, read = record(step, [0.7 * a if a.is_floating_point() else a for a in trial])
    except Untraceable as reason:
        raise Untraceable(f"the code cannot be traced, as {reason}") from None
    read = [tensor.detach().contiguous() for tensor in read]
    inputs, expected = [*(a.contiguous() for a in trial), *read], step(*trial)
    if not agree(tape.replay(inputs), expected):
        raise Untraceable("the code cannot be traced, as part of it runs outside torch")

    library = cache_folder() / f"{_fingerprint(tape)}.so"
    if calls is not None and calls * len(tape.operations) < _BUILD_COST and not library.exists():
        return None
    try:
        run = _load(tape, inputs, library)
    except (OSError, RuntimeError) as error:
        with contextlib.suppress(OSError):  # so that the next run builds it again
            library.with_suffix(".sha256").unlink()
        raise Untraceable(f"the cache is not usable ({error}); set SIRL_CACHE_DIR") from error

    def compiled(*arguments: Tensor) -> list[Tensor]:
        # The build writes every call's outputs to the same buffers.
        return [output.clone() for output in run([*arguments, *read])]

    if not agree(compiled(*inputs[: len(trial)]), expected):
        raise Untraceable(f"the build in {library} disagrees with the eager step")
    return compiled


def _fingerprint(tape: Tape) -> str:
    # Builds are tuned to the processor, and a home folder may be shared across a cluster.
    processor = platform.machine(), sorted(torch.cpu.get_capabilities().items())
    recipe = Path(builder.__file__).read_bytes()
    return hashlib.sha256(repr((tape, torch.__version__, processor, recipe)).encode()).hexdigest()


def _load(
    tape: Tape, inputs: list[Tensor], library: Path
) -> Callable[[list[Tensor]], list[Tensor]]:
    library.parent.mkdir(parents=True, exist_ok=True)
    checksum = library.with_suffix(".sha256")

    def digest() -> bytes:
        return hashlib.sha256(library.read_bytes()).digest()

    with FileLock(library.with_suffix(".lock")):
        # Loading a truncated library would crash the process.
        if not (library.exists() and checksum.exists() and checksum.read_bytes() == digest()):
            _build(tape, inputs, library)
            checksum.write_bytes(digest())
        return torch._C._aoti.AOTIModelContainerRunnerCpu(str(library), 1).run  # type: ignore[attr-defined]


def _build(tape: Tape, inputs: list[Tensor], library: Path) -> None:
    if not shutil.which(
        os.environ.get("CXX", "clang++" if platform.system() == "Darwin" else "g++")
    ):
        raise Untraceable("there is no C++ compiler (install g++, or set CXX)")
    log.info("Compiling the closed loop. It takes about half a minute, and later runs reuse it.")
    done, began = threading.Event(), time.monotonic()

    def show_progress() -> None:
        while not done.wait(10):
            log.info("  still compiling (%.0f s)", time.monotonic() - began)

    threading.Thread(target=show_progress, daemon=True).start()
    try:
        builder.build(tape, inputs, library)
    except Exception as error:
        raise Untraceable(f"the build failed ({str(error).strip().splitlines()[:1]})") from error
    finally:
        done.set()
