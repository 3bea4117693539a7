"""The basis interface, and the bases that users write down term by term."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call

from sirl_torch._base.checks import MAX_TERMS, count, matrix
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch._base.modules import evaluating
from sirl_torch.nn.storage import Storable
from sirl_torch.problems.checker import checked_call, tensor_options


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


def _less(name: str, offset: float) -> str:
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
        names = [_less(str(t), offset) for t, offset in zip(terms, at_origin.tolist(), strict=True)]
        super().__init__(n_states, names)
        self.program = Program("terms", names, n_states)
        self.arguments = {"n_states": n_states, "terms": [str(term) for term in terms]}

    def forward(self, x: Tensor) -> Tensor:
        return self.program(x)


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
        super().__init__(n_states, list(map(_less, names, offsets)))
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
