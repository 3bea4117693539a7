"""A compiled scan that autograd can differentiate. Its backward pass is a compiled scan too."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._compiler.adjoint import adjoint_of
from sirl_torch._compiler.compiled import CompiledScan, run_rounds
from sirl_torch._compiler.native import Kernel
from sirl_torch._compiler.scan import Arguments, Body, Scan, agree
from sirl_torch._compiler.tape import Tape


class DifferentiableScan(Scan):
    """A `CompiledScan` with first derivatives in its arguments and in the tensors that it reads.

    Args:
        body: One round, in torch.
        tape: The recording of `body`, from `trace`.
        trial: Arguments on which the values and gradients must agree with those of `body`.
    """

    def __init__(self, body: Body, tape: Tape, trial: Arguments) -> None:
        super().__init__(body)
        carry, series, fixed = trial
        self._counts = [len(carry), len(series), len(fixed)]
        self._read = tape.read
        with torch.no_grad():
            self.forward_scan = CompiledScan(body, tape, trial)

        of_one_round = [*carry, *(rows[0] for rows in series), *fixed]
        adjoint = adjoint_of(tape, [argument[:1] for argument in of_one_round], len(carry))
        # A mask has a cotangent of zero, which is kept among the others as a number.
        dtype = carry[0].dtype
        shapes = [argument.shape[1:] for argument in of_one_round]
        shapes += [tensor.shape for tensor in tape.read]
        self._cotangent_layouts = [(shape, dtype) for shape in shapes]
        cotangents = [carry[0]] * (len(carry) + len(tape.outputs))
        self._backward_kernel = Kernel(
            adjoint, [*cotangents, *of_one_round], [carry[0]] * len(shapes)
        )
        self._check_gradients(trial)

    def __call__(
        self, carry: Sequence[Tensor], series: Sequence[Tensor], fixed: Sequence[Tensor]
    ) -> list[Tensor]:
        return list(_AllRounds.apply(self, *carry, *series, *fixed, *self._read))

    def arguments_in(self, tensors: Sequence[Tensor]) -> Arguments:
        """The carry, the series and the fixed tensors, from one list of them all."""
        n_carried, n_series, n_fixed = self._counts
        after_series = n_carried + n_series
        carry = tensors[:n_carried]
        return carry, tensors[n_carried:after_series], tensors[after_series:][:n_fixed]

    def backward(
        self, arguments: Arguments, outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """The gradients in the arguments and the tensors that are read, from those in `outputs`."""
        carry, series, fixed = arguments
        n_carried, n_series, n_fixed = self._counts
        # Each round's carry is the output of the round before.
        carried = [
            torch.cat([first[None], later[:-1]])
            for first, later in zip(carry, outputs, strict=False)
        ]
        last_round_first = [rows.flip(0) for rows in (*cotangents, *carried, *series)]
        after_last_round = [torch.zeros_like(first) for first in carry]
        by_round = run_rounds(
            self._backward_kernel,
            self._cotangent_layouts,
            (after_last_round, last_round_first, fixed),
        )

        of_carry, of_series, of_fixed = self.arguments_in(by_round)
        of_read = by_round[n_carried + n_series + n_fixed :]
        return [
            *(rows[-1] for rows in of_carry),
            *(rows.flip(0) for rows in of_series),
            *(rows.sum(0) for rows in of_fixed),
            *(rows.sum((0, 1)) for rows in of_read),
        ]

    @torch.enable_grad()
    def _check_gradients(self, trial: Arguments) -> None:
        """A recording does not show a `no_grad` or a custom backward, and this comparison does."""
        tensors = [tensor.detach().clone() for part in trial for tensor in part]
        for tensor in tensors:
            tensor.requires_grad_(tensor.is_floating_point() and tensor.numel() > 0)
        inputs = [tensor for tensor in (*tensors, *self._read) if tensor.requires_grad]

        def gradients(scan: Scan) -> Sequence[Tensor]:
            generator = stream(0, "trial cotangent")
            outputs = scan(*self.arguments_in(tensors))
            terms = [output * uniform(generator, *output.shape).to(output) for output in outputs]
            loss = torch.stack([term.sum() for term in terms]).sum()
            return torch.autograd.grad(loss, inputs, materialize_grads=True, retain_graph=True)

        if not agree(gradients(self), gradients(Scan(self.body))):
            raise Untraceable("its gradient is not that of its operations")


class _AllRounds(torch.autograd.Function):
    """Call it as `apply(scan, *carry, *series, *fixed, *the tensors that the scan reads)`."""

    @staticmethod
    def forward(ctx: Any, scan: DifferentiableScan, *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs = [rows.clone() for rows in scan.forward_scan(*scan.arguments_in(tensors))]
        ctx.scan = scan
        ctx.n_inputs = len(tensors)
        ctx.save_for_backward(*tensors, *outputs)
        return tuple(outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        arguments = ctx.scan.arguments_in(saved)
        gradients = ctx.scan.backward(arguments, saved[ctx.n_inputs :], cotangents)
        pairs = zip(gradients, ctx.needs_input_grad[1:], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs)
