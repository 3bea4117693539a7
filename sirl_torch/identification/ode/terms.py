"""The terms of a fitted ODE: products of simple functions of single states, and of one input.

A term is a tuple of n + 1 numbers. The first n give each state's factor, as an index into
`FACTORS`. The last gives the input that multiplies them, counted from 1. A 0 means no factor, or
no input. With two states, (11, 0, 1) is cos(x1) u1, and (0, 0, 0) is the constant term.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.storable import Storable

Term = tuple[int, ...]

# Beyond this many times the data's range, no factor grows faster than linearly.
_SATURATION = 2.0
# A state that goes through this many revolutions is not taken for an undeclared angle.
_MOST_REVOLUTIONS = 3
# This is the slope of the smoothed sign that stands for dry friction.
_FRICTION_SHARPNESS = 10.0


class Factor(NamedTuple):
    """A function of one state, and how much it adds to the complexity of a term.

    The function takes the state x, and z, which is x over its largest size in the data.
    """

    complexity: int
    function: Callable[[Tensor, Tensor], Tensor]


def _power(exponent: int) -> Factor:
    return Factor(exponent, lambda x, z: z.clamp(-_SATURATION, _SATURATION) ** exponent)


def _harmonic(wave: Callable[[Tensor], Tensor], order: int) -> Factor:
    return Factor(order, lambda x, z: wave(order * x))


def _quadratic_drag(x: Tensor, z: Tensor) -> Tensor:
    return z * z.abs().clamp_max(_SATURATION)


def _dry_friction(x: Tensor, z: Tensor) -> Tensor:
    return (_FRICTION_SHARPNESS * z).tanh()


# Checkpoints hold indices into this list, so a new factor goes at the end.
FACTORS = [
    Factor(0, lambda x, z: torch.ones_like(z)),
    Factor(1, lambda x, z: z),
    *(_power(exponent) for exponent in range(2, 8)),
    Factor(3, _quadratic_drag),
    Factor(3, _dry_friction),
    *(_harmonic(wave, order) for order in range(1, 7) for wave in (torch.sin, torch.cos)),
]
_APERIODIC_FACTORS = range(1, 10)
_PERIODIC_FACTORS = range(10, 22)


class Library:
    """The terms that a fit may try, and how complex each one is.

    Args:
        sizes: (n,), each state's largest deviation in the data.
        angles: The indices of the states that are declared as angles.
        n_inputs: m.
    """

    def __init__(self, sizes: Tensor, angles: Sequence[int], n_inputs: int) -> None:
        self.angles = angles
        # Each place of a term holds 0, or one of its choices.
        self.choices: list[Sequence[int]] = []
        for state, size in enumerate(sizes.tolist()):
            if state in angles:
                self.choices.append(_PERIODIC_FACTORS)
            elif size < _MOST_REVOLUTIONS * math.tau:
                # The state may be an angle that the user did not declare.
                self.choices.append([*_APERIODIC_FACTORS, *_PERIODIC_FACTORS])
            else:
                self.choices.append(_APERIODIC_FACTORS)
        self.choices.append(range(1, n_inputs + 1))
        self._ranked_neighbours: dict[Term, list[tuple[int, Term]]] = {}

    def complexity(self, term: Term) -> int:
        """The sum over the term's factors, plus 1 for an input and 1 for each undeclared angle."""
        *factors, input_number = term
        complexity = 1 if input_number else 0
        for state, factor in enumerate(factors):
            complexity += FACTORS[factor].complexity
            if factor in _PERIODIC_FACTORS and state not in self.angles:
                complexity += 1
        return complexity

    def neighbours(self, term: Term) -> Iterator[Term]:
        """The term itself, and those that differ from it in one place."""
        for place, choices in enumerate(self.choices):
            for choice in (0, *choices):
                yield (*term[:place], choice, *term[place + 1 :])

    def simplest_neighbours(self, terms: Sequence[Term]) -> Iterator[Term]:
        """The neighbours of all these terms, the simplest first. Some come more than once."""
        for term in terms:
            if term not in self._ranked_neighbours:
                ranked = [(self.complexity(other), other) for other in self.neighbours(term)]
                self._ranked_neighbours[term] = sorted(ranked)
        for _, neighbour in heapq.merge(*(self._ranked_neighbours[term] for term in terms)):
            yield neighbour

    def simplest(self, most: int) -> list[Term]:
        """All terms up to the highest complexity at which they are no more than `most`.

        Those of complexity 1 are always among them.
        """
        constant_term = (0,) * len(self.choices)
        terms = self._grown({constant_term}, complexity=1)
        for complexity in itertools.count(2):
            more_terms = self._grown(terms, complexity)
            if len(more_terms) > most or more_terms == terms:
                break
            terms = more_terms
        return sorted(terms)

    def _grown(self, terms: set[Term], complexity: int) -> set[Term]:
        """The terms and their neighbours, up to this complexity."""
        neighbours = {neighbour for term in terms for neighbour in self.neighbours(term)}
        return {term for term in neighbours if self.complexity(term) <= complexity}


