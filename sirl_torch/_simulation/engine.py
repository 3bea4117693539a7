"""The choice between the eager and the compiled step."""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError, Untraceable

ENGINES = ("auto", "eager", "compiled")
Step = Callable[..., Sequence[Tensor]]

log = logging.getLogger("sirl_torch")


def choose_step(engine: str, step: Step, trial: Sequence[Tensor], calls: int) -> tuple[Step, str]:
    """`step` or its compiled twin, and the engine's name. `trial` holds typical arguments."""
    compiled = None
    if engine != "eager":
        try:
            from sirl_torch._simulation.compiled import compile_step

            compiled = compile_step(step, trial, calls if engine == "auto" else None)
        except Untraceable as reason:
            stay_eager(engine, str(reason))
        except (ImportError, AttributeError) as error:
            stay_eager(engine, f"torch {torch.__version__} lacks a part that it uses ({error})")
    return (_lean(step, trial), "eager") if compiled is None else (compiled, "compiled")


def _lean(step: Step, trial: Sequence[Tensor]) -> Step:
    """The step without autograd's bookkeeping, unless the plant itself uses autograd."""
    lean = torch.inference_mode()(step)
    try:
        return lean if agree(lean(*trial), step(*trial)) else step
    except RuntimeError:
        return step


def stay_eager(engine: str, reason: str) -> str:
    if engine == "compiled":
        raise InputError("engine", f"cannot compile: {reason}; use engine=eager")
    if engine == "auto":
        log.info("Running the eager engine: %s.", reason)
    return "eager"


def agree(got: Sequence[Tensor], expected: Sequence[Tensor], digits: float = 0.7) -> bool:
    return all(
        bool((a - b).abs().max() <= torch.finfo(b.dtype).eps ** digits * b.abs().max())
        for a, b in zip(got, expected, strict=True)
    )
