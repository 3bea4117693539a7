"""Fitting an ODE to measured steps: as a sum of a few terms, or as a module of the user's.

Each fit gives an ensemble of 1 + FOLDS models. The first member is fitted to all steps. Each other
one is fitted to all but one fold, so that their spread shows the uncertainty.
"""

import copy
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.errors import InputError
from sirl_torch._base.storable import Storable
from sirl_torch.identification.ode.collocation import Field, Steps, Whitening
from sirl_torch.identification.ode.stepwise import Stepwise
from sirl_torch.identification.ode.terms import Library, SparseField, Term

FOLDS = 4
# Data are thinned to this many steps, which bounds the work of a fit.
MOST_STEPS = 4000

# A fit is repeated this often. Each pass measures the noise anew, from the last one's residuals.
_PASSES = 5
# An error below this share of a state's usual dx/dt makes no difference to a controller.
_NEGLIGIBLE_ERROR = 1e-3

# Every pass tries up to this many of the simplest terms, and the neighbours of those chosen so far.
_SIMPLEST_TERMS = 500
# A state's equation has at most this many terms, and needs this many steps for each beyond two.
_MOST_TERMS = 40
_STEPS_PER_TERM = 8
# A term must lower -2 log(likelihood) by the first number, and by the second for each unit of its
# complexity. The best of a thousand useless terms lowers it by about 14.
_PENALTY = 4.0
_PENALTY_PER_COMPLEXITY = 4.0
# The prior on a term's weight has a standard deviation of this many times the usual dx/dt.
_PRIOR_DEVIATION = 5.0
# All members but the first also get this many terms that were nearly chosen, so that the ensemble
# shows the uncertainty in the choice of terms.
_RUNNERS_UP = 4

# L-BFGS takes at most this many iterations in each pass on a module of the user's.
_LBFGS_ITERATIONS = 100


def _member_masks(steps: Steps) -> list[Tensor]:
    """For each member of an ensemble, (N, 1): 1 for the steps that it is fitted to, and else 0."""
    masks = [torch.ones_like(steps.seconds)]
    for number in range(FOLDS):
        outside_fold = ~steps.fold(number, FOLDS)
        masks.append(outside_fold.to(steps.seconds)[:, None])
    return masks


def sparse_ensemble(
    steps: Steps, centre: Tensor, angles: tuple[int, ...], *, at_rest: bool = True
) -> list[nn.Module]:
    """An ensemble of `SparseField`s, with the few terms that the steps call for.

    Args:
        steps: The data.
        centre: (n + m,), the set point and then the trim. The members get its dtype and device.
        angles: The indices of the states that are angles.
        at_rest: Whether dx/dt is known to be zero at the centre.
    """
    # Single precision cannot tell the terms apart.
    regression = _SparseRegression(_in_double_precision(steps), centre.double(), angles, at_rest)
    ensemble = regression.refit(previous_model=None)
    for _ in range(_PASSES - 1):
        ensemble = regression.refit(previous_model=ensemble[0])
    return [member.to(centre) for member in ensemble]


def _in_double_precision(steps: Steps) -> Steps:
    return Steps(*(column.double() if column.is_floating_point() else column for column in steps))


