"""The one way to a rig. Every action goes through `Guard`, and every reading comes back through it.

Its rules hold however an episode ends:

- An action is finite and within the action space's bounds, or it is not sent.
- A bad reading ends the run, before anything is computed from it.
- After Ctrl-C no further action is sent but the safe one.
- Each step is recorded, even one that raises.
- The input is safe whenever no episode is under way.
"""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from sirl_torch._base.budget import Budget
from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Interrupted, uninterrupted
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.readings import ReadingTest
from sirl_torch.sources.recording import RigEpisode, Row
from sirl_torch.sources.wrappers import GymnasiumEnv, Wrappers, action_bounds, layer_with_time_step

# An environment that resets itself in an episode's last step gives that step's true reading under
# one of these keys of its `info`.
_FINAL_READING_KEYS = ("final_obs", "final_observation")


class Outcome(NamedTuple):
    """What one action led to."""

    reading: np.ndarray | None  # It is None only if the episode ended, and that reading is hidden.
    terminated: bool
    truncated: bool
    ticks: int  # A wrapper that repeats the action makes this more than 1.

    @property
    def has_ended(self) -> bool:
        return self.terminated or self.truncated


class Guard:
    """The only object that calls an environment's `reset` and `step`.

    The input counts as safe after a reset, after the rig has ended an episode, and after a step
    under `safe_action`. Time is counted in ticks, which are the steps of the layer that states the
    time step. A wrapper around that layer may repeat each action for several ticks.

    Args:
        environment: With Gymnasium's interface.
        problem: The user's. A trim that is only estimated must not be in it.
        time_step: The seconds of one action. None reads the time step from the environment.
        seed: Of the first reset.

    Attributes:
        tick: Its seconds.
        safe_action: The user's trim, or else zero. It is None if neither is known to be safe, and
            the rig is then reset instead.
        episodes: The record of every step.
        steps: The actions that have been sent, the safe ones included.
        budget: It counts their seconds, and sets no limit.
    """

    def __init__(
        self, environment: GymnasiumEnv, problem: Problem, time_step: float | None, seed: int
    ) -> None:
        self._environment = environment
        self.wrappers = Wrappers(environment)
        self._ticking_layer = environment
        if time_step is None:
            self._ticking_layer, time_step = layer_with_time_step(environment)
        self.tick = positive("gymnasium.time_step", time_step)

        self._low, self._high = action_bounds(environment).T
        self.safe_action = self._safe_action_of(problem)
        self._reading_test = ReadingTest(problem)
        self._no_reading = np.full(problem.n_states, np.nan)
        self._no_action = np.full(problem.n_inputs, np.nan)

        self.episodes: list[RigEpisode] = []
        self.steps = 0
        self.budget = Budget()
        self._seed: int | None = seed
        self._ticks_in_episode = 0
        self._is_safe = True
        self._ctrl_c = threading.Event()

    def _safe_action_of(self, problem: Problem) -> np.ndarray | None:
        if problem.trim_given:
            return self._within_bounds(np.array(problem.trim.tolist()))
        # Zero means "off" only if it reaches the plant as zero.
        if self.wrappers.change_actions or not problem.allows(0 * problem.trim):
            return None
        return self._within_bounds(np.zeros(problem.n_inputs))

    def go_on_after(self, episodes: list[RigEpisode], steps: int, seconds: float) -> None:
        """Take over an earlier run's record, and change the seed so as not to repeat its starts."""
        self.episodes = episodes
        self.steps = steps
        self.budget.spend(seconds)
        if self._seed is not None:
            self._seed += steps

    @property
    def steps_to_stop(self) -> int:
        """Those that an episode must leave of its budget, for making the input safe."""
        return 0 if self.safe_action is None else 1

    # An episode.

    @contextlib.contextmanager
    def episode(self) -> Iterator[np.ndarray]:
        """Reset the rig, and give the first reading. Call `step` only inside this block.

        When the block is left, in whatever way, the input is made safe. Ctrl-C raises
        `Interrupted` at the next `step`, or at the end. A second one interrupts the rig's own code.
        """
        with uninterrupted() as self._ctrl_c:
            try:
                yield self._begin()
            except BaseException:
                # The first error is the one that the user needs to see.
                with contextlib.suppress(Exception):
                    self._make_safe()
                raise
            self._make_safe()

    def step(self, wanted: np.ndarray) -> Outcome:
        """Send an action, (m,), as near to the wanted one as the bounds allow."""
        if self._ctrl_c.is_set():
            raise Interrupted
        action = self._within_bounds(wanted)
        if not (np.isfinite(wanted).all() and np.isfinite(action).all()):
            raise InputError(
                "networks",
                f"the controller asked for the action {wanted.tolist()} in step {self.steps + 1}, "
                "which was not sent; check that the actor is finite wherever the rig may go",
            )
        return self._send(action)

    def _within_bounds(self, wanted: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            action = np.clip(wanted, self._low, self._high)
            return action.astype(self._environment.action_space.dtype)

    def _begin(self) -> np.ndarray:
        rows = [Row(0.0, self._no_action, self._no_reading)]
        self.episodes.append(RigEpisode(self.steps, rows))
        self._ticks_in_episode = 0
        observation, *_ = self._reset()
        reading = self._checked(observation)
        rows[0] = rows[0]._replace(reading=reading)
        return reading

    def _reset(self) -> Any:
        """Only the first reset is seeded, as Gymnasium asks."""
        seed = self._seed
        self._seed = None
        # A reset may move the rig, and one that fails half way may leave it moving.
        self._is_safe = False
        returned = self._environment.reset(seed=seed)
        self._is_safe = True
        return returned

    def _send(self, action: np.ndarray) -> Outcome:
        """Step the environment once. The step is recorded first, since it may act and then fail."""
        rows = self.episodes[-1].rows
        sent = action.astype(np.float64)
        self._is_safe = False
        self.steps += 1
        rows.append(Row(self._after_ticks(1), sent, self._no_reading))

        # The environment gets a copy, since it may change the array in place.
        returned, ticks = self._counting_ticks(action.copy())
        observation, _, terminated, truncated, info = returned
        rows[-1] = Row(self._after_ticks(ticks - 1), sent, self._no_reading)
        outcome = Outcome(None, bool(terminated), bool(truncated), ticks)
        self._is_safe = outcome.has_ended or self._stops_the_rig(action)

        final_keys = [key for key in _FINAL_READING_KEYS if outcome.has_ended and key in info]
        if final_keys and self.wrappers.change_observations:
            # The wrappers have not seen the true reading, so it may be in other units.
            return outcome
        reading = self._checked(info[final_keys[0]] if final_keys else observation)
        rows[-1] = rows[-1]._replace(reading=reading)
        return outcome._replace(reading=reading)

    def _counting_ticks(self, action: np.ndarray) -> tuple[Any, int]:
        """What the environment's `step` returns, and the ticks that it took."""
        layer = self._ticking_layer
        if layer is self._environment:
            return self._environment.step(action), 1
        with mock.patch.object(layer, "step", wraps=layer.step) as counted_step:
            returned = self._environment.step(action)
        return returned, max(1, counted_step.call_count)

    def _after_ticks(self, ticks: int) -> float:
        """Count further ticks, and give the seconds since the reset."""
        self._ticks_in_episode += ticks
        self.budget.spend(ticks * self.tick)
        return self._ticks_in_episode * self.tick

    def _checked(self, observation: object) -> np.ndarray:
        """An observation as a reading of the library's own, (n,), or else an error."""
        try:
            reading = np.array(observation, dtype=np.float64)
        except (TypeError, ValueError):
            reading = np.empty(0)
        fault: str | None = f"does not have the shape {self._no_reading.shape}"
        if reading.shape == self._no_reading.shape:
            fault = self._reading_test.fault_of(reading.tolist())
        if fault is None:
            return reading
        raise InputError(
            "gymnasium.id",
            f"after step {self.steps} the reading {observation} {fault}, so the run was stopped; "
            "check the sensor, and then resume the run from its folder",
        )

    # Making the input safe.

    def _stops_the_rig(self, action: np.ndarray) -> bool:
        # A wrapper that changes actions may also hold one back, so only a reset is sure there.
        if self.safe_action is None or self.wrappers.change_actions:
            return False
        return np.array_equal(action, self.safe_action)

    def _make_safe(self) -> None:
        """Send the safe action. Where there is none, or that fails, reset the rig."""
        try:
            if not self._is_safe and self.safe_action is not None:
                self._send(self.safe_action)
        finally:
            if not self._is_safe:
                self._reset_to_stop()

    def _reset_to_stop(self) -> None:
        try:
            self._reset()
        except BaseException:
            log_lost_rig()
            raise


def log_lost_rig() -> None:
    """Tell the user that the input could not be made safe."""
    logging.getLogger("sirl_torch").critical(
        "the rig does not answer, and its last input may still act; stop it by hand"
    )
