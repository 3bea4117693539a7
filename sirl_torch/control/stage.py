"""What a stage of a controller is, and how a list of them runs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

# This has no axes, so it takes on the shape, dtype and device of whatever it meets.
ZERO = torch.zeros((), dtype=torch.float64)


class Signals(NamedTuple):
    """What passes from one stage to the next. A stage changes it with `signals._replace(u=...)`.

    All are deviations from the set point and the trim. Where there is no memory or no reference,
    as while learning, the last four may be a zero that has no axes.

    Attributes:
        x: (..., n): the measurement, with its angles wrapped.
        u: (..., m): the input as the stages so far have left it.
        reference: (..., n): where the state should be.
        last_input: (..., m): the input that was applied in the period before.
        taking_over: (..., 1): 1 in the first period after `resume`, and otherwise 0.
        actor_input: What the actor is given. It is x, unless the controller estimates or tracks.

    Examples:
        >>> signals = sirl.Signals(x=torch.ones(2), u=torch.ones(1))
        >>> signals._replace(u=2 * signals.u).u
        tensor([2.])
    """

    x: Tensor
    u: Tensor
    reference: Tensor = ZERO
    last_input: Tensor = ZERO
    taking_over: Tensor = ZERO
    actor_input: Tensor = ZERO


class Stage(nn.Module):
    """One step on the way from a measurement to the applied input. Subclasses write `forward`.

    Give yours as `Problem(stages=[...])`. They run in that order, after the actor and before the
    limits. They act while learning, in the verdict's rollouts and in every export.

    A stage that remembers sets `state_size`. It then runs once a period, and the input is held
    until the next. Its state starts as zeros, and is kept by whoever runs the controller, never in
    `self`. Exports trace a stage, so choose with `torch.where`, and not with `if` on a value.

    Examples:
        >>> class LowPass(sirl.Stage):
        ...     state_size = 1
        ...     def forward(self, signals, state):
        ...         filtered = (state + signals.u) / 2
        ...         return signals._replace(u=filtered), filtered
        >>> filtered = sirl.make_problem("double_integrator", stages=[LowPass()])
        >>> sirl.fit(filtered, period=0.1).ok
        True
    """

    state_size = 0

    def __init__(self) -> None:
        super().__init__()

    @property
    def has_memory(self) -> bool:
        """Whether it must run once a period. Say so too if it reads `signals.last_input`."""
        return self.state_size > 0

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        """The signals for the next stage, and this stage's new state.

        Args:
            signals: As the stage before left them.
            state: (..., state_size), from the period before.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define forward(signals, state)")

    def commit(self, signals: Signals, state: Tensor) -> Tensor:
        """The state to keep, once all stages have run. An integrator stops its windup here.

        Args:
            signals: Their `u` is the input that reaches the plant, after every limit.
            state: As `forward` returned it.
        """
        return state

    def resume(self, signals: Signals) -> Tensor:
        """The state, (..., state_size), with which to take over a plant at rest at x under u."""
        return signals.x.new_zeros(*signals.x.shape[:-1], self.state_size)


class Constraint(Stage):
    """A stage that moves the input into an allowed set. Subclasses write `project`.

    The optimal policy is defined within that set, so the Bellman equation applies it too.
    """

    def project(self, u: Tensor, x: Tensor) -> Tensor:
        """The allowed input nearest to u, (..., m), at the state x, (..., n)."""
        raise NotImplementedError

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        return signals._replace(u=self.project(signals.u, signals.x)), state


class Pipeline(nn.Module):
    """Named stages that run one after another. Their states together are one vector, the memory.

    Args:
        stages: By name, in the order in which they run.
        memory_order: Names, in the order of their states in the memory. By default that of
            `stages`.
    """

    def __init__(
        self, stages: Mapping[str, Stage], memory_order: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.by_name = dict(stages)
        for name, stage in stages.items():
            self.add_module(name, stage)
        self._memoryless = [stage for stage in stages.values() if not stage.has_memory]
        self.state_sizes = {
            name: stages[name].state_size for name in memory_order or stages if name in stages
        }
        self.memory_size = sum(self.state_sizes.values())

    def states(self, memory: Tensor) -> dict[str, Tensor]:
        """The memory, (..., memory_size), as each stage's state by its name."""
        states = memory.split(list(self.state_sizes.values()), -1)
        return dict(zip(self.state_sizes, states, strict=True))

    def forward(self, signals: Signals) -> Signals:
        """Run the stages that have no memory, and pass the others by."""
        no_state = signals.x[..., :0]
        for stage in self._memoryless:
            signals, _ = stage(signals, no_state)
        return signals

    def step(self, signals: Signals, memory: Tensor) -> tuple[Signals, Tensor]:
        """Run all stages for one period. It gives the last signals and the next memory."""
        states = self.states(memory)
        no_state = memory[..., :0]
        for name, stage in self.by_name.items():
            signals, states[name] = stage(signals, states.get(name, no_state))
        kept = [self.by_name[name].commit(signals, states[name]) for name in self.state_sizes]
        return signals, torch.cat(kept, -1)

    def resume(self, signals: Signals) -> Tensor:
        """The memory with which to take over a plant that rests at x under u."""
        return torch.cat([self.by_name[name].resume(signals) for name in self.state_sizes], -1)