class _SparseRegression:
    """The search for the terms of each state's equation, which goes on from pass to pass.

    Once the midpoints of the steps are fixed, the collocation equations are linear in the terms'
    weights. So each pass takes the midpoints and the noise from the model of the pass before, and
    is then a stepwise regression for each state.
    """

    def __init__(
        self, steps: Steps, centre: Tensor, angles: tuple[int, ...], at_rest: bool
    ) -> None:
        self.steps = steps
        self.centre = centre
        self.at_rest = at_rest
        self.n_states = steps.before.shape[1]
        self.rates = steps.rates
        self.usual_rates: list[float] = steps.usual_rate.tolist()
        self.member_masks = _member_masks(steps)

        deviations = torch.cat([steps.before, steps.inputs], -1) - centre
        largest_deviations = deviations.abs().amax(0)
        self.sizes = torch.where(largest_deviations > 0, largest_deviations, 1.0)

        self.library = Library(self.sizes[: self.n_states], angles, len(centre) - self.n_states)
        self.simplest_terms = self.library.simplest(_SIMPLEST_TERMS)
        self.most_terms = min(_MOST_TERMS, 2 + steps.size // _STEPS_PER_TERM)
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
        """The terms of one state's equation, each with its weight in every member, (1 + FOLDS,)."""
        candidates = self._candidates(state)
        negligible_error = _NEGLIGIBLE_ERROR * self.usual_rates[state]
        whiten = Whitening.of(self.steps, residuals, negligible_error)
        features = SparseField(candidates, self.centre, self.sizes).features
        columns = whiten(self.steps.mean(features, midpoints))
        target = whiten(self.rates[:, [state]])

        complexities = columns.new_tensor([self.library.complexity(term) for term in candidates])
        ridge = (_PRIOR_DEVIATION * self.usual_rates[state]) ** -2
        search = Stepwise(
            columns,
            target[:, 0],
            penalties=_PENALTY + _PENALTY_PER_COMPLEXITY * complexities,
            ridge=ridge,
            floor=float(negligible_error * whiten.weights.max()) ** 2,
        )
        chosen_before = [candidates.index(term) for term in self.chosen_terms[state]]
        chosen = search.select(chosen_before, self.most_terms)
        self.chosen_terms[state] = [candidates[column] for column in chosen]

        n_runners_up = min(_RUNNERS_UP, len(candidates))
        improvements, next_best = search.improvements(chosen).topk(n_runners_up)
        with_runners_up = chosen + next_best[improvements.isfinite()].tolist()

        weights = columns.new_zeros(len(candidates), 1 + FOLDS)
        for member, mask in enumerate(self.member_masks):
            used = chosen if member == 0 else with_runners_up
            weights[used, member] = _ridge_regression(mask * columns[:, used], target, ridge)
        return {candidates[column]: weights[column] for column in with_runners_up}

    def _candidates(self, state: int) -> list[Term]:
        """The simplest terms, and the neighbours of those that this state's equation has."""
        candidates = set(self.simplest_terms)
        for term in self.chosen_terms[state]:
            candidates.update(self.library.neighbours(term))
        if self.at_rest:
            constant_term = (0,) * (self.n_states + 1)
            candidates.discard(constant_term)
        return sorted(candidates)

    def _ensemble(self, equations: Sequence[dict[Term, Tensor]]) -> list[SparseField]:
        """The members, from what `_fit_state` gave for each state."""
        # A field needs a term even if none was chosen, so an arbitrary one is always listed.
        terms = list(dict.fromkeys(itertools.chain([self.simplest_terms[-1]], *equations)))
        weights = self.rates.new_zeros(1 + FOLDS, len(terms), self.n_states)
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


def resting_input(steps: Steps, angles: tuple[int, ...]) -> Tensor:
    """The input, (m,), under which a model of the steps moves least at the origin."""
    n_states = steps.before.shape[1]
    n_inputs = steps.inputs.shape[1]
    origin = steps.before.new_zeros(n_states + n_inputs)
    model = sparse_ensemble(steps.thinned(MOST_STEPS), origin, angles, at_rest=False)[0]

    # The model is f(x) + g(x) u. So no input gives f(0), and each unit input a column of g(0).
    no_input = origin.new_zeros(1, n_inputs)
    unit_inputs = torch.eye(n_inputs).to(origin)
    rates = model(origin.new_zeros(1 + n_inputs, n_states), torch.cat([no_input, unit_inputs]))
    rates = rates / steps.usual_rate
    drift = rates[0]
    input_gain = (rates[1:] - drift).T
    return least_squares(input_gain, -drift).nan_to_num()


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


def module_ensemble(steps: Steps, centre: Tensor, module: nn.Module) -> list[nn.Module]:
    """An ensemble of copies of the user's module, with their parameters fitted to the steps.

    Each is at rest at `centre`, (n + m,), which is the set point and then the trim.
    """
    all_steps, *fold_masks = _member_masks(steps)
    model = AtRest(copy.deepcopy(module).to(centre).eval(), centre)
    for _ in range(_PASSES):
        _fit_parameters(model, steps, all_steps)

    # The other members start from the first, and so need only one pass.
    ensemble: list[nn.Module] = [model]
    for mask in fold_masks:
        member = copy.deepcopy(model)
        _fit_parameters(member, steps, mask)
        ensemble.append(member)

    if not steps.residuals(model).isfinite().all():
        raise InputError("model", "gives NaN or infinity once fitted; start it nearer the truth")
    return ensemble


def _fit_parameters(model: nn.Module, steps: Steps, mask: Tensor) -> None:
    """One pass, in place: measure the noise, and minimise the whitened residuals by L-BFGS.

    `mask`, (N, 1), is 1 for the steps that count.
    """
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        return
    residuals_so_far = steps.residuals(model)
    whitenings = [
        Whitening.of(steps, residuals_so_far[:, state], _NEGLIGIBLE_ERROR * usual_rate)
        for state, usual_rate in enumerate(steps.usual_rate.tolist())
    ]
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=_LBFGS_ITERATIONS, line_search_fn="strong_wolfe"
    )

    def loss_and_gradient() -> Tensor:
        optimizer.zero_grad()
        residuals_by_state = steps.residuals(model).split(1, -1)
        errors = [
            mask * whiten(residuals)
            for whiten, residuals in zip(whitenings, residuals_by_state, strict=True)
        ]
        loss = torch.cat(errors).square().mean()
        loss.backward()
        return loss.detach()

    optimizer.step(loss_and_gradient)
    optimizer.zero_grad()
