"""What a stage of a controller is, and how a list of them runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError

# This has no axes, so it takes on the shape, dtype and device of whatever it meets.
ZERO = torch.zeros((), dtype=torch.float64)


class Signals(NamedTuple):
    """What passes from one stage to the next. A stage changes it with `signals._replace(u=...)`.

    All are deviations from the set point and the trim. Where there is no memory or no reference,
    as while learning, the tensors after x and u may be a zero that has no axes. So write
    `signals.reference.expand_as(signals.x)` before you index one.

    Attributes:
        x: (..., n): the measurement, with its angles wrapped.
        u: (..., m): the input as the stages so far have left it.
        reference: (..., n): where the state should be.
        last_input: (..., m): the input that was applied in the period before.
        taking_over: (..., 1): 1 in the first period after `resume`, and otherwise 0.
        actor_input: What the actor is given. It is x, unless the controller estimates or tracks.
        period: The seconds from one step to the next, or None in continuous time.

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
    period: float | None = None


class Stage(nn.Module):
    """One step on the way from a measurement to the applied input. Subclasses write `forward`.

    Give yours as `Problem(stages=[...])`. They run in that order, after the actor and before the
    limits: while data are collected, in the verdict's rollouts and in every export.

    Learning does not compensate for a stage. The policy is the optimal one for the plant without
    the stages. So the verdict is at best `suboptimal`, which says that the loop is stable with
    them, and otherwise `not_stabilizing`. To compensate for a lag, add its state to the plant.

    A stage that remembers sets `state_size`. It then runs once a period, and the input is held
    until the next. Its state starts as zeros, and is kept by whoever runs the controller, never in
    `self`. A stage that has no state, but reads `signals.last_input` or `signals.period`, must say
    `has_memory = True` in its class. The episodes of `fit` last one period, so a delay is filled
    with the first wanted input before each of them.

    Exports trace a stage, so choose with `torch.where`, and not with `if` on a value.

    Args:
        name: The key of its state in `Controller.states`, and by default the name of its class.
            It may also be set as an attribute. A second stage of one name gets "_2" added.

    Examples:
        >>> class LowPass(sirl.Stage):
        ...     state_size = 1  # It keeps one number for each input.
        ...     time_constant = 0.1
        ...     def forward(self, signals, state):
        ...         share = signals.period / (self.time_constant + signals.period)
        ...         filtered = state + share * (signals.u - state)
        ...         return signals._replace(u=filtered), filtered
        ...     def resume(self, signals):
        ...         return signals.u
        >>> filtered = sirl.make_problem("double_integrator", stages=[LowPass(name="filter")])
        >>> sirl.fit(filtered, period=0.1).verdict
        'suboptimal'
    """

    name: str
    state_size = 0

    def __init__(self, name: str | None = None) -> None:
        super().__init__()
        if name is not None:
            self.name = name
        elif not hasattr(self, "name"):
            self.name = type(self).__name__

    @property
    def has_memory(self) -> bool:
        """Whether it must run once a period. Unless overridden, whether it has a state."""
        return self.state_size > 0

    def extra_repr(self) -> str:
        return "" if self.name == type(self).__name__ else f"name={self.name!r}"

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
        """The state, (..., state_size), with which to take over a plant at rest at x under u.

        For a take-over without a bump, give the state with which `forward` passes that u on
        unchanged. The default is zeros.
        """
        return signals.x.new_zeros(*signals.x.shape[:-1], self.state_size)


class Constraint(Stage):
    """A stage that moves the input into an allowed set. Subclasses write `project`.

    The problem's `input_limits` and `state_limits` each make one. Only those two enter the Bellman
    equation, so that the policy is optimal within their sets. A subclass that is given in `stages=`
    is a stage like any other: it acts on the input, and the policy takes no account of it.
    """

    def project(self, u: Tensor, x: Tensor) -> Tensor:
        """An allowed input near u, (..., m), at the state x, (..., n).

        The learned policy is exactly optimal only if it is the nearest one in the norm of R.
        """
        raise NotImplementedError

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        return signals._replace(u=self.project(signals.u, signals.x)), state


class Pipeline(nn.Module):
    """Stages that run one after another. Their states together are one vector, the memory.

    Args:
        stages: By key, in the order in which they run. The keys name them in a state dict.
        memory_order: Keys, in the order of their states in the memory. By default that of
            `stages`.
    """

    def __init__(
        self, stages: Mapping[str, Stage], memory_order: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.by_key = dict(stages)
        for key, stage in stages.items():
            self.add_module(key, stage)
        self._memoryless = [key for key, stage in stages.items() if not stage.has_memory]
        self.state_sizes = {
            key: stages[key].state_size for key in memory_order or stages if key in stages
        }
        self.memory_size = sum(self.state_sizes.values())

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("by_key", ()):
            self._check_replacement(name, value)
            self.by_key[name] = value
        super().__setattr__(name, value)

    def _check_replacement(self, key: str, stage: object) -> None:
        """A stage may be replaced by one that leaves the memory's layout as it is."""
        old = self.by_key[key]
        if not isinstance(stage, Stage):
            raise InputError(key, "give a Stage; the actor's network is controller.network")
        if stage.state_size != old.state_size or stage.has_memory != old.has_memory:
            raise InputError(
                key, "the new stage has another memory than the old; assign controller.user_stages"
            )

    def states(self, memory: Tensor) -> dict[str, Tensor]:
        """The memory, (..., memory_size), as each stage's state by its key."""
        states = memory.split(list(self.state_sizes.values()), -1)
        return dict(zip(self.state_sizes, states, strict=True))

    def place_of(self, key: str) -> slice:
        """Where a stage's state lies in the memory."""
        sizes = list(self.state_sizes.values())
        position = list(self.state_sizes).index(key)
        start = sum(sizes[:position])
        return slice(start, start + sizes[position])

    def forward(self, signals: Signals) -> Signals:
        """Run the stages that have no memory, and pass the others by."""
        no_state = signals.x[..., :0]
        for key in self._memoryless:
            signals, _ = self.by_key[key](signals, no_state)
        return signals

    def step(self, signals: Signals, memory: Tensor) -> tuple[Signals, Tensor]:
        """Run all stages for one period. It gives the last signals and the next memory."""
        states = self.states(memory)
        no_state = memory[..., :0]
        for key, stage in self.by_key.items():
            signals, states[key] = stage(signals, states.get(key, no_state))
        kept = [self.by_key[key].commit(signals, states[key]) for key in self.state_sizes]
        return signals, torch.cat(kept, -1)

    def resume(self, signals: Signals) -> Tensor:
        """The memory with which to take over a plant that rests at x under u."""
        return torch.cat([self.by_key[key].resume(signals) for key in self.state_sizes], -1)


def distinct_names(stages: Mapping[str, Stage]) -> dict[str, str]:
    """Each stage's name by its key. A name that is taken gets "_2" added, or else "_3"."""
    names: dict[str, str] = {}
    for key, stage in stages.items():
        name = stage.name
        number = 1
        while name in names.values():
            number += 1
            name = f"{stage.name}_{number}"
        names[key] = name
    return names
