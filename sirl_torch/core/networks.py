"""Critic and actor over a basis."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.checks import as_tensor, count, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import with_state_names
from sirl_torch._base.modules import AcceptsArrays, tensor_options
from sirl_torch._base.storable import Storable
from sirl_torch.core.bases import Basis


class OverBasis(Storable, AcceptsArrays):
    """phi(x) @ weights, with weights of shape (n_features, n_outputs)."""

    def __init__(self, basis: Basis, n_outputs: int, weights: Any, key: str) -> None:
        super().__init__()
        if not isinstance(basis, Basis):
            raise InputError(
                "basis", "give a Basis; wrap a module as ModuleBasis(n_states, module)"
            )
        self.basis = basis
        start = tensor_options(basis).new_zeros(basis.n_features, n_outputs)
        if weights is not None:
            given, terms = as_tensor(key, weights), len(basis.term_names)
            if given.ndim < 2 and n_outputs == 1:
                given = shaped(key, given, terms)[:, None]
            start = basis.from_terms(shaped(key, given, terms, n_outputs))
        self.weights = nn.Parameter(start.detach().clone())

    def coefficients(self) -> Tensor:
        """The weights, (n_terms, n_outputs), as coefficients of `basis.term_names`."""
        return self.basis.to_terms(self.weights.detach())

    @torch.no_grad()
    def project(self, x: Tensor, target: Tensor) -> None:
        """Set the weights to the least-squares fit of `target`, (N, n_outputs), at states x."""
        self.weights.copy_(least_squares(self.basis(x), target))

    def _sums(self, state_names: Sequence[str], digits: int) -> list[str]:
        names = [with_state_names(name, state_names) for name in self.basis.term_names]
        names = [f"({n})" if set(n) & set("+-") and not n.startswith("(") else n for n in names]
        sums = []
        for column in self.coefficients().T.tolist():
            terms = [f"{w:+.{digits}g}*{name}" for w, name in zip(column, names, strict=True) if w]
            text = " ".join(f"{term[0]} {term[1:]}" for term in terms) or "+ 0"
            sums.append(text[2:] if text[0] == "+" else "-" + text[2:])
        return sums


class Critic(OverBasis):
    """V(x) = w_c' phi_c(x): (..., n) to (...). The weights start at zero unless given.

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
        return f"V(x) = {self._sums(state_names, digits)[0]}"


class Actor(OverBasis):
    """mu(x) = w_a' phi_a(x): (..., n) to (..., m). The weights start at zero unless given.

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
        sums = self._sums(state_names, digits)
        names = input_names or [f"u{i + 1}" for i in range(len(sums))]
        return "\n".join(f"{name} = {text}" for name, text in zip(names, sums, strict=True))
