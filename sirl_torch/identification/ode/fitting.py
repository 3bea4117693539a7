"""The numerical work of the built-in identifiers, which are in `identifier.py`.

`SparseRegression` chooses the terms of a model. `AtRest` holds a module of the user's at an
equilibrium.
"""

import itertools
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor, nn

from sirl_torch._base.storable import Storable
from sirl_torch.identification.ode.collocation import Field, Steps, Whitening
from sirl_torch.identification.ode.stepwise import Stepwise
from sirl_torch.identification.ode.terms import Library, SparseField, Term


def member_masks(steps: Steps, folds: int) -> list[Tensor]:
    """For each member of an ensemble, (N, 1): 1 for the steps that it is fitted to, and else 0."""
    masks = [torch.ones_like(steps.seconds)]
    for number in range(folds):
        outside_fold = ~steps.fold(number, folds)
        masks.append(outside_fold.to(steps.seconds)[:, None])
    return masks


class SparseSettings(Protocol):
    """The tuned numbers of the search for terms. `SparseTerms` has them, and says what each is."""

    folds: int
    negligible_error: float
    simplest_terms: int
    most_candidates: int
    most_terms: int
    steps_per_term: int
    penalty: float
    penalty_per_complexity: float
    prior_deviation: float
    runners_up: int


