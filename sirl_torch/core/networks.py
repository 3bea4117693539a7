"""The paper's networks: the critic (28) and the actor (29), each a weighted sum over a basis.

Any other `nn.Module` with the same shapes may take their place, if it is zero at the origin.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.checks import as_tensor, count, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import bracketed, with_state_names
from sirl_torch._base.modules import AcceptsArrays, dtype_and_device_of
from sirl_torch._base.storable import Storable
from sirl_torch.core.bases import Basis


class OverBasis(Storable, AcceptsArrays):
    """A network phi(x) @ weights, with weights of shape (n_features, n_outputs).

    `coefficients` are its first weights, in the basis's `term_names`. Errors in them name `key`.
    """

    def __init__(self, basis: Basis, n_outputs: int, coefficients: Any, key: str) -> None:
        super().__init__()
        if not isinstance(basis, Basis):
            raise InputError(
                "basis", "give a Basis; wrap a module as ModuleBasis(n_states, module)"
            )
        self.basis = basis
        if coefficients is None:
            weights = dtype_and_device_of(basis).new_zeros(basis.n_features, n_outputs)
        else:
            given = as_tensor(key, coefficients)
            n_terms = len(basis.term_names)
            if given.ndim < 2 and n_outputs == 1:
                given = shaped(key, given, n_terms)[:, None]
            weights = basis.from_terms(shaped(key, given, n_terms, n_outputs))
        self.weights = nn.Parameter(weights.detach().clone())

    def coefficients(self) -> Tensor:
        """The weights, (n_terms, n_outputs), as coefficients of `basis.term_names`."""
        return self.basis.to_terms(self.weights.detach())

    @torch.no_grad()
    def project(self, x: Tensor, target: Tensor) -> None:
        """Set the weights to the least-squares fit of `target`, (rows, n_outputs), at states x."""
        self.weights.copy_(least_squares(self.basis(x), target))

    def _formulas(self, state_names: Sequence[str], digits: int) -> list[str]:
        """Each output as text."""
        terms = [with_state_names(name, state_names) for name in self.basis.term_names]
        terms = [bracketed(term, "+-") for term in terms]
        return [_weighted_sum(column, terms, digits) for column in self.coefficients().T.tolist()]


class Critic(OverBasis):
    """The critic V(x) = w_c' phi_c(x), from (..., n) to (...).

    Args:
        basis: The features.
        weights: (terms,), the first coefficients; zero by default.

    Examples:
        >>> critic = sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=[1, 0, 2])
        >>> float(critic([1, 1]))
        3.0
    """

    def __init__(self, basis: Basis, *, weights: Any = None) -> None:
        super().__init__(basis, 1, weights, "critic_weights")
        self.arguments = {"basis": basis}

    def forward(self, x: Tensor) -> Tensor:
        return (self.basis(x) @ self.weights).squeeze(-1)

    def formula(self, *, state_names: Sequence[str] = (), digits: int = 5) -> str:
        """The value as text."""
        (text,) = self._formulas(state_names, digits)
        return f"V(x) = {text}"


class Actor(OverBasis):
    """The actor mu(x) = w_a' phi_a(x), from (..., n) to (..., m).

    Args:
        basis: The features.
        n_inputs: m.
        weights: (terms, m), the first coefficients; zero by default.

    Examples:
        >>> sirl.Actor(sirl.Polynomial(2, 1), weights=[-1, -2]).formula()
        'u1 = -1*x1 - 2*x2'
    """

    def __init__(self, basis: Basis, n_inputs: int = 1, *, weights: Any = None) -> None:
        super().__init__(basis, count("n_inputs", n_inputs), weights, "actor_weights")
        self.arguments = {"basis": basis, "n_inputs": n_inputs}

    def forward(self, x: Tensor) -> Tensor:
        return torch.matmul(self.basis(x), self.weights)

    def formula(
        self, *, state_names: Sequence[str] = (), input_names: Sequence[str] = (), digits: int = 5
    ) -> str:
        """The policy as text, with a line for each input."""
        texts = self._formulas(state_names, digits)
        names = input_names or [f"u{i + 1}" for i in range(len(texts))]
        return "\n".join(f"{name} = {text}" for name, text in zip(names, texts, strict=True))


def _weighted_sum(weights: Sequence[float], terms: Sequence[str], digits: int) -> str:
    """Text such as "-1*x1 + 2*x2", without the terms whose weight is zero."""
    text = ""
    for weight, term in zip(weights, terms, strict=True):
        if weight == 0:
            continue
        if text:
            text += " - " if weight < 0 else " + "
        elif weight < 0:
            text = "-"
        text += f"{abs(weight):.{digits}g}*{term}"
    return text or "0"
