"""Loops over steps or windows, and what the eager and the compiled engine share."""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError

ENGINES = ("auto", "eager", "compiled")
Body = Callable[..., Sequence[Tensor]]
Arguments = tuple[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]]

log = logging.getLogger("sirl_torch")


class Scan:
    """Calls `body(*carry, *one row of each series, *fixed)` for each row, and stacks its outputs.

    The first outputs are the next carry. Each argument of `body` has the members on its first axis.
    """

    def __init__(self, body: Body) -> None:
        self.body = body

    def __call__(
        self, carry: Sequence[Tensor], series: Sequence[Tensor], fixed: Sequence[Tensor]
    ) -> list[Tensor]:
        found = []
        for rows in zip(*series, strict=True):
            found.append(self.body(*carry, *rows, *fixed))
            carry = found[-1][: len(carry)]
        return [torch.stack(outputs) for outputs in zip(*found, strict=True)]


def lean(body: Body, trial: Arguments) -> Scan:
    """Without autograd's bookkeeping, unless the plant itself uses autograd."""
    plain, quick = Scan(body), Scan(torch.inference_mode()(body))
    try:
        return quick if agree(quick(*trial), plain(*trial)) else plain
    except RuntimeError:
        return plain


def stay_eager(engine: str, reason: str) -> str:
    if engine == "compiled":
        raise InputError("engine", f"cannot compile: {reason}; use engine=eager")
    if engine == "auto":
        log.info("Running the eager engine: %s.", reason)
    return "eager"


def agree(got: Sequence[Tensor], expected: Sequence[Tensor], digits: float = 0.5) -> bool:
    return all(
        bool((a - b).abs().max() <= torch.finfo(b.dtype).eps ** digits * b.abs().max())
        for a, b in zip(got, expected, strict=True)
    )
