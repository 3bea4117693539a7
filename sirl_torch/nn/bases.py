"""Bases that are made of a user's functions or modules."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call, evaluating, tensor_options
from sirl_torch.core.bases import Basis, Polynomial, minus_offset


class Functions(Basis):
    """Terms as functions from (..., n) to (...), in a list or by name; less their value at 0.

    Args:
        n_states: n.
        functions: A list, or a mapping from names.

    Examples:
        >>> basis = sirl.Functions(2, {"tanh(x1)": lambda x: x[..., 0].tanh()})
    """

    offsets: Tensor

    def __init__(
        self,
        n_states: int,
        functions: Sequence[Callable[[Tensor], Tensor]] | Mapping[str, Callable[[Tensor], Tensor]],
    ) -> None:
        if isinstance(functions, Mapping):
            names, self.functions = list(functions), list(functions.values())
        else:
            self.functions = list(functions)
            own = [getattr(function, "__name__", "") for function in functions]
            names = [name if name.isidentifier() else f"phi{i + 1}" for i, name in enumerate(own)]
        origin = torch.zeros(n_states + 1, n_states + 2, n_states, dtype=torch.float64)
        offsets = [
            float(checked_call("functions", name, function, origin.shape[:-1], origin)[0, 0])
            for name, function in zip(names, self.functions, strict=True)
        ]
        super().__init__(n_states, list(map(minus_offset, names, offsets)))
        self.register_buffer("offsets", origin.new_tensor(offsets))
        self.arguments = {"n_states": n_states, "functions": self.functions}

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([function(x) for function in self.functions], -1) - self.offsets


class Anchored(nn.Module):
    """A user's module as a deterministic map from (..., n) to (..., k) that is zero at 0."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError("module", f"got {type(module).__name__}; give an nn.Module")
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        with evaluating(self.module):
            output = self.module(rows) - self.module(torch.zeros_like(rows[:1]))
        return output.reshape(*x.shape[:-1], -1)

    def width(self, n_states: int) -> int:
        """The number of outputs, once their shape is checked."""
        rows = tensor_options(self.module).new_zeros(n_states + 5, n_states)
        try:
            with torch.no_grad(), evaluating(self.module):
                shape = tuple(self.module(rows).shape)
        except Exception as error:
            raise InputError(
                "module", f"failed on shape {tuple(rows.shape)} ({error}); take (batch, {n_states})"
            ) from error
        if shape[:1] != (len(rows),) or len(shape) > 2:
            raise InputError(
                "module", f"on {tuple(rows.shape)}: expected shape ({len(rows)}, any), got {shape}"
            )
        return math.prod(shape[1:])


class ModuleBasis(Basis):
    """Any module from (batch, n) to (batch, k) as features, less their value at 0.

    Args:
        n_states: n.
        module: It runs in evaluation mode.
        trainable: Whether learning also tunes its own parameters.

    Examples:
        >>> layers = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh())
        >>> sirl.ModuleBasis(2, layers).n_features
        8
    """

    def __init__(self, n_states: int, module: nn.Module, *, trainable: bool = False) -> None:
        anchored = Anchored(module)
        names = [f"phi{i + 1}" for i in range(anchored.width(n_states))]
        super().__init__(n_states, names, trainable=trainable)
        self.features = anchored
        self.arguments = {"n_states": n_states, "module": module, "trainable": trainable}

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x)


def small_polynomial(n_states: int, most_terms: int) -> Polynomial:
    """The polynomial basis of the highest degree, up to 5, with at most so many terms."""
    fitting = [d for d in range(2, 6) if math.comb(n_states + d, d) - 1 <= most_terms]
    return Polynomial(n_states, max(fitting, default=1))
