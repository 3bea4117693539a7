"""Learning on a plant that the caller runs, one sample at a time: the body of `LiveLearner`.

`LiveLoop` takes each sample, guards against bad ones, and sends the input through the state bound
and the stages. Its `LiveMethod` proposes that input, and learns from the samples. The method here
is `LiveTuning`, which runs a tuning law. `_api/live.py` has another, which learns by episodes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.archives import read_archive, write_archive
from sirl_torch._base.errors import InputError
from sirl_torch._base.writing import PathLike
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.laws import Law, LawState, Measurement
from sirl_torch.nn.presets import Pair
from sirl_torch.online.episodes import StateBound
from sirl_torch.online.replay import WINDOWS_FOR_A_WEIGHT, Replay
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.resuming import facts_of, refuse_another_problem
from sirl_torch.sources.fence import Fence
from sirl_torch.sources.readings import ReadingTest
from sirl_torch.sources.windows import sampled_windows

# A sample is late if it comes more than this many periods after the one before.
_LATE_AFTER = 2.5
# The exploration is computed for this many samples at once.
_SAMPLES_IN_A_BLOCK = 256
# The default law stores fewer windows and solves more rarely than in a simulation, to keep every
# call short.
_SMALLEST_CAPACITY = 200
_WINDOWS_BETWEEN_SOLVES = 200
_ARCHIVE_KIND = "live learner"
_BUILT_DIFFERENTLY = "was saved with other networks, law or window; use those"
# `next` gives this for a piece of work that has ended.
_ENDED = object()


class Sample(NamedTuple):
    """A usable sample, in deviations from the set point and the trim."""

    time: float
    state: Tensor  # This is (n,), with its angles wrapped.
    input: Tensor  # This is (m,), and is held until the next sample.


class LiveMethod(ABC):
    """How a live loop chooses its inputs and learns."""

    # Inference mode is a third faster than no_grad on tensors this small, but it bars autograd.
    allows_inference_mode = False

    @property
    @abstractmethod
    def networks(self) -> Pair:
        """Critic and actor as they are now."""

    @abstractmethod
    def propose(self, x: Tensor, number: int, *, may_explore: bool) -> tuple[Tensor, Tensor]:
        """The policy mu and the exploration e, each (m,), for the sample with this number."""

    @abstractmethod
    def record(self, sample: Sample, *, outside: bool) -> None:
        """Learn from a sample. `outside` says that it is past the state bound."""

    @abstractmethod
    def correct_input(self, u: Tensor) -> None:
        """It was u, (m,), that acted after the last sample, in place of that sample's input."""

    @abstractmethod
    def note_gap(self) -> None:
        """The next sample does not follow from the last one, so learn nothing across the two."""

    @abstractmethod
    def end_episode(self, *, fell: bool) -> None:
        """The plant was restarted or moved."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The entries that this method adds to a saved learner."""

    @abstractmethod
    def restore(self, stored: dict[str, Any], path: str) -> None:
        """Go on from a saved learner, or raise an error that names its `path`."""


