"""The whole algorithm, as in the paper's Figure 1: plant, channels and weights in one equation.

The law (32) reads the window [t - T, t], so the equation is a delay differential equation. It is
solved by the method of steps: one window at a time, as an ordinary differential equation that reads
the marks of the window before from a delay line.

`run` is the plain form of this. `sirl_torch.learn` evaluates the same `LearningSystem.derivative`,
with batches, restarts and a compiled engine around it, and is tested to give the same weights.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import evaluating
from sirl_torch.core.channels import InputRule
from sirl_torch.core.closed_loop import ClosedLoop
from sirl_torch.core.exploration import Exploration, as_function_of_time
from sirl_torch.core.integration import Solver, interpolation
from sirl_torch.core.laws import Law
from sirl_torch.core.tuning_flow import TuningFlow
from sirl_torch.core.weights import ActorCritic


class LearningSystem(nn.Module):
    """dy/dt over one window, for y = [x, the channels' integrals, W, the law's own state].

    Its time runs from 0 to T in each window. After each one, `next_window` moves it on.

    Args:
        loop: The closed loop, with its regressor.
        law: It has the sliding form.
        solver: It sets the samples in the delay line.
        window: T, in seconds.
        n_law_states: The length of the law's own state.
    """

    def __init__(
        self, loop: ClosedLoop, law: Law, solver: Solver, window: float, n_law_states: int
    ) -> None:
        super().__init__()
        self.loop = loop
        self.law = law
        self.solver = solver
        self.window = window
        self.plant = loop.plant
        self.channels = loop.channels
        self.sizes = [loop.task.n_states, loop.channels.size, loop.networks.n_weights, n_law_states]
        self.windows_done = 0
        # The delay line holds the marks at the samples of the window before, (samples, mark).
        self.delay_line: Tensor | None = None

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        """dy/dt at the time t of the present window."""
        plant_time = self.windows_done * self.window + self.solver.inside(t, self.window)
        now = torch.tensor(plant_time, dtype=torch.float64)
        input_rule = self.loop.input_rule(now, y)
        if self.delay_line is None:
            # No whole window has passed yet, so a rate of zero keeps the weights still.
            return self.derivative(now.to(y), y, input_rule, self.loop.mark(y), y.new_zeros(()))
        fraction = float(t) / self.window
        delayed_mark = _interpolation_row(fraction, self.solver.n_steps).to(y) @ self.delay_line
        rate = torch.as_tensor(getattr(self.law, "rate", 1.0)).to(y)
        return self.derivative(now.to(y), y, input_rule, delayed_mark, rate)

    def derivative(
        self, t: Tensor, y: Tensor, input_rule: InputRule, delayed_mark: Tensor, rate: Tensor
    ) -> Tensor:
        """dy/dt at the plant time t, given the mark of T seconds before and the learning rate."""
        x, integrals, weights, law_state = y.split_with_sizes(self.sizes, -1)

        # The plant runs under u = mu + e, equation (17).
        instant = self.channels.at(x, weights, input_rule)
        dx_dt = self.plant(x, instant.u)

        # The marks at t and t - T give E and delta, equation (30).
        mark = self.channels.mark(instant.state_terms, integrals)
        error, regressor = self.channels.measure(mark, delayed_mark, weights)

        # The law moves the weights, equation (32).
        readings = self.law.take_readings(self.loop.networks, weights, x, instant.u)
        tuning = self.tuning(t, weights, law_state, error, regressor, rate, **readings)
        return torch.cat([dx_dt, instant.integrands, tuning], -1)

    def tuning(
        self,
        t: Tensor,
        weights: Tensor,
        law_state: Tensor,
        error: Tensor,
        regressor: Tensor,
        rate: Tensor,
        **readings: Any,
    ) -> Tensor:
        """The time derivatives of W and of the law's state. A rate of zero stops any law."""
        velocity = self.law.velocity(rate, t, weights, law_state, error, regressor, **readings)
        return velocity * rate.sign()

    def next_window(self, path: Tensor) -> Tensor:
        """Put a window's samples of y into the delay line, and give y at the next one's start."""
        self.delay_line, y = self.rebased(self.loop.mark(path), path[-1])
        self.windows_done += 1
        return y

    def rebased(self, marks: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A window's marks, and y at its end, with the integrals counted from that end.

        Only differences of the integrals matter, and large integrals would lose their digits.
        """
        x, integrals, weights, law_state = y.split_with_sizes(self.sizes, -1)
        offset = pad(integrals, (0, marks.shape[-1] - self.channels.size))
        y = torch.cat([x, torch.zeros_like(integrals), weights, law_state], -1)
        return marks - offset, y


class Record(NamedTuple):
    """A run, with a row for its start and one for the end of each window."""

    times: Tensor  # These are (rows,), in seconds.
    states: Tensor  # These are (rows, n).
    weights: Tensor  # These are (rows, N). `ActorCritic.networks` makes modules of a row.


def run(
    networks: ActorCritic,
    law: TuningFlow,
    exploration: Exploration,
    *,
    window: float,
    duration: float,
    initial_state: Any = None,
    solver: Solver | None = None,
    seed: int = 0,
) -> Record:
    """Run the plant under the actor plus exploration, while the law tunes both networks.

    It keeps gradients through the whole run, so call it under `torch.no_grad()` unless you need
    them.

    Args:
        networks: They give the task and the first weights, and are not changed.
        law: Such as the paper's, `Gradient`. It runs in the sliding form, so "held" is refused.
        exploration: Without an amplitude, it has the size of uniform noise on [-1, 1].
        window: The paper's T, in seconds.
        duration: In seconds of plant time.
        initial_state: (n,). By default the origin.
        solver: By default 8 steps of rk4 in a window. A fixed step must be shorter than
            `solver.stability_limit / law.fastest_decay(weights)`.
        seed: Of the exploration.
    """
    if law.form == "held" or "stored" in law.wanted_readings:
        raise InputError("law.form", "run has only the sliding form; for the held one use learn")
    task = networks.task
    solver = solver or Solver()
    window = positive("window", window)
    n_windows = round(positive("duration", duration) / window)

    unit_inputs = task.dtype_and_device.new_ones(task.n_inputs)
    signal = exploration.signal(1, unit_inputs, window, seed)
    loop = ClosedLoop(networks, as_function_of_time(signal), regressor=True)
    weights = networks.weights()
    law_state = law.flat_initial_state(weights)
    system = LearningSystem(loop, law, solver, window, len(law_state))

    x = task.origin if initial_state is None else initial_state
    y = torch.cat([loop.start(x), weights, law_state])
    ends = [y]
    with evaluating(networks):
        for _ in range(n_windows):
            path = solver.odeint(system, y, window)
            y = system.next_window(path)
            ends.append(y)

    states, _, weights, _ = torch.stack(ends).split(system.sizes, -1)
    times = window * torch.arange(n_windows + 1, dtype=torch.float64)
    return Record(times, states, weights)


@functools.lru_cache(maxsize=1024)
def _interpolation_row(fraction: float, steps: int) -> Tensor:
    """A fixed-step method reads the delay line at the same times in every window."""
    return interpolation(torch.tensor([fraction], dtype=torch.float64), steps)[0]
