"""The replay law: stored windows, solved with continuation while the plant runs."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sirl_torch._base.algebra import conditioning, tiny
from sirl_torch._base.checks import affordable, count
from sirl_torch._base.errors import InputError
from sirl_torch._bellman.continuation import Continuation, opening_discount
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows
from sirl_torch._online.laws import Law, LawState, Measurement


class Replay(Law):
    """Keeps the latest `capacity` explored windows, and solves for the weights that fit them all.

    It solves as soon as the windows determine the weights, and then whenever they have grown by
    a quarter, or by `every`. Until a stabilising root is found, the weights stay as they are.
    `capacity=None` keeps 400 windows, or 10 for each weight if that is more.
    """

    usual_windows = 600
    # One short trajectory is poorly conditioned, and an exact solve magnifies integration errors.
    usual_steps = 32

    def __init__(self, *, capacity: int | None = None, every: int = 40) -> None:
        self.capacity = None if capacity is None else count("capacity", capacity)
        self.every = count("every", every)

    def start(self, model: Model, weights: Tensor) -> LawState:
        model.require_linear("law", "replay")
        if self._capacity(model) < model.n_weights + 2:
            raise InputError("law.capacity", f"must be at least {model.n_weights + 2} windows")
        counter = torch.zeros(len(weights), dtype=torch.long)
        return {"stored": counter, "due": counter + model.n_weights + 2, "solved": counter > 0}

    def update(
        self, model: Model, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        weights = weights.clone()
        for member in self.store(model, state, measured):
            *_, found = self.solve(model, weights[member], state, member)
            weights[member] = weights[member] if found is None else found
        return weights, state

    def store(self, model: Model, state: LawState, measured: Measurement) -> list[int]:
        """Put the windows into `state`, in place, and name the members that are due a solve."""
        capacity, windows = self._capacity(model), measured.windows
        if "states" not in state:
            affordable("law.capacity", capacity * windows.states[:, 0].numel(), "lower it")
            for name, part in zip(Windows._fields, windows, strict=True):
                state[name] = part.new_zeros(len(part), capacity, *part.shape[2:])
        # Windows without exploration say nothing of the actor, and would push out those that do.
        explored = measured.valid & (measured.regressor[..., model.sizes[0] :] != 0).any(-1)
        due = []
        for member, kept in enumerate(explored):
            plants, before = kept.nonzero()[-capacity:, 0], int(state["stored"][member])
            rows, stored = (before + torch.arange(len(plants))) % capacity, before + len(plants)
            for name, part in zip(Windows._fields, windows, strict=True):
                state[name][member, rows] = part[member, plants]
            state["stored"][member] = stored
            if stored >= state["due"][member]:
                state["due"][member] = stored + min(self.every, 1 + stored // 4)
                due.append(member)
        return due

    def solve(
        self, model: Model, weights: Tensor, state: LawState, member: int
    ) -> Iterator[Tensor | None]:
        """Yields None after each small piece of work, and last the new weights if there are any."""
        size, problem = int(state["stored"][member]), model.problem
        windows = Windows(*(state[name][member, :size].clone() for name in Windows._fields))
        solved = bool(state["solved"][member])
        yield None
        # Every window counts alike, however large the state was at the time.
        energy = windows.integrate((windows.states / problem.region.scale).square().sum(-1))
        floor = (1e-2 * energy.median()).clamp_min(tiny(energy))
        windows = windows.weighted(1 / (energy + floor))
        yield None
        residual = model.on(windows)
        yield None
        # At the target discount a marginal plant's regressors are dependent whatever the data.
        discount = problem.discount if solved else opening_discount(residual)
        _, regressor = residual.linearise(weights, discount)
        yield None
        if conditioning(regressor) < torch.finfo(weights.dtype).eps ** 0.65:
            return
        yield None
        path = Continuation(residual, problem.discount, pausing=True)
        yield None
        for last in (path.from_nearby if solved else path.from_scratch)(weights):  # noqa: B007
            yield None
        if last.discount == problem.discount:
            state["solved"][member] = True
            yield last.weights

    def _capacity(self, model: Model) -> int:
        return self.capacity or max(400, 10 * model.n_weights)
