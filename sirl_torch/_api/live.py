"""A learner for a rig or an outside simulator: the caller runs the plant."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.archives import read_archive, write_archive
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.writing import PathLike
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.control.framed import Framed
from sirl_torch.core.laws import Law
from sirl_torch.identification.learning.live_episodes import LiveEpisodes
from sirl_torch.identification.ode.model import own_model
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.online.episodes import Episodes, StateBound
from sirl_torch.online.replay import Replay
from sirl_torch.online.tuning import measure
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.result import Result
from sirl_torch.sources.signals import RandomSteps, as_exploration
from sirl_torch.sources.windows import sampled_windows

_AHEAD = 256  # samples of exploration that are computed at once


def _is_finite(values: Tensor) -> bool:
    return all(map(math.isfinite, values.tolist()))  # a fifth of the time of torch's task test


class LiveLearner:
    """Call `step(t, x)` once every `period` seconds, and hold the input that it returns.

    A window is `samples_per_window` periods long. `bound` and `fallback` are as in `Episodes`;
    without a fallback, the actor acts alone past the bound. The work of a solve is spread over
    many calls, so that each one is short. `dropped` counts the samples that were unusable or late.

    With a `model`, nothing is learned in `step`. Call `reset` after each episode: it may take a
    minute, to fit the model and solve on it. When the learner is `done`, take its `result()`.

    Args:
        problem: It needs no plant.
        period: Seconds between calls.
        samples_per_window: Periods in a window.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        law: By default `Replay`.
        exploration: An `Exploration`, or any function of time.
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

    def __init__(
        self,
        problem: Problem,
        *,
        period: float,
        samples_per_window: int = 10,
        networks: Networks = "quadratic",
        law: Law | None = None,
        exploration: Any = None,
        bound: Any = None,
        fallback: Callable[[Tensor], Tensor] | None = None,
        model: nn.Module | str | None = None,
        steps: int = 1500,
        seed: int = 0,
    ) -> None:
        request = Request.of(problem, None, Verb.LIVE, law=law)
        check_supported(request if model in (None, "none") else request.by_fitted_ode())
        Episodes(bound=bound, fallback=fallback)
        self.problem, self.period = problem, positive("period", period)
        self._steps = count("samples_per_window", samples_per_window, most=10_000)
        task = prepare(problem).task
        if task.stages_have_memory:
            task = replace(task, stage_period=self.period)
        self._stage_memory = task.first_memory(task.origin)
        size = task.natural_input()
        if task.input_limits is not None:
            size = size.minimum(task.input_limits.abs().amax(-1))
        self._episodes = None
        if own_model(model, problem) is not None or model == "ode":
            for key in [
                k for k, v in (("law", law), ("exploration", exploration)) if v is not None
            ]:
                raise InputError(key, "has no effect with a model; leave it out")
            own, options = replace(task, period=self.period), FitOptions(seed=seed, model=model)
            self._episodes = LiveEpisodes(
                own, networks, options, count("steps", steps, least=100), size
            )
            networks = "quadratic"  # no law runs
        self._model = networks_to_learn(task, networks, seed)
        # Fewer stored windows and fewer solves than in a simulation, to keep every call short.
        self._law: Any = law or Replay(capacity=max(200, 10 * self._model.n_weights), every=200)
        self._weights = self._model.weights().detach()[None]
        self._state = self._law.start(self._model, self._weights)
        self._bound = None if bound is None else StateBound(problem, bound, fallback)
        self._has_fallback = fallback is not None
        signal = as_exploration(exploration, RandomSteps())
        self._signal = signal.signal(1, size, self._steps * self.period, seed)
        self._offsets = (torch.arange(_AHEAD, dtype=torch.float64) + 0.5) * self.period
        self._table: tuple[int, Tensor] = -1, size
        self._calls, self._time, self.dropped = 0, -math.inf, 0
        self._outside = torch.zeros((), dtype=torch.bool, device=size.device)
        self._input, self._missed = 0 * size, 0
        self._buffer: list[tuple[float, Tensor, Tensor]] = []
        self._work: Iterator[object] = iter(())
        self._solving: Iterator[Tensor | None] = iter(())
        self._due = False
        # Replay's update is done in pieces, unless a subclass has written its own.
        self._spreads = type(self._law).update is Replay.update

    @property
    def _networks(self) -> Pair:
        return self._episodes.networks if self._episodes else self._model.networks(self._weights[0])

    @property
    def actor(self) -> nn.Module:
        """A copy of the controller as it is now, with set point and limits."""
        return self._model.task.controller(self._networks[1])

    @property
    def critic(self) -> nn.Module:
        return Framed(self._networks[0], self.problem.set_point)

    @property
    def done(self) -> bool:
        """Whether a learner with a `model` has had its `steps`."""
        return self._episodes is not None and self._episodes.done

    def result(self) -> Result:
        """With a `model`: the best controller so far, with the verdict of its trials."""
        if self._episodes is None:
            raise InputError("model", "is needed for trials; or judge the networks with assess")
        return self._episodes.result()

    @property
    def in_fallback(self) -> bool:
        return bool(self._outside)

    def step(self, t: float, x: Any) -> Any:
        """The input for state `x` at time `t`: a tensor for a tensor, and else a NumPy array.

        An unusable sample (NaN, or a time that does not advance) repeats the last input; a whole
        window of them gives the trim. No window is learned from across one, or across a late one.
        """
        problem, t = self.problem, float(t)
        state = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x, dtype=np.float64))
        if state.shape != (problem.n_states,):
            raise InputError("x", f"expected shape ({problem.n_states},), got {tuple(state.shape)}")
        # A third faster than no_grad on tensors this small, but deep networks need autograd.
        with torch.inference_mode(self._model.linear and not self._episodes), torch.no_grad():
            u = self._advance(t, state)
        return u.clone() if isinstance(x, Tensor) else u.cpu().numpy()

    def _advance(self, t: float, state: Tensor) -> Tensor:
        problem = self.problem
        state = state.to(problem.dtype_and_device) - problem.set_point
        u = self._control(state) if self._time < t < math.inf and _is_finite(state) else None
        if u is None or not _is_finite(u):
            self.dropped, self._missed, self._buffer = self.dropped + 1, self._missed + 1, []
            self._input = self._input if self._missed <= self._steps else 0 * self._input
        else:
            if self._buffer and t - self._time > 2.5 * self.period:
                self.dropped, self._buffer = self.dropped + 1, []
            self._time, self._input, self._missed = t, u, 0
            self._buffer.append((t, state, u))
            if self._episodes is None:
                self._learn_a_little()
            else:
                self._episodes.record(*self._buffer.pop(), outside=bool(self._outside))
        return problem.clip(self._input + problem.trim)

    def reset(self, *, fell: bool = False) -> None:
        """Say that the plant was restarted or moved. The clock may then start again.

        With a `model` this ends an episode, and `fell` says that it was stopped as a failure.
        """
        if self._episodes is not None:
            self._episodes.end_episode(fell=fell)
        self._buffer, self._time = [], -math.inf
        self._stage_memory = torch.zeros_like(self._stage_memory)

    def _control(self, x: Tensor) -> Tensor:
        task = self._model.task
        block, row = divmod(self._calls, _AHEAD)
        self._calls += 1
        if self._table[0] != block:
            start = self._offsets.new_tensor([block * _AHEAD * self.period])
            self._table = block, self._signal(start, self._offsets)[0, :, 0]
        mu = task.clip(self._model.policy(self._weights[0], x[None])[0])
        if self._bound is not None:
            self._outside = self._bound.outside(x, self._outside)
        e = self._table[1][row]
        if self._episodes is not None:
            acting = self._episodes.act(x)
            mu, e = (
                (acting, 0 * e) if self._episodes.learner.tried or self.done else (0 * e, acting)
            )
        wanted = mu + e
        if self._bound is not None and self._outside:
            wanted = self._bound.fallback(x[None])[0].to(mu) if self._has_fallback else mu
        u, self._stage_memory = task.apply_sample(wanted, x, self._stage_memory)
        return u

    def _learn_a_little(self) -> None:
        if len(self._buffer) > self._steps:
            for _ in self._work:  # left over only when windows are a sample or two long
                pass
            self._work, self._buffer = self._absorb(self._buffer), self._buffer[-1:]
        if next(self._work, False) is not False:
            return
        found = next(self._solving, False)
        if isinstance(found, Tensor):
            self._accept(found[None], self._state)
        elif found is False and self._due and self._spreads:
            self._due = False
            self._solving = self._law.solve(self._model, self._weights[0], self._state, 0)

    def _absorb(self, samples: list[tuple[float, Tensor, Tensor]]) -> Iterator[None]:
        """Learn from one window, yielding between the pieces of the work."""
        model, (times, states, inputs) = self._model, zip(*samples, strict=True)
        x, u = torch.stack(states)[None, None], torch.stack(inputs[:-1])[None, None]
        steps = torch.tensor(times, dtype=torch.float64).diff()[None, None]
        windows = sampled_windows(x, u, steps)
        yield
        valid = torch.ones(1, 1, dtype=torch.bool, device=x.device)
        measured = yield from measure(model, self._weights, windows, valid, times[-1] - times[0])
        if not (measured.error + measured.regressor.square().sum(-1)).isfinite():
            return
        if not self._spreads:
            self._accept(*self._law.update(model, self._weights, self._state, measured))
        elif self._table[1].any():  # held inputs differ from mu even when exploration has stopped
            self._due |= bool(self._law.store(model, self._state, measured))
        yield

    def _accept(self, weights: Tensor, state: dict[str, Tensor]) -> None:
        if weights.isfinite().all():
            self._weights, self._state = weights, state

    def save(self, path: PathLike) -> None:
        """Store the weights and all that the law remembers."""
        content = {
            "law": type(self._law).__name__,
            "weights": self._weights,
            "networks": self._model.state_dict(),
            "state": self._state,
            "counts": [self._calls, self.dropped, self._steps],
        }
        if self._episodes is not None:
            content["episodes"] = self._episodes.learner.state()
        write_archive(path, "live learner", content)

    def restore(self, path: PathLike) -> None:
        """Go on from `save`, in a learner that was built the same way."""
        stored, device = read_archive(path, "live learner"), self._weights.device
        built = type(self._law).__name__, self._weights.shape, self._steps
        if (stored["law"], stored["weights"].shape, stored["counts"][2]) != built:
            raise InputError(str(path), "was saved with other networks, law or window; use those")
        if ("episodes" in stored) != (self._episodes is not None):
            raise InputError(str(path), "was saved with another setting of model; use that")
        if self._episodes is not None:
            self._episodes.restore(stored["episodes"])
        self._model.load_state_dict(stored["networks"])
        self._weights = stored["weights"].to(self._weights)
        self._state = {name: value.to(device) for name, value in stored["state"].items()}
        self._calls, self.dropped, _ = stored["counts"]
        self._work, self._solving = iter(()), iter(())
        self._due = bool(self._state.get("stored", torch.zeros(1)).any())
        self.reset()
