"""The terms of a fitted ODE: products of simple functions of single states, and of one input."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from sirl_torch._base.storable import Storable

# For each state the number of its factor, and last the number of the input, from 1. 0 is none.
Term = tuple[int, ...]
_BEYOND = 2.0  # times the data's reach, past which only linear terms go on growing
_MOST_TURNS = 3  # a state with a wider range is not taken for an angle
_FRICTION = 10.0  # the sharpness of the smoothed sign, which stands for dry friction


def _power(p: int) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda x, z: z.clamp(-_BEYOND, _BEYOND) ** p


def _wave(function: Callable[[Tensor], Tensor], k: int) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda x, z: function(k * x)


# Each factor with its complexity, as a function of the state x and of z, which is x over its
# size. Checkpoints hold these numbers, so new factors go at the end.
FACTORS: list[tuple[int, Callable[[Tensor, Tensor], Tensor]]] = [
    (0, lambda x, z: torch.ones_like(z)),
    (1, lambda x, z: z),
    *((p, _power(p)) for p in range(2, 8)),
    (3, lambda x, z: z * z.abs().clamp_max(_BEYOND)),
    (3, lambda x, z: (_FRICTION * z).tanh()),
    *((k, _wave(function, k)) for k in range(1, 7) for function in (torch.sin, torch.cos)),
]
_PLAIN, _WAVES = range(1, 10), range(10, 22)


class Library:
    """Which terms may be tried. Any state of a fitting range may be an undeclared angle."""

    def __init__(self, sizes: Tensor, angles: Sequence[int], n_inputs: int) -> None:
        self.angles = angles
        self.choices = [
            [*_WAVES]
            if i in angles
            else [*_PLAIN, *(_WAVES if size < _MOST_TURNS * math.tau else ())]
            for i, size in enumerate(sizes.tolist())
        ] + [[*range(1, n_inputs + 1)]]

    def complexity(self, term: Term) -> int:
        waves = sum(k in _WAVES and i not in self.angles for i, k in enumerate(term[:-1]))
        return sum(FACTORS[k][0] for k in term[:-1]) + waves + bool(term[-1])

    def neighbours(self, term: Term) -> Iterator[Term]:
        """The terms that differ from this one in one place."""
        for i, choices in enumerate(self.choices):
            for k in (0, *choices):
                yield (*term[:i], k, *term[i + 1 :])

    def simplest(self, most: int) -> list[Term]:
        """All terms up to the highest complexity at which they are no more than `most`."""
        found = {(0,) * len(self.choices)}
        for level in itertools.count(1):
            more = {t for own in found for t in self.neighbours(own) if self.complexity(t) <= level}
            if level > 1 and (len(more) > most or more == found):
                break
            found = more
        return sorted(found)


class SparseField(Storable):
    """dx/dt as a weighted sum of terms in the deviations from `centre`, (n + m,), over `sizes`.

    Each term but the constant one is zero at the centre.
    """

    centre: Tensor
    sizes: Tensor
    weights: Tensor

    def __init__(self, terms: Sequence[Sequence[int]], centre: Tensor, sizes: Tensor) -> None:
        super().__init__()
        self.n_states = n = len(terms[0]) - 1
        self.register_buffer("centre", centre)
        self.register_buffer("sizes", sizes)
        self.register_buffer("weights", centre.new_zeros(len(terms), n))
        self.arguments = {"terms": list(map(list, terms)), "centre": centre, "sizes": sizes}
        # Each factor is computed once, in a table whose row 0 holds ones.
        parts = [[(i, k) for i, k in enumerate(term) if k] for term in terms]
        self._factors = [(0, 0), *sorted({part for own in parts for part in own})]
        rows, depth = {f: row for row, f in enumerate(self._factors)}, max(1, *map(len, parts))
        self._rows = torch.tensor(
            [[rows[p] for p in own] + [0] * (depth - len(own)) for own in parts]
        ).T
        self._at_centre = self._products(centre[None])[:, 0] * self._rows.any(0).to(centre)

    def _products(self, point: Tensor) -> Tensor:
        x = (point - self.centre).T.contiguous()
        z, n = x / self.sizes[:, None], self.n_states
        table = torch.stack(
            [z[n + k - 1] if i == n else FACTORS[k][1](x[i], z[i]) for i, k in self._factors]
        )
        return math.prod(table[rows] for rows in self._rows)  # type: ignore[return-value]

    def features(self, x: Tensor, u: Tensor) -> Tensor:
        """(N, n) and (N, m) to (N, terms)."""
        return self._products(torch.cat([x, u], -1)).T - self._at_centre.to(x)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        u = u.expand(*x.shape[:-1], -1)
        rates = self.features(x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1])) @ self.weights
        return rates.reshape(x.shape)
