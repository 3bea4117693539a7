"""The replay law: it stores windows, and solves on them for the weights while the plant runs.

The live learner must keep each of its calls short. So a solve is a generator, which yields after
each small piece of its work, and can be spread over many calls.
"""

from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from sirl_torch._base.algebra import conditioning, rms, tiny
from sirl_torch._base.checks import check_array_size, count
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.continuation import Continuation
from sirl_torch.algorithms.growth_schedule import FIRST_RADIUS, within_radius
from sirl_torch.algorithms.objective import OUTLIER, Objective, relative_windows
from sirl_torch.algorithms.optimizers.gauss_newton import Damping, descend
from sirl_torch.algorithms.start import start_at
from sirl_torch.core.laws import Law, LawState, Measurement
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.problems.actor_critic import ProblemActorCritic, of_problem
from sirl_torch.sources.windows import opening_discount

# The store has these fields of `Windows` under the same names in the law's state.
_STORED = ("states", "inputs", "quadrature", "difference")
# By default it holds this many windows for each weight, and at least the smallest capacity.
WINDOWS_FOR_A_WEIGHT = 10
_SMALLEST_CAPACITY = 400
# The first solve waits for this many more windows than it has unknowns.
_SPARE_WINDOWS = 2
# The next solve is due when the store has grown by one part in this many.
_GROWTH_DIVISOR = 4
# The radius within which windows are fitted grows by this factor in a step.
_RADIUS_FACTOR = 1.1

# These serve networks that are linear in their weights.
# A window is weighted by one over its states' energy. This share of the median energy is added to
# that, so that a window at the set point does not outweigh all others.
_ENERGY_FLOOR = 1e-2
# The windows determine the weights if their regressors' conditioning exceeds the rounding error to
# this power, which is 7e-11 in double precision.
_CONDITIONING_POWER = 0.65

# These serve deep networks.
# Up to this many windows they follow a linear model, since so few cannot determine them.
_WINDOWS_ON_LINEAR_MODEL = 100
# A solve takes only this many Gauss-Newton steps, so W stays near the weights that made the data.
_STEPS_IN_A_SOLVE = 4
# The steps are taken on a sample of this many windows for each weight.
_SAMPLED_FOR_A_WEIGHT = 2
# This share of the windows, the nearest to the set point, may be sampled however small the radius.
_ALWAYS_INSIDE = 0.3
# A window at the set point has this chance to be sampled, and one at the region's edge 1 more.
_CHANCE_AT_SET_POINT = 0.1
# A window's error counts relative to its cost, to which this share of the mean cost is added.
_COST_FLOOR = 0.1
# The damping starts at the first value. One trajectory leaves some weights free, so it never falls
# below the second.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-10

