"""The basis interface, and the bases that users write down term by term."""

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


class Basis(Storable):
    """Features phi: (..., n_states) to (..., n_features), with phi(0) = 0 and a name for each.

    Its own parameters are tuned, and get gradients, only if it is `trainable`. `unroll` alone also
    differentiates a frozen one, so that a basis can be trained for how well learning goes on it.

    Args:
        n_states: n.
        names: One for each feature.
        trainable: Whether learning also tunes its own parameters.

    Examples:
        >>> class States(sirl.Basis):
        ...     def forward(self, x):
        ...         return x
        >>> basis = States(2, ["x1", "x2"])
    """

    in_unroll = False

    def __init__(self, n_states: int, names: Sequence[str], *, trainable: bool = False) -> None:
        super().__init__()
        self.n_states, self.names = count("n_states", n_states), [str(name) for name in names]
        self.n_features = count("basis terms", len(names), most=MAX_TERMS)
        self.trainable = trainable

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if torch.is_grad_enabled() and not (self.trainable or self.in_unroll):
            frozen = {name: p.detach() for name, p in own_parameters(self) if p.requires_grad}
            if frozen:
                return functional_call(self, frozen, arguments, options)
        return super().__call__(*arguments, **options)

    def freeze(self, frozen: bool = True) -> Self:
        for module in self.modules():
            if isinstance(module, Basis):
                module.trainable = not frozen
                if "trainable" in getattr(module, "arguments", {}):
                    module.arguments["trainable"] = not frozen
        return self

    def to_terms(self, weights: Tensor) -> Tensor:
        """Weights (..., n_features, k) as coefficients of the terms in `term_names`."""
        return weights

    def from_terms(self, coefficients: Tensor) -> Tensor:
        return coefficients

    @property
    def term_names(self) -> list[str]:
        return self.names


def own_parameters(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """All but those of the bases inside it."""
    yield from ((prefix + name, p) for name, p in module._parameters.items() if p is not None)
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, Basis):
            yield from own_parameters(child, f"{prefix}{name}.")


def monomials(n_states: int, degree: int, min_degree: int) -> list[list[int]]:
    """The exponents of all monomials from `min_degree` to `degree`."""
    n = count("n_states", n_states)
    low = count("min_degree", min_degree)
    high = count("degree", degree, least=low, most=100)
    terms = math.comb(n + high, n) - math.comb(n + low - 1, n)
    if terms > MAX_TERMS:
        raise InputError(
            "degree", f"gives {terms:,} terms, past the limit of {MAX_TERMS:,}; lower the degree"
        )
    return [
        [factors.count(i) for i in range(n)]
        for order in range(low, high + 1)
        for factors in itertools.combinations_with_replacement(range(n), order)
    ]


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
        table = matrix("exponents", exponents, None, n_states)
        orders = table.sum(-1)
        if ((table < 0) | (table != table.round())).any() or orders.min() < 1 or orders.max() > 100:
            raise InputError("exponents", "give rows of whole numbers that sum to 1 up to 100")
        self.exponents: list[list[int]] = table.long().tolist()
        super().__init__(n_states, [_monomial_name(row) for row in self.exponents])
        self.arguments = {"n_states": n_states, "exponents": self.exponents}
        # Products of gathered states, unlike powers, have exact derivatives at the origin.
        # Index n_states is a column of ones that pads the terms of lower degree.
        rows = [[i for i, power in enumerate(row) for _ in range(power)] for row in self.exponents]
        padded = [row + [n_states] * (int(orders.max()) - len(row)) for row in rows]
        self.register_buffer("factors", torch.tensor(padded).T.flatten(), persistent=False)
        self._degree, self._needs_ones = len(padded[0]), padded != rows
        self._is_identity = rows == [[i] for i in range(n_states)]

    def forward(self, x: Tensor) -> Tensor:
        if self._is_identity:
            return x
        if self._needs_ones:
            x = torch.cat([x, torch.ones_like(x[..., :1])], -1)
        factors = self.factors.expand(*x.shape[:-1], -1)
        if self._degree > 6:  # one factor at a time, to bound the memory
            parts = (x.gather(-1, part) for part in factors.chunk(self._degree, -1))
            return functools.reduce(torch.mul, parts)
        gathered = x.gather(-1, factors)
        return functools.reduce(torch.mul, gathered.chunk(self._degree, -1))


def _monomial_name(row: Sequence[int]) -> str:
    return "*".join(f"x{i + 1}" + (f"^{p}" if p > 1 else "") for i, p in enumerate(row) if p)


def minus_offset(name: str, offset: float) -> str:
    return f"({name} {'-' if offset > 0 else '+'} {abs(offset):.17g})" if offset else name


class Formulas(Basis):
    """Terms as text in x1..xn, such as "x2*cos(2*x1)". A term's value at 0 is subtracted.

    Args:
        n_states: n.
        terms: One formula for each feature.

    Examples:
        >>> basis = sirl.Formulas(2, ["x2", "x2*cos(2*x1)"])
    """

    def __init__(self, n_states: int, terms: Sequence[str]) -> None:
        at_origin = Program("terms", terms, n_states)(torch.zeros(n_states, dtype=torch.float64))
        if not at_origin.isfinite().all():
            raise InputError("terms", "a term is not finite at the origin; remove it")
        names = [
            minus_offset(str(t), offset)
            for t, offset in zip(terms, at_origin.tolist(), strict=True)
        ]
        super().__init__(n_states, names)
        self.program = Program("terms", names, n_states)
        self.arguments = {"n_states": n_states, "terms": [str(term) for term in terms]}

    def forward(self, x: Tensor) -> Tensor:
        return self.program(x)