class LiveLoop:
    """The way from a measured state to the input, with all that guards it.

    Args:
        task: It gives the limits and the stages.
        method: It proposes the inputs, and learns.
        period: Seconds between samples.
        samples_per_window: After more bad samples in a row than this, the input is the trim.
        state_bound: Past it, the fallback acts, or else the policy with no exploration.

    Attributes:
        dropped: The number of samples that were unusable or late.
        outside: Whether the state is past the bound.
    """

    def __init__(
        self,
        task: ProblemTask,
        method: LiveMethod,
        period: float,
        samples_per_window: int,
        state_bound: StateBound | None,
    ) -> None:
        self.task = task
        self.method = method
        self.period = period
        self.samples_per_window = samples_per_window
        self.state_bound = state_bound
        self.dropped = 0
        self.outside = False
        self._outside_as_tensor = task.dtype_and_device.new_zeros((), dtype=torch.bool)
        self._n_samples = 0
        self._bad_in_a_row = 0
        self._last_time = -math.inf
        self._input = task.dtype_and_device.new_zeros(task.n_inputs)
        self._stages_have_memory = task.stages_have_memory
        self._stage_memory = task.first_memory(task.origin)
        self._reading_test = ReadingTest(task.problem)
        self._fence = Fence(task.problem)
        self._fence.watch(range(task.n_states))

    def step(self, t: float, state: Tensor) -> Tensor:
        """The input, (m,), for the state, (n,). Both are in the plant's own coordinates."""
        problem = self.task.problem
        with torch.inference_mode(self.method.allows_inference_mode), torch.no_grad():
            state = state.to(self.task.dtype_and_device)
            x = self.task.region.wrap(state - problem.set_point)
            u = self._control(x) if self._admit(t, state.tolist()) else None
            if u is None:
                self._drop_sample()
            else:
                self._take_sample(Sample(t, x, u))
            return problem.clip(self._input + problem.trim)

    def note_applied(self, applied: Tensor) -> None:
        """This input, (m,), in the plant's own coordinates, has acted since the last sample."""
        if _is_finite(applied):
            u = applied.detach().to(self.task.dtype_and_device) - self.task.problem.trim
            self.method.correct_input(u)
        else:
            self.method.note_gap()

    def _admit(self, t: float, reading: list[float]) -> bool:
        """Whether a sample is usable. If so, the fence follows it."""
        is_in_order = self._last_time < t < math.inf
        if not is_in_order or self._reading_test.fault_of(reading) is not None:
            return False
        if self._last_time == -math.inf:
            self._fence.begin(reading)
        else:
            self._fence.follow(reading)
        return True

    def _control(self, x: Tensor) -> Tensor | None:
        """The input after the bound and the stages, or None if it is not finite."""
        mu, e = self.method.propose(x, self._n_samples, may_explore=self._fence.allows_exploration)
        self._n_samples += 1
        wanted = mu + e
        if self.state_bound is not None:
            self._outside_as_tensor = self.state_bound.outside(x, self._outside_as_tensor)
            self.outside = bool(self._outside_as_tensor)
            if self.outside:
                wanted = self.state_bound.fallback_input(x[None], otherwise=mu[None])[0]

        if not self._stages_have_memory:
            u = self.task.apply(wanted, x)
            return u if _is_finite(u) else None
        u, memory = self.task.apply_sample(wanted, x, self._stage_memory)
        # A memory that is not finite would spoil every later input, so such a sample is dropped.
        if not (_is_finite(u) and _is_finite(memory)):
            return None
        self._stage_memory = memory
        return u

    def _take_sample(self, sample: Sample) -> None:
        follows_a_sample = self._last_time > -math.inf and self._bad_in_a_row == 0
        if follows_a_sample and sample.time - self._last_time > _LATE_AFTER * self.period:
            self.dropped += 1
            self.method.note_gap()
        self._last_time = sample.time
        self._input = sample.input
        self._bad_in_a_row = 0
        self.method.record(sample, outside=self.outside)

    def _drop_sample(self) -> None:
        """The last input is repeated, for a while."""
        self.dropped += 1
        self._bad_in_a_row += 1
        self.method.note_gap()
        if self._bad_in_a_row > self.samples_per_window:
            self.return_to_trim()

    def return_to_trim(self) -> None:
        """Take the trim as the input that now acts."""
        self._input = torch.zeros_like(self._input)
        # The stages start afresh too, since the input that they remember is no longer applied.
        self._stage_memory = self.task.first_memory(self.task.origin)
        self.method.note_gap()

    def reset(self, *, fell: bool) -> None:
        """Start a new episode, whose clock may start anywhere."""
        self._last_time = -math.inf
        self.return_to_trim()
        # This comes last, since it may take long, and may be interrupted.
        self.method.end_episode(fell=fell)

    def save(self, path: PathLike) -> None:
        with torch.inference_mode(self.method.allows_inference_mode), torch.no_grad():
            content = self.method.state()
        content["problem"] = facts_of(self.task.problem, self.period)
        content["counts"] = [self._n_samples, self.dropped, self.samples_per_window]
        if self._stages_have_memory:
            content["stage_memory"] = self._stage_memory
        write_archive(path, _ARCHIVE_KIND, content)

    def restore(self, path: PathLike) -> None:
        """Go on from `save`. No window spans the break, but the stages keep their memory."""
        stored = read_archive(path, _ARCHIVE_KIND)
        refuse_another_problem(str(path), stored.get("problem", {}), self.task.problem, self.period)
        n_samples, dropped, samples_per_window = stored["counts"]
        if samples_per_window != self.samples_per_window:
            raise InputError(str(path), _BUILT_DIFFERENTLY)
        stored_size = len(stored["stage_memory"]) if "stage_memory" in stored else 0
        if stored_size != (len(self._stage_memory) if self._stages_have_memory else 0):
            raise InputError(str(path), "was saved with other stages; use those")

        self.method.restore(stored, str(path))
        self._n_samples = n_samples
        self.dropped = dropped
        self.reset(fell=False)
        if self._stages_have_memory:
            self._stage_memory = stored["stage_memory"].to(self._stage_memory)


