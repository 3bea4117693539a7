"""`LiveLearner`: a learner for a rig or an outside simulator, whose caller runs the plant."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch._base.progress import uninterrupted
from sirl_torch._base.writing import PathLike
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.control.framed import Framed
from sirl_torch.core.laws import Law
from sirl_torch.identification.learning.live_episodes import LiveEpisodes
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.online.episodes import Episodes, StateBound
from sirl_torch.online.live import LiveLoop, LiveMethod, LiveTuning, Sample
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result
from sirl_torch.sources.guard import log_lost_rig
from sirl_torch.sources.random_inputs import input_span
from sirl_torch.sources.signals import RandomSteps, as_exploration


class LiveLearner:
    """Call `step(t, x)` once every `period` seconds, and hold the input that it returns.

    A window is `samples_per_window` periods long. `bound` and `fallback` are as in `Episodes`;
    without a fallback, the actor acts alone past the bound. The work of a solve is spread over
    many calls, so that each one is short. `dropped` counts the samples that were unusable or late.

    With a `model`, nothing is learned in `step`. Call `reset` after each episode: it may take a
    minute, to fit the model and solve on it. When the learner is `done`, take its `result()`.

    Your loop drives the rig, so the last input stays on while the learner computes. Give `send`,
    and it sets the trim before `reset`, `result` and `restore`, when `step` raises, and on leaving
    a `with learner:` block in any way. Without `send`, set the trim yourself at those times.

    Args:
        problem: It needs no plant. Exploration pauses outside its region, if it has one.
        period: Seconds between calls.
        samples_per_window: Periods in a window.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        law: By default `Replay`.
        exploration: An `Exploration`, or any function of time.
        amplitude: In place of an `exploration`, the largest size of the random inputs, as a share
            of half the input's range.
        send: A function that sends an input, a NumPy array (m,), to the rig.
        bound: One distance from the set point, or (n,).
        fallback: A policy from (..., n) to (..., m).
        model: "ode", or a module from (x, u) to dx/dt: learn by episodes, on that fitted ODE.
        steps: With a `model`, the calls that are learned from.
        seed: Fixes every random draw.

    Examples:
        >>> learner = sirl.LiveLearner(problem, period=0.01)
        >>> learner.step(0.0, [0.1, 0.0]).shape
        (1,)
    """

    @outside_inference_mode()
    def __init__(
        self,
        problem: Problem,
        *,
        period: float,
        samples_per_window: int = 10,
        networks: Networks = "quadratic",
        law: Law | None = None,
        exploration: Any = None,
        amplitude: float | None = None,
        send: Callable[[np.ndarray], object] | None = None,
        bound: Any = None,
        fallback: Callable[[Tensor], Tensor] | None = None,
        model: nn.Module | str | None = None,
        steps: int = 1500,
        seed: int = 0,
    ) -> None:
        request = Request.of(problem, None, Verb.LIVE, law=law)
        check_supported(request if model in (None, "none") else request.by_fitted_ode())
        episodes = Episodes(bound=bound, fallback=fallback)
        self.problem = problem
        self.period = positive("period", period)
        samples_per_window = count("samples_per_window", samples_per_window, most=10_000)
        task = prepare(problem).task
        if task.stages_have_memory:
            task = replace(task, stage_period=self.period)
        if send is not None and not callable(send):
            raise InputError("send", f"got {send!r}; give a function of the input")
        self._send = send
        if amplitude is not None and exploration is not None:
            raise InputError("amplitude", "has no effect beside an exploration; give it to that")
        size = _size_of_exploration(task, amplitude)

        method: LiveMethod
        self._episodes: LiveEpisodes | None = None
        if model is not None and model != "none":
            for key, value in (("law", law), ("exploration", exploration)):
                if value is not None:
                    raise InputError(key, "has no effect with a model; leave it out")
            self._episodes = LiveEpisodes(
                replace(task, period=self.period),
                networks,
                FitOptions(seed=seed, model=model),
                count("steps", steps, least=100),
                size,
            )
            method = _ByEpisodes(self._episodes)
        else:
            method = LiveTuning(
                networks_to_learn(task, networks, seed),
                law,
                as_exploration(exploration, RandomSteps()),
                amplitude=size,
                period=self.period,
                samples_per_window=samples_per_window,
                seed=seed,
            )

        state_bound = None
        if episodes.bound is not None:
            state_bound = StateBound(problem, episodes.bound, episodes.fallback)
        self._loop = LiveLoop(task, method, self.period, samples_per_window, state_bound)

    def step(self, t: float, x: Any, applied: Any = None) -> Any:
        """The input for state `x` at time `t`: a tensor for a tensor, and else a NumPy array.

        It is always finite, and within the limits. An unusable sample (NaN, an impossible jump, or
        a time that does not advance) repeats the episode's last input; a whole window of them gives
        the trim. Nothing is learned across one, or across a late one. The problem's stages run once
        in each call.

        If the plant got another input than the last call returned, give that as `applied`, (m,).
        The learner then learns from it. For one that changed in between, give its mean.
        """
        try:
            return self._step(t, x, applied)
        except BaseException:
            self._make_safe_after_error()
            raise

    def _step(self, t: float, x: Any, applied: Any) -> Any:
        state = _as_vector("x", x, self.problem.n_states)
        if applied is not None:
            self._loop.note_applied(_as_vector("applied", applied, self.problem.n_inputs))
        u = self._loop.step(float(t), state)
        # The copy is an ordinary tensor, even where u was made in inference mode.
        return u.clone() if isinstance(x, Tensor) else u.cpu().numpy()

    def reset(self, *, fell: bool = False) -> None:
        """Say that the plant was restarted or moved. The clock and the stages then start again.

        With a `model` this ends an episode, and `fell` says that it was stopped as a failure.
        """
        self._make_safe()
        self._loop.reset(fell=fell)

    def __enter__(self) -> Self:
        if self._send is None:
            raise InputError("send", "is missing; a with block needs it to set the trim at its end")
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None:
            self._make_safe()
        else:
            self._make_safe_after_error()

    def _make_safe(self) -> None:
        """Send the trim, if there is a way to."""
        if self._send is None:
            return
        self._loop.return_to_trim()
        try:
            with uninterrupted():
                self._send(self.problem.trim.cpu().numpy().copy())
        except Exception:
            log_lost_rig()
            raise

    def _make_safe_after_error(self) -> None:
        # The first error is the one that the user needs to see.
        with contextlib.suppress(Exception):
            self._make_safe()

    @property
    def actor(self) -> nn.Module:
        """A copy of the controller as it is now, with set point and limits."""
        _, actor = self._loop.method.networks
        return self._loop.task.controller(actor)

    @property
    def critic(self) -> nn.Module:
        """A copy of the critic as it is now, in the plant's own coordinates."""
        critic, _ = self._loop.method.networks
        return Framed(critic, self.problem.set_point)

    @property
    def dropped(self) -> int:
        """The number of samples that were unusable or late."""
        return self._loop.dropped

    @dropped.setter
    def dropped(self, number: int) -> None:
        self._loop.dropped = number

    @property
    def in_fallback(self) -> bool:
        """Whether the state has passed the bound, and has not yet come back within half of it."""
        return self._loop.outside

    @property
    def done(self) -> bool:
        """Whether a learner with a `model` has had its `steps`."""
        return self._episodes is not None and self._episodes.done

    @outside_inference_mode()
    def result(self) -> Result:
        """With a `model`: the best controller so far, with the verdict of its trials."""
        if self._episodes is None:
            raise InputError("model", "is needed for trials; or judge the networks with assess")
        self._make_safe()
        return self._episodes.result()

    def save(self, path: PathLike) -> None:
        """Store the weights, what the law and the stages remember, and with a `model` each step."""
        self._loop.save(path)

    @outside_inference_mode()
    def restore(self, path: PathLike) -> None:
        """Go on from `save`, in a learner that was built the same way, for the same problem.

        The stages go on from their stored memory, so call `reset` too if the plant has been moved.
        """
        self._make_safe()
        self._loop.restore(path)


