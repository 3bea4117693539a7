"""The Jacobian of a function in its weights, for each row of some data by itself."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

# This takes the parts of the weights, and one row of each tensor of the data.
RowFunction = Callable[[Sequence[Tensor], Sequence[Tensor]], Tensor]


def jacobians_by_row(
    function: RowFunction, parts: Sequence[Tensor], data: Sequence[Tensor], *, is_scalar: bool
) -> tuple[Sequence[Tensor], Tensor]:
    """The Jacobian in each part, (rows, *output, *part), and the outputs, (rows, *output).

    If the output for a row `is_scalar`, a quicker way is taken.
    """

    def output_twice(parts: Sequence[Tensor], row: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        # torch.func differentiates the first result, and hands the second through.
        output = function(parts, row)
        return output, output

    derivative = grad if is_scalar else jacrev
    try:
        return vmap(derivative(output_twice, has_aux=True), in_dims=(None, 0))(parts, data)
    except RuntimeError as error:
        if torch.is_inference_mode_enabled():
            raise
        cause = str(error).splitlines()[0]

    # Recurrent cells fail under vmap, and so does an autograd.Function with no rule for it. Any
    # other fault shows again here.
    of_rows = [_of_one_row(function, parts, row) for row in zip(*data, strict=True)]
    warnings.warn(
        f"torch.func.vmap fails on these networks ({cause}), so their gradients are taken one "
        "sample at a time, which is far slower",
        stacklevel=1,
    )
    *jacobians, outputs = (torch.stack(column) for column in zip(*of_rows, strict=True))
    return jacobians, outputs


def _of_one_row(
    function: RowFunction, parts: Sequence[Tensor], row: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """The Jacobian in each part, and then the output, by plain autograd."""
    jacobians = torch.autograd.functional.jacobian(
        lambda *parts: function(parts, row), tuple(parts), create_graph=torch.is_grad_enabled()
    )
    return *jacobians, function(parts, row)
