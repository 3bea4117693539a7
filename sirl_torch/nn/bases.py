"""Bases that are made of a user's functions or modules, and a polynomial basis of bounded size."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call, dtype_and_device_of, evaluating
from sirl_torch.core.bases import Basis, Polynomial, minus_offset

# A function from states (..., n) to one feature (...).
Term = Callable[[Tensor], Tensor]

_HIGHEST_SMALL_DEGREE = 5


class Functions(Basis):
    """A basis whose terms are functions from (..., n) to (...), each less its value at 0.

    Args:
        n_states: n.
        functions: A list of them, or a mapping from their names to them.

    Examples:
        >>> basis = sirl.Functions(2, {"tanh(x1)": lambda x: x[..., 0].tanh()})
    """

    offsets: Tensor

    def __init__(self, n_states: int, functions: Sequence[Term] | Mapping[str, Term]) -> None:
        if isinstance(functions, Mapping):
            names = list(functions)
            terms = list(functions.values())
        else:
            terms = list(functions)
            names = [_name_of(term, index) for index, term in enumerate(terms)]
        offsets = [
            _value_at_origin(name, term, n_states) for name, term in zip(names, terms, strict=True)
        ]
        super().__init__(n_states, list(map(minus_offset, names, offsets)))
        self.functions = terms
        self.register_buffer("offsets", torch.tensor(offsets, dtype=torch.float64))
        self.arguments = {"n_states": n_states, "functions": self.functions}

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([function(x) for function in self.functions], -1) - self.offsets


def _name_of(term: Term, index: int) -> str:
    """A function's name. One that has none, such as a lambda, is called phi1, phi2 and so on."""
    name = getattr(term, "__name__", "")
    return name if name.isidentifier() else f"phi{index + 1}"


def _value_at_origin(name: str, term: Term, n_states: int) -> float:
    """term(0), from a call that also checks that the function takes a batch."""
    # All three axes differ in size, so a function that indexes the wrong one gives a wrong shape.
    batch_shape = (n_states + 1, n_states + 2)
    origins = torch.zeros(*batch_shape, n_states, dtype=torch.float64)
    values = checked_call("functions", name, term, batch_shape, origins)
    return float(values[0, 0])


class Anchored(nn.Module):
    """h(x) - h(0), from (..., n) to (..., k), for a user's module h that takes (batch, n).

    The module runs in evaluation mode, so that the same state always gives the same output.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError("module", f"got {type(module).__name__}; give an nn.Module")
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        batch = x.reshape(-1, x.shape[-1])
        origin = torch.zeros_like(batch[:1])
        with evaluating(self.module):
            output = self.module(batch) - self.module(origin)
        return output.reshape(*x.shape[:-1], -1)

    def width(self, n_states: int) -> int:
        """The number of outputs, k. A module that fails, or gives a wrong shape, is refused."""
        # The batch is not n long, so that a module which confuses the two axes is caught.
        batch_size = n_states + 5
        batch = dtype_and_device_of(self.module).new_zeros(batch_size, n_states)
        given_shape = tuple(batch.shape)
        try:
            with torch.no_grad(), evaluating(self.module):
                shape = tuple(self.module(batch).shape)
        except Exception as error:
            raise InputError(
                "module", f"failed on shape {given_shape} ({error}); take (batch, {n_states})"
            ) from error
        if len(shape) not in (1, 2) or shape[0] != batch_size:
            raise InputError(
                "module", f"on {given_shape}: expected shape ({batch_size}, any), got {shape}"
            )
        return shape[1] if len(shape) == 2 else 1


class ModuleBasis(Basis):
    """A basis whose features are the outputs of any module, less their value at 0.

    Args:
        n_states: n.
        module: From (batch, n) to (batch, k). It runs in evaluation mode.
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
    """The polynomial basis of the highest degree, up to 5, with at most so many terms.

    It is linear if even the quadratic one has too many.
    """
    for degree in range(_HIGHEST_SMALL_DEGREE, 1, -1):
        n_terms = math.comb(n_states + degree, degree) - 1
        if n_terms <= most_terms:
            return Polynomial(n_states, degree)
    return Polynomial(n_states, 1)
