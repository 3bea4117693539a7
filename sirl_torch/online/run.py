"""An online run: stretch after stretch of an experiment, watched, reported and ready to resume."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Progress, Report, deferred_interrupt
from sirl_torch.core.laws import normaliser
from sirl_torch.online.engines import Engine
from sirl_torch.online.experiment import Experiment, Stretch
from sirl_torch.online.flows import Carry, Outcome, broadcastable
from sirl_torch.problems.limits import limit_fraction
from sirl_torch.reporting.curves import OnlineProgress, WindowEnds
from sirl_torch.sources.collection import ESCAPE

# The regressor's Gram matrix over the whole run is kept for at most this many weights.
_MOST_WEIGHTS_FOR_GRAM = 500
# The history holds the regressor for at most this many weights of all members, which is 64 MB.
_MOST_WEIGHTS_FOR_HISTORY = 2000
# A compiled engine is compared with the eager one after the first stretch, at the run's end, and
# whenever the run has grown by this factor. One comparison takes as long as a dozen stretches.
_GROWTH_BETWEEN_CHECKS = 32
# A diverged member keeps these entries of its carry, since they are no part of its motion.
_KEPT_AFTER_DIVERGENCE = ("rate", "count", "time")

# What one member needs to go on from where it is, as plain data. Checkpoints store it.
Snapshot = dict[str, Any]


class Status(NamedTuple):
    """What each member has done so far, up to its divergence if any. Stored runs have these names.

    Attributes:
        weights: (B, N), after the last sound window.
        windows: (B,): how many were sound.
        alive: (B,): whether all were.
        peak: (B, n): the largest size of each state.
        explored: (B, m): whether each input has had any exploration.
        gram: (B, N, N): the sum of the normalised regressor's outer products. It is (B, 0, 0) for
            deep or large networks.
        limit_reach: (B,): the largest share of a state limit that was reached, if there are limits.
    """

    weights: Tensor
    windows: Tensor
    alive: Tensor
    peak: Tensor
    explored: Tensor
    gram: Tensor
    limit_reach: Tensor | None = None

    def entries(self) -> dict[str, Tensor]:
        """The fields that are there, by name."""
        return {name: value for name, value in self._asdict().items() if value is not None}


class OnlineRun:
    """An experiment in progress: its carry, its engine and the status of its members.

    Args:
        experiment: What to run.
        engine: "auto", "eager" or "compiled".
        snapshot: Of an earlier run of one member with the same settings, to go on from.
    """

    def __init__(self, experiment: Experiment, engine: str, snapshot: Snapshot | None) -> None:
        self.experiment = experiment
        self.windows_done = 0
        self.interrupted = False
        weights = experiment.networks.weights().repeat(len(experiment.members), 1)
        self.carry = experiment.begin(weights)
        self.status = self._first_status(weights)
        if snapshot is not None:
            self._restore(snapshot)
            # The engines may round differently, so a resumed run keeps the one that it had.
            if engine == "auto":
                engine = snapshot["engine"]
        windows_left = experiment.n_windows - self.windows_done
        self.engine = Engine(experiment, engine, self.carry, windows_left)

    def run(self, report: Report, *, is_watched: bool) -> None:
        """Run to the end, or until all members have diverged, `report` says True or Ctrl-C.

        A run that `is_watched` by a user's callback reports after every stretch. Any other may join
        several, where they take less time than a report does.
        """
        experiment = self.experiment
        n_reports = 0
        next_check = 1
        with deferred_interrupt() as ctrl_c:
            while self.windows_done < experiment.n_windows and not self.interrupted:
                may_join = n_reports > 0 and not is_watched
                stretch = experiment.run_stretch(self.carry, self.windows_done, may_join=may_join)
                progress = self._take_in(stretch)
                wants_stop = report(progress) or ctrl_c.is_set()

                n_reports += 1
                is_finished = self.windows_done == experiment.n_windows
                if n_reports == next_check or is_finished or wants_stop:
                    self.engine.check_against_eager(self.carry)
                    next_check = _GROWTH_BETWEEN_CHECKS * n_reports

                self.interrupted = wants_stop and not is_finished
                if experiment.silenced is not None and experiment.silenced.all():
                    break

    def _take_in(self, stretch: Stretch) -> Progress:
        """Move the run on by a stretch, and give what the callbacks are to see of it."""
        outcome = stretch.outcome
        sound = self._sound_windows(outcome)
        # These are the weights before the stretch and after each of its windows, (K + 1, B, N).
        weights = torch.cat([self.status.weights[None], outcome.weights])
        normalised = _normalised_regressors(outcome.regressor, sound)

        self.carry = stretch.carry
        self.windows_done += len(sound)
        self.status = self._next_status(stretch, sound, weights, normalised)
        if not sound.is_meta and not self.status.alive.all():
            self._park(~self.status.alive)
        return self._progress(stretch, sound, weights)

    # The status.

    def _first_status(self, weights: Tensor) -> Status:
        networks = self.experiment.networks
        n_members, n_weights = weights.shape
        has_gram = networks.linear and n_weights <= _MOST_WEIGHTS_FOR_GRAM
        gram_size = n_weights if has_gram else 0
        has_limits = networks.task.state_limits is not None
        return Status(
            weights=weights,
            windows=weights.new_zeros(n_members, dtype=torch.long),
            alive=weights.new_ones(n_members, dtype=torch.bool),
            peak=self.experiment.flow.states(self.carry).abs().amax(1),
            explored=weights.new_zeros(n_members, networks.task.n_inputs, dtype=torch.bool),
            gram=weights.new_zeros(n_members, gram_size, gram_size),
            limit_reach=weights.new_zeros(n_members) if has_limits else None,
        )

    def _sound_windows(self, outcome: Outcome) -> Tensor:
        """(K, B): whether each member has not diverged by the end of each window."""
        experiment = self.experiment
        sound = outcome.weights.isfinite().all(-1) & self.status.alive
        # A plant that escapes ends its member, unless a bound restarts it.
        escapes_are_restarted = experiment.state_bound is not None and experiment.episodes.restarts
        if not escapes_are_restarted:
            sound &= (experiment.task.region.scaled_distance(outcome.states) < ESCAPE).all(-1)
        return sound.cumprod(0).bool()

    def _next_status(
        self, stretch: Stretch, sound: Tensor, weights: Tensor, normalised: Tensor
    ) -> Status:
        status = self.status
        states = stretch.outcome.states
        n_sound = sound.sum(0)
        peak = _where_sound(sound, states.abs(), 0.0).amax((0, 2))
        explored = (stretch.exploration != 0).any(2).any(0)

        gram = status.gram
        if gram.numel():
            gram = gram + normalised.mT @ normalised

        limit_reach = status.limit_reach
        limits = self.experiment.task.state_limits
        if limits is not None and limit_reach is not None:
            shares = limit_fraction(states, limits).nan_to_num(0.0)
            limit_reach = limit_reach.maximum(shares.amax((0, 2, 3)))

        return Status(
            weights=weights[n_sound, torch.arange(len(n_sound))],
            windows=status.windows + n_sound,
            alive=sound[-1],
            peak=status.peak.fmax(peak),
            explored=status.explored | explored,
            gram=gram,
            limit_reach=limit_reach,
        )

    def _park(self, diverged: Tensor) -> None:
        """Put diverged members to rest at the origin, where they cost the others nothing."""
        self.experiment.silenced = diverged
        for name, value in self.carry.items():
            if value.is_floating_point() and name not in _KEPT_AFTER_DIVERGENCE:
                parked = torch.where(broadcastable(diverged, value), 0.0, value)
                self.carry[name] = parked.contiguous()

    # The progress.

    def _progress(self, stretch: Stretch, sound: Tensor, weights: Tensor) -> Progress:
        """The series are of each member's first plant, and are NaN after a divergence."""
        experiment = self.experiment
        outcome = stretch.outcome
        n_windows, n_members = sound.shape
        x = outcome.states[:, :, :1]
        u = self._inputs_of_first_plant(stretch)

        series = {
            "states": x[:, :, 0],
            "inputs": u[:, :, 0],
            "weights": outcome.weights,
            "bellman_error": outcome.error[..., 0],
            "exploration": stretch.exploration[:, :, 0],
            **experiment.flow.state_log.series(outcome.law_state),
        }
        if n_members * experiment.networks.n_weights <= _MOST_WEIGHTS_FOR_HISTORY:
            series["regressor"] = outcome.regressor[:, :, 0]

        weights_at_ends = outcome.weights
        if sound.is_meta or not self.status.alive.all():
            series = {name: _where_sound(sound, rows, torch.nan) for name, rows in series.items()}
            weights_at_ends = torch.where(sound[..., None], outcome.weights, self.status.weights)
        ends = WindowEnds(
            sound=sound,
            weights=weights_at_ends,
            weights_before=weights[:-1],
            states=outcome.states,
            inputs=u,
            exploration=stretch.exploration,
            error=outcome.error,
            regressor=outcome.regressor,
            reinforcement=outcome.reinforcement,
        )

        first = self.windows_done - n_windows + 1
        window_numbers = torch.arange(first, self.windows_done + 1, dtype=torch.float64)
        return OnlineProgress(
            fraction=self.windows_done / experiment.n_windows,
            position=window_numbers * experiment.window,
            weights=self.status.weights,
            series=series,
            ends=ends,
            snapshot=self.snapshot,
        )

    def _inputs_of_first_plant(self, stretch: Stretch) -> Tensor:
        """u at the end of each window, (K, B, 1, m)."""
        if stretch.held_inputs is not None:
            return stretch.held_inputs[:, :, :1]
        # An input that is not held was never kept, so it is computed again from states and weights.
        flow = self.experiment.flow
        x = stretch.outcome.states[:, :, :1]
        weights = stretch.outcome.weights.flatten(0, 1)
        actor_output = flow.networks.policy(weights, x.flatten(0, 1)).unflatten(0, x.shape[:2])
        mu = flow.task.constrain(actor_output, x)
        outside = torch.zeros_like(x[..., 0], dtype=torch.bool)
        if flow.state_bound is not None:
            outside = flow.state_bound.outside(x, was_outside=outside)
        return flow.applied_input(x, mu, stretch.exploration[:, :, :1], outside)

    # Resuming.

    def snapshot(self, member: int) -> Snapshot:
        """All that one member needs to go on from here."""

        def of_member(entries: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: value[member : member + 1].clone() for name, value in entries.items()}

        return {
            "settings": self._settings(member),
            "engine": self.engine.name,
            "index": self.windows_done,
            "carry": of_member(self.carry),
            "status": of_member(self.status.entries()),
        }

    def _settings(self, member: int) -> dict[str, int | float | str]:
        """What a resumed run must share with the stored one. Stored runs hold these very words."""
        experiment = self.experiment
        solver = experiment.solver
        episodes = experiment.episodes
        return {
            "seed": experiment.members[member].seed,
            "window": experiment.window,
            "solver": f"{solver.method}, {solver.n_steps} steps",
            "law": f"{type(experiment.law).__name__} ({type(experiment.flow).__name__})",
            "weights": experiment.networks.n_weights,
            "episodes": f"{episodes.parallel} plants, length {episodes.length}",
        }

    def _restore(self, snapshot: Snapshot) -> None:
        self._check_resumable(snapshot)
        device = self.experiment.task.dtype_and_device.device

        def copied(entries: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: value.to(device, copy=True) for name, value in entries.items()}

        self.windows_done = snapshot["index"]
        self.status = Status(**copied(snapshot["status"]))
        carry = copied(snapshot["carry"])
        # Runs that were stored in formats 1 and 2 have no count of windows in their carry.
        if "count" in self.carry and "count" not in carry:
            carry["count"] = self.carry["count"] + self.windows_done
        self.carry = carry

    def _check_resumable(self, snapshot: Snapshot) -> None:
        for key, value in self._settings(member=0).items():
            stored = snapshot["settings"][key]
            if value != stored:
                raise InputError(
                    "resume",
                    f"the stored run has {key} = {stored}, and this one {value}; resume with the "
                    "same settings",
                )
        if _stage_memory_size(snapshot["carry"]) != _stage_memory_size(self.carry):
            raise InputError("resume", "the stored run has other stages; resume with the same ones")
        if not snapshot["status"]["alive"].all():
            raise InputError("resume", "that run diverged; start a new one with other settings")
        if snapshot["index"] > self.experiment.n_windows:
            raise InputError("duration", "is shorter than the stored run already is; lengthen it")


def _normalised_regressors(regressor: Tensor, sound: Tensor) -> Tensor:
    """delta / (1 + delta'delta), from (K, B, P, N) to (B, K P, N), and zero after a divergence."""
    normalised = _where_sound(sound, regressor / normaliser(regressor), 0.0).nan_to_num()
    return normalised.transpose(0, 1).flatten(1, 2)


def _where_sound(sound: Tensor, values: Tensor, otherwise: float) -> Tensor:
    return torch.where(broadcastable(sound, values), values, otherwise)


def _stage_memory_size(carry: Carry) -> int:
    return carry["stage_memory"].shape[-1] if "stage_memory" in carry else 0