class LiveTuning(LiveMethod):
    """A tuning law in its held form, whose work is spread over the calls.

    Each call does one small piece of work. Measuring the last window comes first, and the calls
    that are left over go to `Replay`'s solve.

    Args:
        networks: They give the task and the first weights.
        law: By default a small `Replay`.
        exploration: It is sampled in the middle of each period.
        amplitude: (m,): the size of the exploration, unless that has its own.
        period: Seconds between samples.
        samples_per_window: Periods in a window.
        seed: Of the exploration.
    """

    def __init__(
        self,
        networks: ProblemActorCritic,
        law: Law | None,
        exploration: Exploration,
        *,
        amplitude: Tensor,
        period: float,
        samples_per_window: int,
        seed: int,
    ) -> None:
        if law is None:
            capacity = max(_SMALLEST_CAPACITY, WINDOWS_FOR_A_WEIGHT * networks.n_weights)
            law = Replay(capacity=capacity, every=_WINDOWS_BETWEEN_SOLVES)
        self.actor_critic = networks
        self.law = law
        self.period = period
        self.samples_per_window = samples_per_window
        # Only the paper's closed form gives the regressor without autograd.
        self.allows_inference_mode = networks.linear and networks.equation.closed_form is not None

        # A law expects a batch of runs, so the weights are (1, N).
        self._weights = networks.weights().detach()[None]
        self._law_state = law.start(networks, self._weights)
        # Replay's update is done here in pieces, unless a subclass has written another.
        self._replay: Replay | None = None
        if isinstance(law, Replay) and type(law).update is Replay.update:
            self._replay = law

        self._signal = exploration.signal(1, amplitude, samples_per_window * period, seed)
        self._offsets = (torch.arange(_SAMPLES_IN_A_BLOCK, dtype=torch.float64) + 0.5) * period
        # The exploration is tabulated for the block of samples that has this number.
        self._block_number: int | None = None
        self._block = amplitude[None]

        self._window: list[Sample] = []
        self._measuring: Iterator[None] = iter(())
        self._solving: Iterator[Tensor | None] = iter(())
        self._solve_is_due = False

    @property
    def networks(self) -> Pair:
        return self.actor_critic.networks(self._weights[0])

    def propose(self, x: Tensor, number: int, *, may_explore: bool) -> tuple[Tensor, Tensor]:
        block_number, row = divmod(number, _SAMPLES_IN_A_BLOCK)
        if block_number != self._block_number:
            start = self._offsets.new_tensor([block_number * _SAMPLES_IN_A_BLOCK * self.period])
            self._block = self._signal(start, self._offsets)[0, :, 0]
            self._block_number = block_number
        actor_output = self.actor_critic.policy(self._weights[0], x[None])[0]
        mu = self.actor_critic.task.clip(actor_output)
        e = self._block[row] if may_explore else torch.zeros_like(mu)
        return mu, e

    def record(self, sample: Sample, *, outside: bool) -> None:
        if self._has_wrapped(sample):
            self.note_gap()
        self._window.append(sample)
        if len(self._window) > self.samples_per_window:
            # Work on the window before is left over only if windows are a few samples long.
            self._finish_measuring()
            self._measuring = self._learn_from(self._window)
            # The sample that ends one window also starts the next.
            self._window = [sample]
        if next(self._measuring, _ENDED) is _ENDED:
            self._solve_a_little()

    def _has_wrapped(self, sample: Sample) -> bool:
        """Whether an angle has passed half a turn, where a critic that is not periodic jumps."""
        angles = list(self.actor_critic.task.region.angles)
        if not angles or not self._window:
            return False
        change = sample.state - self._window[-1].state
        return bool((change[angles].abs() > math.pi).any())

    def _finish_measuring(self) -> None:
        for _ in self._measuring:
            pass

    def _learn_from(self, samples: list[Sample]) -> Iterator[None]:
        """Measure one window and hand it to the law. It yields between the pieces of that work."""
        networks = self.actor_critic
        times, states, inputs = zip(*samples, strict=True)
        # The two new axes stand for one run and one plant.
        x = torch.stack(states)[None, None]
        u = torch.stack(inputs[:-1])[None, None]
        step_lengths = torch.tensor(times, dtype=torch.float64).diff()[None, None]
        windows = sampled_windows(x, u, step_lengths)
        yield
        residual = networks.on(windows)
        yield
        error, regressor = residual.linearise(self._weights, networks.task.discount)
        yield

        if not (error + regressor.square().sum(-1)).isfinite():
            return
        valid = torch.ones(1, 1, dtype=torch.bool, device=x.device)
        measured = Measurement(error, regressor, windows, valid, duration=times[-1] - times[0])
        if self._replay is None:
            self._accept(*self.law.update(networks, self._weights, self._law_state, measured))
        # A held input always differs from mu, so Replay cannot see for itself that exploration has
        # stopped.
        elif self._block.any():
            members_due = self._replay.store(networks, self._law_state, measured)
            self._solve_is_due |= bool(members_due)
        yield

    def _solve_a_little(self) -> None:
        """Do one piece of Replay's solve, or begin the next solve if one is due."""
        if self._replay is None:
            return
        solution = next(self._solving, _ENDED)
        if isinstance(solution, Tensor):
            self._accept(solution[None], self._law_state)
        elif solution is _ENDED and self._solve_is_due:
            self._solve_is_due = False
            self._solving = self._replay.solve(
                self.actor_critic, self._weights[0], self._law_state, member=0
            )

    def _accept(self, weights: Tensor, law_state: LawState) -> None:
        if weights.isfinite().all():
            self._weights = weights
            self._law_state = law_state

    def correct_input(self, u: Tensor) -> None:
        if self._window:
            self._window[-1] = self._window[-1]._replace(input=u)

    def note_gap(self) -> None:
        self._window = []

    def end_episode(self, *, fell: bool) -> None:
        self.note_gap()

    def state(self) -> dict[str, Any]:
        self._finish_measuring()
        return {
            "law": type(self.law).__name__,
            "weights": self._weights,
            "networks": self.actor_critic.state_dict(),
            "state": self._law_state,
        }

    def restore(self, stored: dict[str, Any], path: str) -> None:
        if "episodes" in stored:
            raise InputError(path, "was saved with another setting of model; use that")
        is_same_law = stored["law"] == type(self.law).__name__
        if not is_same_law or stored["weights"].shape != self._weights.shape:
            raise InputError(path, _BUILT_DIFFERENTLY)
        device = self._weights.device
        self.actor_critic.load_state_dict(stored["networks"])
        self._weights = stored["weights"].to(self._weights)
        self._law_state = {name: value.to(device) for name, value in stored["state"].items()}
        # Work in progress was not saved, so Replay solves again on the windows that it has.
        self._measuring = iter(())
        self._solving = iter(())
        self._solve_is_due = self._replay is not None and bool(self._law_state["stored"].any())


def _is_finite(values: Tensor) -> bool:
    # On a few numbers this takes a fifth of the time of torch's own test.
    return all(map(math.isfinite, values.tolist()))