# Deep networks are right only where there are data, so the law asks for a "boost": a factor on the
# exploration. It goes by each state's root mean square in the recent windows, as a share of the
# region. The boost rises while one state moves too little and none enough, and falls when one
# moves too much.
_RECENT_WINDOWS = 200
_MOVES_TOO_LITTLE = 0.6
_MOVES_ENOUGH = 1.5
_MOVES_TOO_MUCH = 2.0
# In one solve the boost changes by one of these factors, between 1 and the largest boost.
_BOOST_UP = 1.2
_BOOST_DOWN = 0.9
_LARGEST_BOOST = 30.0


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
    # Deep networks need many solves, first to grow the region and then to refine the fit.
    fewest_windows = 2000
    # One short trajectory is poorly conditioned, and an exact solve magnifies integration errors.
    usual_steps = 32
    boosts_exploration = True
    unlogged_entries = (*_STORED, "stored", "due", "solved")

    def __init__(self, *, capacity: int | None = None, every: int = 40) -> None:
        self.capacity = None if capacity is None else count("capacity", capacity)
        self.every = count("every", every)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        """The first state. Each entry is (runs,), and `store` adds the windows themselves.

        "stored" counts all windows so far, the next solve is "due" at that count, and "solved" says
        whether one has succeeded. Deep networks also have a "radius", a "damping" and a "boost".
        """
        if model.linear:
            n_unknowns = model.n_weights // model.n_critics
        else:
            # Their first solve fits a linear model, each row of which has this many entries.
            n_unknowns = model.task.n_states + model.task.n_inputs
        fewest_windows = n_unknowns + _SPARE_WINDOWS
        if self._capacity(model) < fewest_windows:
            raise InputError("law.capacity", f"must be at least {fewest_windows} windows")

        shape = (len(weights),)
        state = {
            "stored": torch.zeros(shape, dtype=torch.long),
            "due": torch.full(shape, fewest_windows),
            "solved": torch.zeros(shape, dtype=torch.bool),
        }
        if not model.linear:
            # A Gauss-Newton step holds about four matrices of N by N.
            size = 4 * model.n_weights**2
            check_array_size("law", size, "use the gradient law on so many weights")
            state["radius"] = weights.new_full(shape, FIRST_RADIUS)
            state["damping"] = weights.new_full(shape, _FIRST_DAMPING)
            state["boost"] = weights.new_ones(shape)
        return state

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """Store the window, and solve for each run that is due."""
        weights = weights.clone()
        for member in self.store(model, state, measured):
            *_, solution = self.solve(model, weights[member], state, member)
            if solution is not None:
                weights[member] = solution
        return weights, state

    def store(self, model: ActorCritic, state: LawState, measured: Measurement) -> list[int]:
        """Put the windows into `state`, in place, and name the members that are due a solve."""
        capacity = self._capacity(model)
        fields = dict(zip(_STORED, measured.windows.parts, strict=True))
        if "states" not in state:
            check_array_size("law.capacity", capacity * fields["states"][:, 0].numel(), "lower it")
            for name, field in fields.items():
                state[name] = field.new_zeros(len(field), capacity, *field.shape[2:])

        # Windows without exploration say nothing of the actor, and would push out those that do.
        actor_regressor = measured.regressor[..., model.sizes[0] :]
        is_explored = (actor_regressor != 0).reshape(*measured.valid.shape, -1).any(-1)

        due = []
        for member, is_kept in enumerate(measured.valid & is_explored):
            # The store is a ring, in which the newest windows take the rows of the oldest.
            plants = is_kept.nonzero()[-capacity:, 0]
            n_before = int(state["stored"][member])
            rows = (n_before + torch.arange(len(plants))) % capacity
            for name, field in fields.items():
                state[name][member, rows] = field[member, plants]

            n_stored = n_before + len(plants)
            state["stored"][member] = n_stored
            if n_stored >= state["due"][member]:
                wait = min(self.every, 1 + n_stored // _GROWTH_DIVISOR)
                state["due"][member] = n_stored + wait
                due.append(member)
        return due

    def solve(
        self, model: ActorCritic, weights: Tensor, state: LawState, member: int
    ) -> Iterator[Tensor | None]:
        """Solve on one member's windows, from its weights, (N,).

        It yields None after each small piece of work, and last the new weights if there are any.
        """
        networks = of_problem(model)
        n_stored = int(state["stored"][member])
        was_solved = bool(state["solved"][member])
        # These are copies, since new windows may be stored while the solve is paused.
        windows = Windows(*(state[name][member, :n_stored].clone() for name in _STORED))
        yield None

        if networks.linear:
            solution = yield from _stabilising_root(networks, weights, windows, was_solved)
        elif was_solved and n_stored > _WINDOWS_ON_LINEAR_MODEL:
            solution = yield from _descend_and_grow(networks, weights, windows, state, member)
        else:
            solution = _follow_linear_model(networks, weights, windows)
        if solution is not None:
            state["solved"][member] = True
            yield solution

    def model_use(self, model: ActorCritic) -> str:
        return "" if model.linear else "its first policy comes from a fitted linear model"

    def _capacity(self, networks: ActorCritic) -> int:
        if self.capacity is not None:
            return self.capacity
        return max(_SMALLEST_CAPACITY, WINDOWS_FOR_A_WEIGHT * networks.n_weights)


def _stabilising_root(
    networks: ProblemActorCritic, weights: Tensor, windows: Windows, was_solved: bool
) -> Generator[None, None, Tensor | None]:
    """For networks that are linear in their weights: the root, or None if it is not determined."""
    task = networks.task
    # Every window counts alike, however large the state was at the time.
    energy = windows.integrate((windows.states / task.region.scale).square().sum(-1))
    floor = (_ENERGY_FLOOR * energy.median()).clamp_min(tiny(energy))
    windows = windows.weighted(1 / (energy + floor))
    yield
    residual = networks.on(windows)
    yield

    # At the task's own discount a marginally stable plant has dependent regressors, whatever the
    # data. So until a policy stabilises it, they are tested at a larger one.
    discount = task.discount if was_solved else opening_discount(residual)
    _, regressor = residual.linearise(weights, discount)
    yield
    if conditioning(regressor) < torch.finfo(weights.dtype).eps ** _CONDITIONING_POWER:
        return None
    yield

    continuation = Continuation(residual, task.discount, pausing=True)
    yield
    follow_root = continuation.from_nearby if was_solved else continuation.from_scratch
    for iterate in follow_root(weights):
        last = iterate
        yield
    return last.weights if last.discount == task.discount else None


def _follow_linear_model(
    networks: ProblemActorCritic, weights: Tensor, windows: Windows
) -> Tensor | None:
    """For deep networks: weights that give the LQR of a linear model, or None if there is none.

    One short trajectory determines a linear model sooner than it does a quadratic value.
    """
    design = fit_linear_model(windows).lqr(networks.task.local_cost)
    if design is None:
        return None
    return start_at(networks, weights, *design)


def _descend_and_grow(
    networks: ProblemActorCritic, weights: Tensor, windows: Windows, state: LawState, member: int
) -> Generator[None, None, Tensor]:
    """For deep networks: a few steps on the windows within the radius, which then grows."""
    region = networks.task.region
    n_stored = int(state["stored"][member])
    sample = _sample_within(state["radius"][member], networks, windows, seed=n_stored)
    objective = Objective(
        networks, relative_windows(networks, weights, sample, _COST_FLOOR), OUTLIER
    )
    damping = Damping(weights, max(float(state["damping"][member]), _LEAST_DAMPING))
    damping.least = _LEAST_DAMPING
    yield

    for step in descend(objective, weights, damping.step, _STEPS_IN_A_SOLVE):
        weights = step.weights
        yield

    state["damping"][member] = damping.value
    state["radius"][member] *= _RADIUS_FACTOR
    recent_rows = torch.arange(max(0, n_stored - _RECENT_WINDOWS), n_stored) % windows.size
    motion = rms(region.wrap(windows.states[recent_rows, 0]), 0) / region.scale
    boost = _change_of_boost(motion) * state["boost"][member]
    state["boost"][member] = boost.clamp(1, _LARGEST_BOOST)
    return weights


def _sample_within(radius: Tensor, networks: ActorCritic, windows: Windows, seed: int) -> Windows:
    """A random sample of the windows that start within the radius, a share of the region."""
    distance = networks.task.region.scaled_distance(windows.states[:, 0])
    is_inside = within_radius(distance, radius, int(_ALWAYS_INSIDE * (windows.size - 1)))
    # A trajectory spends most of its time near the set point, which needs the fewest windows. So
    # the chance rises toward the region's edge, and it falls again beyond.
    chance = (_CHANCE_AT_SET_POINT + distance.clamp_max(1).square()) / distance.clamp_min(1)
    chance = (is_inside * chance).cpu()
    size = min(int(is_inside.sum()), _SAMPLED_FOR_A_WEIGHT * networks.n_weights)
    return windows.select(torch.multinomial(chance, size, generator=stream(seed, "replay")))


def _change_of_boost(motion: Tensor) -> float:
    """The factor on the boost, from how much each state has moved, (n,)."""
    if motion.max() > _MOVES_TOO_MUCH:
        return _BOOST_DOWN
    if motion.min() < _MOVES_TOO_LITTLE and motion.max() < _MOVES_ENOUGH:
        return _BOOST_UP
    return 1.0
