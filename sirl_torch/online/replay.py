"""The replay law: stored windows, solved with continuation while the plant runs."""

from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from sirl_torch._base.algebra import conditioning, rms, tiny
from sirl_torch._base.checks import check_array_size, count
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.continuation import Continuation
from sirl_torch.algorithms.growth_schedule import GROWTH, within_radius
from sirl_torch.algorithms.objective import OUTLIER, Objective, relative
from sirl_torch.algorithms.optimizers.gauss_newton import Damping, descend
from sirl_torch.algorithms.start import start_at
from sirl_torch.core.laws import Law, LawState, Measurement
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.problems.actor_critic import ProblemActorCritic, of_problem
from sirl_torch.sources.windows import opening_discount

_LOCAL_WINDOWS = 100  # for which deep networks follow a linear model; fewer cannot fix them
_STEPS = 4  # of Gauss-Newton in a solve, which keeps the weights near those that made the data
_LEAST_DAMPING = 1e-10  # one trajectory leaves some weights free
_NEAREST = 0.3  # of the windows, which are fitted however small the radius
_RECENT = 200  # windows, by which the exploration's size is judged
# The exploration grows while a state moves less than the first share of the region and none more
# than the second, and shrinks past the third.
_TOO_LITTLE, _ENOUGH, _TOO_MUCH = 0.6, 1.5, 2.0
_LOUDER, _SOFTER, _MOST_BOOST = 1.2, 0.9, 30.0
_STORED = ("states", "inputs", "quadrature", "difference")


