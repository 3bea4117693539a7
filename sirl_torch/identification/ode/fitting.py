"""Fitting an ODE to measured steps: the few terms that they call for, or the user's own module.

Each fit gives a ensemble. Its first member saw all steps, and each other one all but a part.
"""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.errors import InputError
from sirl_torch._base.storable import Storable
from sirl_torch.identification.ode.collocation import Steps, Whitening
from sirl_torch.identification.ode.stepwise import Stepwise
from sirl_torch.identification.ode.terms import Library, SparseField, Term

FOLDS = 4
MOST_STEPS = 4000  # which bounds the work of a fit
_PASSES = 5  # each tries the neighbours of the terms so far, and measures the noise anew
_FIRST_TERMS, _MOST_TERMS, _STEPS_FOR_A_TERM = 500, 40, 8  # the last two are for each state
# A term must lower -2 log(likelihood) by this, and by more for each unit of its complexity. The
# best of a thousand useless terms lowers it by about 14.
_PRICE, _PRICE_OF_COMPLEXITY = 4.0, 4.0
_EXACT = 1e-3  # of a state's rate: a closer fit is of no use to a controller
_LARGEST_WEIGHT = 5.0  # times a state's rate: the prior's standard deviation
_RUNNERS_UP = 4  # terms that just missed; the ensemble keeps them, to doubt the choice of terms
_ITERATIONS = 100  # of L-BFGS, for a module of the user's


def _parts(steps: Steps) -> Iterator[Tensor]:
    """For each member, which steps it sees: (N, 1)."""
    yield torch.ones_like(steps.seconds)
    for number in range(FOLDS):
        yield (~steps.fold(number, FOLDS)).to(steps.seconds)[:, None]


def sparse_ensemble(
    steps: Steps, centre: Tensor, angles: tuple[int, ...], *, at_rest: bool = True
) -> list[nn.Module]:
    """`centre` is the set point and the trim. Unless `at_rest`, the rate there need not be zero."""
    # Single precision cannot tell the terms apart.
    like, centre = centre, centre.double()
    steps = Steps(*(part.double() if part.is_floating_point() else part for part in steps))
    sizes = (torch.cat([steps.before, steps.inputs], -1) - centre).abs().amax(0)
    sizes, n = torch.where(sizes > 0, sizes, 1.0), steps.before.shape[1]
    library, rates = Library(sizes[:n], angles, len(centre) - n), steps.rates
    first, usual = library.simplest(_FIRST_TERMS), steps.usual_rate.tolist()
    most = min(_MOST_TERMS, 2 + steps.size // _STEPS_FOR_A_TERM)
    chosen, ensemble = [list[Term]() for _ in range(n)], list[nn.Module]()
    for _ in range(_PASSES):
        middle = steps.middle(ensemble[0] if ensemble else None)
        misses = steps.misses(ensemble[0]) if ensemble else rates
        weights: dict[Term, Tensor] = {first[-1]: rates.new_zeros(1 + FOLDS, n)}
        for i in range(n):
            near = {other for term in chosen[i] for other in library.neighbours(term)}
            terms = sorted(term for term in {*first, *near} if any(term) or not at_rest)
            white = Whitening.of(steps, misses[:, i], _EXACT * usual[i])
            columns = white(steps.mean(SparseField(terms, centre, sizes).features, middle))
            target, ridge = white(rates[:, [i]]), (_LARGEST_WEIGHT * usual[i]) ** -2
            prices = rates.new_tensor([library.complexity(term) for term in terms])
            search = Stepwise(
                columns,
                target[:, 0],
                _PRICE + _PRICE_OF_COMPLEXITY * prices,
                ridge=ridge,
                floor=float(_EXACT * usual[i] * white.weights.max()) ** 2,
            )
            own = search.select([terms.index(term) for term in chosen[i]], most)
            gains, best = search.gains(own).topk(min(_RUNNERS_UP, len(terms)))
            spare, chosen[i] = best[gains.isfinite()].tolist(), [terms[k] for k in own]
            for member, seen in enumerate(_parts(steps)):
                kept = own + spare * (member > 0)
                design = seen * columns[:, kept]
                gram = design.T @ design + ridge * torch.eye(len(kept)).to(design)
                for k, weight in zip(
                    kept, torch.linalg.solve(gram, design.T @ target), strict=True
                ):
                    weights.setdefault(terms[k], rates.new_zeros(1 + FOLDS, n))[member, i] = weight
        ensemble = [_member(weights, member, centre, sizes) for member in range(1 + FOLDS)]
    return [member.to(like) for member in ensemble]


def _member(weights: dict[Term, Tensor], member: int, centre: Tensor, sizes: Tensor) -> nn.Module:
    terms = [term for term, own in weights.items() if own[member].any()] or list(weights)
    field = SparseField(terms, centre, sizes)
    field.weights.copy_(torch.stack([weights[term][member] for term in terms]))
    return field


def resting_input(steps: Steps, angles: tuple[int, ...]) -> Tensor:
    """The input under which a model of the steps moves least at the origin."""
    n, m, like = steps.before.shape[1], steps.inputs.shape[1], steps.before
    field = sparse_ensemble(
        steps.thinned(MOST_STEPS), like.new_zeros(n + m), angles, at_rest=False
    )[0]
    rates = field(like.new_zeros(m + 1, n), torch.eye(m + 1).to(like)[:, 1:])
    rates = rates / steps.usual_rate
    return least_squares((rates[1:] - rates[0]).T, -rates[0]).nan_to_num()


class AtRest(Storable):
    """A module of the user's, less its rate at the set point under the trim."""

    centre: Tensor

    def __init__(self, module: nn.Module, centre: Tensor) -> None:
        super().__init__()
        self.module, self.arguments = module, {"module": module, "centre": centre}
        self.register_buffer("centre", centre)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        rows = torch.cat([x, u.expand(*x.shape[:-1], -1)], -1).reshape(-1, len(self.centre))
        rates = self.module(*torch.cat([rows, self.centre[None]]).tensor_split([x.shape[-1]], -1))
        return (rates[:-1] - rates[-1]).reshape(x.shape)


def own_ensemble(steps: Steps, centre: Tensor, module: nn.Module) -> list[nn.Module]:
    """Copies of the module, with its parameters fitted."""
    field, ensemble = AtRest(copy.deepcopy(module).to(centre).eval(), centre), list[nn.Module]()
    usual = steps.usual_rate.tolist()
    for member, seen in enumerate(_parts(steps)):
        own = field if member == 0 else copy.deepcopy(field)
        for _ in range(1 if member else _PASSES):
            misses = zip(steps.misses(own).T, usual, strict=True)
            whites = [Whitening.of(steps, miss, _EXACT * size) for miss, size in misses]
            _descend(own, steps, whites, seen)
        ensemble.append(own)
    if not steps.misses(field).isfinite().all():
        raise InputError("model", "gives NaN or infinity once fitted; start it nearer the truth")
    return ensemble


def _descend(field: nn.Module, steps: Steps, whites: list[Whitening], seen: Tensor) -> None:
    if not (free := [parameter for parameter in field.parameters() if parameter.requires_grad]):
        return
    optimizer = torch.optim.LBFGS(free, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        misses = zip(whites, steps.misses(field).split(1, -1), strict=True)
        value = torch.cat([seen * white(miss) for white, miss in misses]).square().mean()
        value.backward()
        return value.detach()

    optimizer.step(loss)
    optimizer.zero_grad()