class _Entry(NamedTuple):
    """One entry of a term: its place in the tuple, and the factor or input that it chooses."""

    place: int
    choice: int


class SparseField(Storable):
    """A model whose dx/dt is a weighted sum of terms, `features(x, u) @ weights`.

    The terms are functions of the deviations from `centre`. Each but the constant one has its value
    at the centre subtracted. So without the constant term, the centre is an equilibrium.

    Args:
        terms: Each has n + 1 numbers, as this module's docstring describes.
        centre: (n + m,), a state and then an input.
        sizes: (n + m,), their largest deviations in the data.

    Attributes:
        weights: (terms, n). They are zero until a fit or a checkpoint sets them.
    """

    centre: Tensor
    sizes: Tensor
    weights: Tensor

    def __init__(self, terms: Sequence[Sequence[int]], centre: Tensor, sizes: Tensor) -> None:
        super().__init__()
        self.n_states = len(terms[0]) - 1
        self.register_buffer("centre", centre)
        self.register_buffer("sizes", sizes)
        self.register_buffer("weights", centre.new_zeros(len(terms), self.n_states))
        self.arguments = {"terms": [list(term) for term in terms], "centre": centre, "sizes": sizes}

        self._table_entries, self._table_rows = _factor_table(terms)
        is_not_constant = self._table_rows.any(0).to(centre)
        self._at_centre = self._term_values(centre[None])[:, 0] * is_not_constant

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt, (..., n), at states (..., n) and inputs that broadcast to (..., m)."""
        u = u.expand(*x.shape[:-1], -1)
        features = self.features(x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1]))
        return (features @ self.weights).reshape(x.shape)

    def features(self, x: Tensor, u: Tensor) -> Tensor:
        """The terms, (N, terms), less their values at the centre. x is (N, n), and u is (N, m)."""
        points = torch.cat([x, u], -1)
        return self._term_values(points).T - self._at_centre.to(x)

    def _term_values(self, points: Tensor) -> Tensor:
        """Each term, (terms, N), at N points that are a state and an input, (N, n + m)."""
        deviations = (points - self.centre).T.contiguous()
        scaled = deviations / self.sizes[:, None]
        factor_values = []
        for place, choice in self._table_entries:
            if place < self.n_states:
                factor_values.append(FACTORS[choice].function(deviations[place], scaled[place]))
            else:
                factor_values.append(scaled[self.n_states + choice - 1])
        table = torch.stack(factor_values)
        return functools.reduce(torch.mul, (table[rows] for rows in self._table_rows))


def _factor_table(terms: Sequence[Sequence[int]]) -> tuple[list[_Entry], Tensor]:
    """The layout of a table that holds each factor once, however many terms share it.

    Returns:
        What each row of the table holds, and the rows whose product is each term, (depth, terms).
        Row 0 holds ones, and fills up the terms that have fewer than `depth` factors.
    """
    entries_by_term = [
        [_Entry(place, choice) for place, choice in enumerate(term) if choice != 0]
        for term in terms
    ]
    distinct_entries = set(itertools.chain.from_iterable(entries_by_term))
    ones = _Entry(place=0, choice=0)
    table_entries = [ones, *sorted(distinct_entries)]
    row_of = {entry: row for row, entry in enumerate(table_entries)}

    depth = max(1, *(len(entries) for entries in entries_by_term))
    rows_by_term = []
    for entries in entries_by_term:
        padding = [ones] * (depth - len(entries))
        rows_by_term.append([row_of[entry] for entry in entries + padding])
    return table_entries, torch.tensor(rows_by_term).T
