"""A scan's compiled twin."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.scan import Arguments, Body, Scan, agree
from sirl_torch._compiler.tape import Tape, record


def trace(body: Body, trial: Arguments, most: float) -> Tape:
    """For one member. It is checked at another point: work outside torch would look constant."""
    carry, series, fixed = trial
    if carry[0].device.type != "cpu":
        raise Untraceable("the compiled engine runs on the CPU only")
    arguments = [a[:1] for a in (*carry, *(s[0] for s in series), *fixed)]
    return record(body, [0.7 * a if a.is_floating_point() else a for a in arguments], most)


class CompiledScan(Scan):
    def __init__(self, body: Body, tape: Tape, trial: Arguments) -> None:
        from sirl_torch._compiler.native import Kernel

        super().__init__(body)
        carry, series, fixed = trial
        expected = Scan(body)(*trial)
        self._outputs = [(output.shape[2:], output.dtype) for output in expected]
        self._kernel = Kernel(tape, [*carry, *series, *fixed], expected)
        if not agree(self(*trial), expected):
            raise Untraceable("part of it runs outside torch")

    def __call__(
        self, carry: Sequence[Tensor], series: Sequence[Tensor], fixed: Sequence[Tensor]
    ) -> list[Tensor]:
        rounds, members = series[0].shape[:2]
        rows = [torch.empty(rounds + 1, members, *s, dtype=kind) for s, kind in self._outputs]
        for start, own in zip(carry, rows, strict=False):
            own[0] = start
        arguments = [
            *rows[: len(carry)],  # each round reads the row that the one before has written
            *(s if s[0, 0].is_contiguous() else s.contiguous() for s in series),
            *(f.contiguous().expand(rounds, *f.shape) for f in fixed),
        ]
        outputs = [own[1:] for own in rows]
        self._kernel(arguments, outputs)
        return outputs
