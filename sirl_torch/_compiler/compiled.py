"""A scan that runs as machine code: `trace` records its body, and `CompiledScan` builds it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.scan import Arguments, Body, Scan, agree
from sirl_torch._compiler.tape import Tape, record

# The body is recorded at this multiple of the trial point, and checked at the trial point itself.
# Work done outside torch is recorded as a constant, so a check at the same point would pass.
_RECORDING_SCALE = 0.7


def trace(body: Body, trial: Arguments, max_nodes: float) -> Tape:
    """The tape of one round of `body` for one member, with the shapes and dtypes of `trial`."""
    carry, series, fixed = trial
    if carry[0].device.type != "cpu":
        raise Untraceable("the compiled engine runs on the CPU only")

    first_rows = [rows[0] for rows in series]
    examples = []
    for argument in (*carry, *first_rows, *fixed):
        first_member = argument[:1]
        if argument.is_floating_point():
            first_member = _RECORDING_SCALE * first_member
        examples.append(first_member)
    return record(body, examples, max_nodes)


class CompiledScan(Scan):
    """A scan whose rounds all run in one call of machine code.

    Args:
        body: One round, in torch.
        tape: The recording of `body`, from `trace`.
        trial: Arguments on which the machine code must agree with `body`.
    """

    def __init__(self, body: Body, tape: Tape, trial: Arguments) -> None:
        # LLVM is loaded only when something is built.
        from sirl_torch._compiler.native import Kernel

        super().__init__(body)
        carry, series, fixed = trial
        expected = Scan(body)(*trial)
        self._output_layouts = [(output.shape[2:], output.dtype) for output in expected]
        self._kernel = Kernel(tape, [*carry, *series, *fixed], expected)
        if not agree(self(*trial), expected):
            raise Untraceable("part of it runs outside torch")

    def __call__(
        self, carry: Sequence[Tensor], series: Sequence[Tensor], fixed: Sequence[Tensor]
    ) -> list[Tensor]:
        return run_rounds(self._kernel, self._output_layouts, (carry, series, fixed))


def run_rounds(
    kernel: Callable[[Sequence[Tensor], Sequence[Tensor]], None],
    layouts: Sequence[tuple[torch.Size, torch.dtype]],
    arguments: Arguments,
) -> list[Tensor]:
    """The outputs of a scan whose body is `kernel`. `layouts` are theirs for a single member."""
    carry, series, fixed = arguments
    rounds, members = series[0].shape[:2]

    # Each output has a buffer with one row to spare, and round k writes row k + 1. A carry is
    # read from row k of its buffer, so each round reads what the one before has written.
    buffers = [torch.empty(rounds + 1, members, *shape, dtype=dtype) for shape, dtype in layouts]
    carry_buffers = buffers[: len(carry)]
    for buffer, start in zip(carry_buffers, carry, strict=True):
        buffer[0] = start
    outputs = [buffer[1:] for buffer in buffers]

    # The kernel wants every argument as (rounds, members, ...), contiguous past those axes.
    series = [rows if rows[0, 0].is_contiguous() else rows.contiguous() for rows in series]
    repeated = [tensor.contiguous().expand(rounds, *tensor.shape) for tensor in fixed]

    kernel([*carry_buffers, *series, *repeated], outputs)
    return outputs
