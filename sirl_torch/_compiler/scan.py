"""A scan, which is a loop that hands a state from each round to the next, in plain torch.

A round is one step of the solver, or one window. A member is one of the independent runs that
advance side by side. This file also holds what the eager and the compiled engine share.
"""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError

ENGINES = ("auto", "eager", "compiled")

# One round of a scan, as `Scan` describes it.
Body = Callable[..., Sequence[Tensor]]
# What a scan is called with: the carry, the series and the fixed tensors.
Arguments = tuple[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]]

log = logging.getLogger("sirl_torch")


class Scan:
    """A loop that calls `body(*carry, *one row of each series, *fixed)` in each round.

    The first outputs of `body` are the next round's carry. Each of its arguments and outputs has
    the members on its first axis.
    """

    def __init__(self, body: Body) -> None:
        self.body = body

    def __call__(
        self, carry: Sequence[Tensor], series: Sequence[Tensor], fixed: Sequence[Tensor]
    ) -> list[Tensor]:
        """Run all rounds.

        Args:
            carry: The state before the first round, each tensor (members, ...).
            series: What differs from round to round, each (rounds, members, ...).
            fixed: What all rounds share, each (members, ...).

        Returns:
            Each output of `body` in all rounds, (rounds, members, ...).
        """
        history = []
        for rows in zip(*series, strict=True):
            outputs = self.body(*carry, *rows, *fixed)
            history.append(outputs)
            carry = outputs[: len(carry)]
        return [torch.stack(by_round) for by_round in zip(*history, strict=True)]


def fastest_eager_scan(body: Body, trial: Arguments) -> Scan:
    """The faster eager scan, in inference mode, if `body` gives the same on `trial` there.

    Inference mode saves autograd's bookkeeping. A plant that uses autograd itself fails in it, or
    gives other numbers, and so gets the ordinary scan.
    """
    ordinary = Scan(body)
    without_autograd = Scan(torch.inference_mode()(body))
    try:
        is_same = agree(without_autograd(*trial), ordinary(*trial))
    except RuntimeError:
        return ordinary
    return without_autograd if is_same else ordinary


def fall_back_to_eager(engine: str, reason: str) -> str:
    """Fall back to the eager engine and return its name, unless `engine` demands compiling."""
    if engine == "compiled":
        raise InputError("engine", f"cannot compile: {reason}; use engine=eager")
    if engine == "auto":
        log.info("Running the eager engine: %s.", reason)
    return "eager"


def agree(got: Sequence[Tensor], expected: Sequence[Tensor], digits: float = 0.5) -> bool:
    """Whether each pair of tensors agrees in the share `digits` of its dtype's digits.

    The test is max |got - expected| <= eps^digits max |expected|, which NaN fails.
    """
    for tensor, reference in zip(got, expected, strict=True):
        error = (tensor - reference).abs().max()
        tolerance = torch.finfo(reference.dtype).eps ** digits * reference.abs().max()
        if not error <= tolerance:
            return False
    return True