class _ByEpisodes(LiveMethod):
    """The method of a learner with a `model`: it records in each step, and learns at each reset."""

    def __init__(self, episodes: LiveEpisodes) -> None:
        self.episodes = episodes

    @property
    def networks(self) -> Pair:
        return self.episodes.networks

    def propose(self, x: Tensor, number: int, *, may_explore: bool) -> tuple[Tensor, Tensor]:
        u = self.episodes.act(x, may_explore=may_explore)
        # Until there is a controller, the whole input is exploration, and stops past the bound.
        if self.episodes.has_controller or self.episodes.done:
            return u, torch.zeros_like(u)
        return torch.zeros_like(u), u

    def record(self, sample: Sample, *, outside: bool) -> None:
        self.episodes.record(sample.time, sample.state, sample.input, outside=outside)

    def correct_input(self, u: Tensor) -> None:
        self.episodes.correct_input(u)

    def note_gap(self) -> None:
        self.episodes.note_gap()

    def end_episode(self, *, fell: bool) -> None:
        self.episodes.end_episode(fell=fell)

    def state(self) -> dict[str, Any]:
        return {"episodes": self.episodes.state()}

    def restore(self, stored: dict[str, Any], path: str) -> None:
        if "episodes" not in stored:
            raise InputError(path, "was saved with another setting of model; use that")
        self.episodes.restore(stored["episodes"])


def _as_vector(key: str, value: Any, size: int) -> Tensor:
    """It may hold NaN, since a bad sample is dropped and not refused."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(np.array(value, dtype=np.float64))
    if value.shape != (size,):
        raise InputError(key, f"expected shape ({size},), got {tuple(value.shape)}")
    return value


def _size_of_exploration(task: ProblemTask, amplitude: float | None) -> Tensor:
    """The size of each input, (m,), for an exploration that has none of its own."""
    if amplitude is not None:
        return positive("amplitude", amplitude) * input_span(task.problem)
    size = task.natural_input()
    if task.input_limits is None:
        return size
    return size.minimum(task.input_limits.abs().amax(-1))