class Replay(Law):
    """Keeps the latest `capacity` explored windows, and solves for the weights that fit them all.

    It solves as soon as the windows determine the weights, and then whenever they have grown by
    a quarter, or by `every`. Until a stabilising root is found, the weights stay as they are.
    `capacity=None` keeps 400 windows, or 10 for each weight if that is more.

    Deep networks first follow the LQR of a linear model of the windows. Then their weights flow by
    damped Gauss-Newton steps on the windows within a radius that grows, as in `fit`.

    Args:
        capacity: In windows.
        every: The most windows between solves.

    Examples:
        >>> law = sirl.Replay(capacity=1000)
    """

    usual_windows = 600
    fewest_windows = 2000  # for the solves that grow the region and then refine the fit
    # One short trajectory is poorly conditioned, and an exact solve magnifies integration errors.
    usual_steps = 32

    def __init__(self, *, capacity: int | None = None, every: int = 40) -> None:
        self.capacity = None if capacity is None else count("capacity", capacity)
        self.every = count("every", every)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        task = model.task
        sizes = model.n_weights // model.n_critics, task.n_states + task.n_inputs
        least = 2 + sizes[not model.linear]
        if self._capacity(model) < least:
            raise InputError("law.capacity", f"must be at least {least} windows")
        counter = torch.zeros(len(weights), dtype=torch.long)
        state = {"stored": counter, "due": counter + least, "solved": counter > 0}
        if model.linear:
            return state
        check_array_size("law", 4 * model.n_weights**2, "use the gradient law on so many weights")
        starts = {"radius": GROWTH.first_radius, "damping": 1e-3, "boost": 1.0}
        return state | {name: weights.new_full([len(weights)], v) for name, v in starts.items()}

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        weights = weights.clone()
        for member in self.store(model, state, measured):
            *_, found = self.solve(model, weights[member], state, member)
            weights[member] = weights[member] if found is None else found
        return weights, state

    def store(self, model: ActorCritic, state: LawState, measured: Measurement) -> list[int]:
        """Put the windows into `state`, in place, and name the members that are due a solve."""
        capacity, windows = self._capacity(model), measured.windows
        if "states" not in state:
            check_array_size("law.capacity", capacity * windows.states[:, 0].numel(), "lower it")
            for name, part in zip(_STORED, windows.parts, strict=True):
                state[name] = part.new_zeros(len(part), capacity, *part.shape[2:])
        # Windows without exploration say nothing of the actor, and would push out those that do.
        telling = measured.regressor[..., model.sizes[0] :] != 0
        explored = measured.valid & telling.reshape(*measured.valid.shape, -1).any(-1)
        due = []
        for member, kept in enumerate(explored):
            plants, before = kept.nonzero()[-capacity:, 0], int(state["stored"][member])
            rows, stored = (before + torch.arange(len(plants))) % capacity, before + len(plants)
            for name, part in zip(_STORED, windows.parts, strict=True):
                state[name][member, rows] = part[member, plants]
            state["stored"][member] = stored
            if stored >= state["due"][member]:
                state["due"][member] = stored + min(self.every, 1 + stored // 4)
                due.append(member)
        return due

    def solve(
        self, model: ActorCritic, weights: Tensor, state: LawState, member: int
    ) -> Iterator[Tensor | None]:
        """Yields None after each small piece of work, and last the new weights if there are any."""
        model = of_problem(model)
        stored, solved = int(state["stored"][member]), bool(state["solved"][member])
        windows = Windows(*(state[name][member, :stored].clone() for name in _STORED))
        yield None
        if model.linear:
            found = yield from _root(model, weights, windows, nearby=solved)
        elif solved and stored > _LOCAL_WINDOWS:
            found = yield from _flow(model, weights, windows, state, member)
        else:
            # One short trajectory fixes a linear model sooner than it does a quadratic value.
            design = fit_linear_model(windows).lqr(model.task.local_cost)
            found = None if design is None else start_at(model, weights, *design)
        if found is not None:
            state["solved"][member] = True
            yield found

    def model_use(self, model: ActorCritic) -> str:
        return "" if model.linear else "its first policy comes from a fitted linear model"

    def _capacity(self, model: ActorCritic) -> int:
        return self.capacity or max(400, 10 * model.n_weights)


def _root(
    model: ProblemActorCritic, weights: Tensor, windows: Windows, *, nearby: bool
) -> Generator[None, None, Tensor | None]:
    """The stabilising root for networks that are linear in their weights, if the windows fix it."""
    task = model.task
    # Every window counts alike, however large the state was at the time.
    energy = windows.integrate((windows.states / task.region.scale).square().sum(-1))
    floor = (1e-2 * energy.median()).clamp_min(tiny(energy))
    windows = windows.weighted(1 / (energy + floor))
    yield
    residual = model.on(windows)
    yield
    # At the target discount a marginal plant's regressors are dependent whatever the data.
    discount = task.discount if nearby else opening_discount(residual)
    _, regressor = residual.linearise(weights, discount)
    yield
    if conditioning(regressor) < torch.finfo(weights.dtype).eps ** 0.65:
        return None
    yield
    path = Continuation(residual, task.discount, pausing=True)
    yield
    for last in (path.from_nearby if nearby else path.from_scratch)(weights):  # noqa: B007
        yield
    return last.weights if last.discount == task.discount else None


def _flow(
    model: ProblemActorCritic, weights: Tensor, windows: Windows, state: LawState, member: int
) -> Generator[None, None, Tensor]:
    """A few steps on a sample of the windows, and then a wider radius."""
    region, stored = model.task.region, int(state["stored"][member])
    x, generator = windows.states[:, 0], stream(stored, "replay")
    reach = region.scaled_distance(x)
    inside = within_radius(reach, state["radius"][member], int(_NEAREST * (len(x) - 1)))
    # A trajectory spends most of its time near the set point, which needs the fewest windows.
    chance = (inside * (0.1 + reach.clamp_max(1).square()) / reach.clamp_min(1)).cpu()
    size = min(int(inside.sum()), 2 * model.n_weights)
    windows = windows.select(torch.multinomial(chance, size, generator=generator))
    objective = Objective(model, relative(model, weights, windows, 0.1), OUTLIER)
    damping = Damping(weights, max(float(state["damping"][member]), _LEAST_DAMPING))
    damping.least = _LEAST_DAMPING
    yield
    for moved, *_ in descend(objective, weights, damping.step, _STEPS):
        weights = moved
        yield
    state["damping"][member] = damping.value
    state["radius"][member] *= GROWTH.online_factor
    recent = x[torch.arange(max(0, stored - _RECENT), stored) % len(x)]
    moves = rms(region.wrap(recent), 0) / region.scale
    wanted = _SOFTER if moves.max() > _TOO_MUCH else 1.0
    if moves.min() < _TOO_LITTLE and moves.max() < _ENOUGH:
        wanted = _LOUDER
    state["boost"][member] = (wanted * state["boost"][member]).clamp(1, _MOST_BOOST)
    return weights