class SparseRegression:
    """The search for the terms of each state's equation, which goes on from pass to pass.

    Once the midpoints of the steps are fixed, the collocation equations are linear in the terms'
    weights. So each pass takes the midpoints and the noise from the model of the pass before, and
    is then a stepwise regression for each state.
    """

    def __init__(
        self,
        settings: SparseSettings,
        steps: Steps,
        centre: Tensor,
        angles: tuple[int, ...],
        at_rest: bool,
    ) -> None:
        self.settings = settings
        self.steps = steps
        self.centre = centre
        self.at_rest = at_rest
        self.n_states = steps.before.shape[1]
        self.rates = steps.rates
        self.usual_rates: list[float] = steps.usual_rate.tolist()
        self.member_masks = member_masks(steps, settings.folds)

        deviations = torch.cat([steps.before, steps.inputs], -1) - centre
        largest_deviations = deviations.abs().amax(0)
        self.sizes = torch.where(largest_deviations > 0, largest_deviations, 1.0)

        self.library = Library(self.sizes[: self.n_states], angles, len(centre) - self.n_states)
        self.candidates_per_state = settings.most_candidates // self.n_states
        n_simplest = min(settings.simplest_terms, self.candidates_per_state // 2)
        self.simplest_terms = self.library.simplest(n_simplest)
        self.most_terms = min(settings.most_terms, 2 + steps.size // settings.steps_per_term)
        self.chosen_terms: list[list[Term]] = [[] for _ in range(self.n_states)]

    def refit(self, previous_model: Field | None) -> list[SparseField]:
        """One pass: choose each state's terms anew, and give the ensemble that has them."""
        midpoints = self.steps.midpoints(previous_model)
        residuals = self.rates if previous_model is None else self.steps.residuals(previous_model)
        equations = [
            self._fit_state(state, midpoints, residuals[:, state]) for state in range(self.n_states)
        ]
        return self._ensemble(equations)

    def _fit_state(self, state: int, midpoints: Tensor, residuals: Tensor) -> dict[Term, Tensor]:
        """The terms of one state's equation, each with its weight in every member, (1 + folds,)."""
        settings = self.settings
        candidates = self._candidates(state)
        negligible_error = settings.negligible_error * self.usual_rates[state]
        whiten = Whitening.of(self.steps, residuals, negligible_error)
        features = SparseField(candidates, self.centre, self.sizes).features
        columns = whiten(self.steps.mean(features, midpoints))
        target = whiten(self.rates[:, [state]])

        complexities = columns.new_tensor([self.library.complexity(term) for term in candidates])
        ridge = (settings.prior_deviation * self.usual_rates[state]) ** -2
        search = Stepwise(
            columns,
            target[:, 0],
            penalties=settings.penalty + settings.penalty_per_complexity * complexities,
            ridge=ridge,
            floor=float(negligible_error * whiten.weights.max()) ** 2,
        )
        chosen_before = [candidates.index(term) for term in self.chosen_terms[state]]
        chosen = search.select(chosen_before, self.most_terms)
        self.chosen_terms[state] = [candidates[column] for column in chosen]

        n_runners_up = min(settings.runners_up, len(candidates))
        improvements, next_best = search.improvements(chosen).topk(n_runners_up)
        with_runners_up = chosen + next_best[improvements.isfinite()].tolist()

        weights = columns.new_zeros(len(candidates), len(self.member_masks))
        for member, mask in enumerate(self.member_masks):
            used = chosen if member == 0 else with_runners_up
            weights[used, member] = _ridge_regression(mask * columns[:, used], target, ridge)
        return {candidates[column]: weights[column] for column in with_runners_up}

    def _candidates(self, state: int) -> list[Term]:
        """The simplest terms, and the neighbours of those that this state's equation has.

        The neighbours of a dense equation grow with the square of the number of states. So only
        the simplest of them are tried, where there are too many.
        """
        chosen = self.chosen_terms[state]
        candidates = {*self.simplest_terms, *chosen}
        for neighbour in self.library.simplest_neighbours(chosen):
            if len(candidates) >= self.candidates_per_state:
                break
            candidates.add(neighbour)
        if self.at_rest:
            constant_term = (0,) * (self.n_states + 1)
            candidates.discard(constant_term)
        return sorted(candidates)

    def _ensemble(self, equations: Sequence[dict[Term, Tensor]]) -> list[SparseField]:
        """The members, from what `_fit_state` gave for each state."""
        # A field needs a term even if none was chosen, so an arbitrary one is always listed.
        terms = list(dict.fromkeys(itertools.chain([self.simplest_terms[-1]], *equations)))
        weights = self.rates.new_zeros(len(self.member_masks), len(terms), self.n_states)
        for state, equation in enumerate(equations):
            for term, member_weights in equation.items():
                weights[:, terms.index(term), state] = member_weights
        return [self._member(terms, member_weights) for member_weights in weights]

    def _member(self, terms: list[Term], weights: Tensor) -> SparseField:
        """The field with these weights, (terms, n), less the terms that no state uses."""
        used = weights.any(1).nonzero()[:, 0].tolist()
        if not used:
            used = list(range(len(terms)))
        field = SparseField([terms[row] for row in used], self.centre, self.sizes)
        field.weights.copy_(weights[used])
        return field


def _ridge_regression(regressor: Tensor, target: Tensor, ridge: float) -> Tensor:
    """The weights w, (p,), that minimise |regressor w - target|^2 + ridge |w|^2.

    The regressor is (N, p), and the target (N, 1).
    """
    identity = torch.eye(regressor.shape[1]).to(regressor)
    gram = regressor.T @ regressor + ridge * identity
    return torch.linalg.solve(gram, regressor.T @ target)[:, 0]


class AtRest(Storable):
    """A module of the user's, less its dx/dt at `centre`, which makes that an equilibrium.

    Args:
        module: From states (N, n) and inputs (N, m) to dx/dt, (N, n).
        centre: (n + m,), the set point and then the trim.
    """

    centre: Tensor

    def __init__(self, module: nn.Module, centre: Tensor) -> None:
        super().__init__()
        self.module = module
        self.register_buffer("centre", centre)
        self.arguments = {"module": module, "centre": centre}

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt, (..., n), at states (..., n) and inputs that broadcast to (..., m)."""
        u = u.expand(*x.shape[:-1], -1)
        points = torch.cat([x, u], -1).reshape(-1, len(self.centre))
        # The centre goes along as the last row, so that the module is called only once.
        points = torch.cat([points, self.centre[None]])
        states, inputs = points.tensor_split([x.shape[-1]], -1)
        rates = self.module(states, inputs)
        return (rates[:-1] - rates[-1]).reshape(x.shape)
