"""Bases: the activation functions phi_c and phi_a of equations (21) and (23)."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call

from sirl_torch._base.checks import MAX_TERMS, count, matrix
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch._base.storable import Storable

_HIGHEST_DEGREE = 100
# Above this degree, a polynomial multiplies in one factor at a time, to bound its memory.
_HIGHEST_DEGREE_AT_ONCE = 6


class Basis(Storable):
    """Features phi, from (..., n_states) to (..., n_features), with phi(0) = 0 and a name for each.

    A basis may have parameters, such as the centres of radial functions. They are tuned, and get
    gradients, only if it is `trainable`. The exception is `sirl_torch.unroll`, which takes
    gradients through a whole run of online learning. It also differentiates a frozen basis, so that
    the basis can be trained for how well learning goes on it.

    Args:
        n_states: n.
        names: One for each feature.
        trainable: Whether learning also tunes its parameters.

    Examples:
        >>> class States(sirl.Basis):
        ...     def forward(self, x):
        ...         return x
        >>> basis = States(2, ["x1", "x2"])
    """

    # `unroll` sets this on its copies, so that gradients reach a frozen basis too.
    in_unroll = False

    def __init__(self, n_states: int, names: Sequence[str], *, trainable: bool = False) -> None:
        super().__init__()
        self.n_states = count("n_states", n_states)
        self.names = [str(name) for name in names]
        self.n_features = count("basis terms", len(names), most=MAX_TERMS)
        self.trainable = trainable

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """The features. A frozen basis computes them with its parameters detached."""
        is_frozen = not (self.trainable or self.in_unroll)
        if is_frozen and torch.is_grad_enabled():
            detached = {
                name: parameter.detach()
                for name, parameter in _parameters_outside_bases(self)
                if parameter.requires_grad
            }
            if detached:
                return functional_call(self, detached, arguments, options)
        return super().__call__(*arguments, **options)

    def freeze(self, frozen: bool = True) -> Self:
        """Keep learning from changing this basis, and any basis inside it."""
        for module in self.modules():
            if not isinstance(module, Basis):
                continue
            module.trainable = not frozen
            # A checkpoint rebuilds the basis from its arguments, so they must say the same.
            if "trainable" in getattr(module, "arguments", {}):
                module.arguments["trainable"] = not frozen
        return self

    @property
    def term_names(self) -> list[str]:
        """The terms in which weights are shown to the user.

        They are the features themselves, unless a subclass mixes simpler terms, as whitening does.
        """
        return self.names

    def to_terms(self, weights: Tensor) -> Tensor:
        """Weights of the features, (..., n_features, k), as coefficients of `term_names`."""
        return weights

    def from_terms(self, coefficients: Tensor) -> Tensor:
        """The inverse of `to_terms`."""
        return coefficients


class Polynomial(Basis):
    """All monomials from `min_degree` to `degree`, or those with the given rows of `exponents`.

    Args:
        n_states: n.
        degree: The highest total degree.
        min_degree: The lowest.
        exponents: (terms, n), in place of the degrees.

    Examples:
        >>> sirl.Polynomial(2, 2, min_degree=2).term_names
        ['x1^2', 'x1*x2', 'x2^2']
    """

    factors: Tensor

    def __init__(
        self,
        n_states: int,
        degree: int | None = None,
        *,
        min_degree: int = 1,
        exponents: Any = None,
    ) -> None:
        if (degree is None) == (exponents is None):
            raise InputError("degree", "give either a degree or exponents")
        if degree is not None:
            exponents = monomials(n_states, degree, min_degree)
        self.exponents = _checked_exponents(exponents, n_states)
        super().__init__(n_states, [_monomial_name(row) for row in self.exponents])
        self.arguments = {"n_states": n_states, "exponents": self.exponents}

        # A monomial is computed as a product of states, such as x1 * x1 * x2, because a power has
        # no exact derivatives at the origin. Each one is therefore kept as a list of state indices.
        indices = [_factor_indices(row) for row in self.exponents]
        self._degree = max(map(len, indices))
        self._is_identity = indices == [[i] for i in range(n_states)]

        # A monomial of lower degree is padded with the index n_states, which stands for a 1.
        padded = [row + [n_states] * (self._degree - len(row)) for row in indices]
        self._needs_ones = padded != indices
        self.register_buffer("factors", torch.tensor(padded).T.flatten(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        if self._is_identity:
            return x
        if self._needs_ones:
            x = torch.cat([x, torch.ones_like(x[..., :1])], -1)
        # The indices are the first factor of every monomial, then the second of every one, etc.
        indices = self.factors.expand(*x.shape[:-1], -1)
        if self._degree > _HIGHEST_DEGREE_AT_ONCE:
            factors = (x.gather(-1, part) for part in indices.chunk(self._degree, -1))
            return functools.reduce(torch.mul, factors)
        return functools.reduce(torch.mul, x.gather(-1, indices).chunk(self._degree, -1))


class Formulas(Basis):
    """Terms as text in x1..xn, such as "x2*cos(2*x1)". A term's value at 0 is subtracted.

    Args:
        n_states: n.
        terms: One formula for each feature.

    Examples:
        >>> basis = sirl.Formulas(2, ["x2", "x2*cos(2*x1)"])
    """

    def __init__(self, n_states: int, terms: Sequence[str]) -> None:
        as_given = Program("terms", terms, n_states)
        at_origin = as_given(torch.zeros(n_states, dtype=torch.float64))
        if not at_origin.isfinite().all():
            raise InputError("terms", "a term is not finite at the origin; remove it")
        texts = [str(term) for term in terms]
        names = list(map(minus_offset, texts, at_origin.tolist()))
        super().__init__(n_states, names)
        self.program = Program("terms", names, n_states)
        self.arguments = {"n_states": n_states, "terms": texts}

    def forward(self, x: Tensor) -> Tensor:
        return self.program(x)


def monomials(n_states: int, degree: int, min_degree: int) -> list[list[int]]:
    """The exponents of all monomials from `min_degree` to `degree`, a row for each."""
    n = count("n_states", n_states)
    lowest = count("min_degree", min_degree)
    highest = count("degree", degree, least=lowest, most=_HIGHEST_DEGREE)
    n_terms = math.comb(n + highest, n) - math.comb(n + lowest - 1, n)
    if n_terms > MAX_TERMS:
        raise InputError(
            "degree", f"gives {n_terms:,} terms, past the limit of {MAX_TERMS:,}; lower the degree"
        )
    exponents = []
    for total_degree in range(lowest, highest + 1):
        for factors in itertools.combinations_with_replacement(range(n), total_degree):
            exponents.append([factors.count(i) for i in range(n)])
    return exponents


def minus_offset(formula: str, offset: float) -> str:
    """The text of a formula less a constant."""
    if offset == 0:
        return formula
    sign = "-" if offset > 0 else "+"
    return f"({formula} {sign} {abs(offset):.17g})"


def _checked_exponents(exponents: Any, n_states: int) -> list[list[int]]:
    table = matrix("exponents", exponents, None, n_states)
    degrees = table.sum(-1)
    are_whole = bool((table >= 0).all() and (table == table.round()).all())
    if not are_whole or degrees.min() < 1 or degrees.max() > _HIGHEST_DEGREE:
        raise InputError("exponents", "give rows of whole numbers that sum to 1 up to 100")
    return table.long().tolist()


def _factor_indices(exponents: Sequence[int]) -> list[int]:
    """[2, 1] stands for x1 * x1 * x2, and gives [0, 0, 1]."""
    return [i for i, power in enumerate(exponents) for _ in range(power)]


def _monomial_name(exponents: Sequence[int]) -> str:
    factors = []
    for number, power in enumerate(exponents, start=1):
        if power == 1:
            factors.append(f"x{number}")
        elif power > 1:
            factors.append(f"x{number}^{power}")
    return "*".join(factors)


def _parameters_outside_bases(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """A module's parameters by name, without those of the bases inside it."""
    for name, parameter in module._parameters.items():
        if parameter is not None:
            yield prefix + name, parameter
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, Basis):
            yield from _parameters_outside_bases(child, f"{prefix}{name}.")
