"""The metrics of a run: those that its learner reports, those of its weights, and a user's."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Progress
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.optimum import Optimum, riccati_optimum
from sirl_torch.reporting.curves import Curves, LatestMetrics, OnlineProgress, Schedule
from sirl_torch.reporting.errors import Errors
from sirl_torch.reporting.history import History
from sirl_torch.reporting.weight_metrics import ProblemWatch, WeightMetrics


class Metrics(History):
    """The history of a run's metrics, which also measures them.

    A fit has a row for each report. An online run has one for each point of its schedule, and for
    each report to which a callback adds a metric. Those rows are there once `catch_up` is called.

    Args:
        networks: Those that are learned.
        optimum: A known one, against which errors are reported.
        schedule: That of an online run, or None.

    Attributes:
        optimum: That of the problem as it is now, or None if it is not known.
    """

    def __init__(
        self, networks: ProblemActorCritic, optimum: Optimum | None, schedule: Schedule | None
    ) -> None:
        super().__init__()
        self.optimum = optimum
        self._task = networks.task
        self._curves = None
        if schedule is not None:
            self._curves = Curves(networks, schedule, self, lambda rows: self._of_weights(rows))
        depends_on_plant = optimum is not None or schedule is not None
        self._watch = ProblemWatch(self._task) if depends_on_plant else None
        self.use(networks)

    def use(self, networks: ProblemActorCritic) -> None:
        """Measure these networks from now on."""
        self._networks = networks
        is_online = self._curves is not None
        self._of_weights = WeightMetrics(networks, self.optimum, with_pole=is_online)
        self._final_errors = None if self.optimum is None else Errors(networks, self.optimum)

    def follow_problem(self) -> None:
        """If a callback has changed the plant or the cost, measure against the changed ones."""
        if self._watch is None or not self._watch.has_changed():
            return
        # What ran before the change is measured against what held then.
        self.catch_up()
        if self.optimum is not None:
            self.optimum = riccati_optimum(self._task.problem)
        self.use(self._networks)

    def final_errors(self, critic: nn.Module, actor: nn.Module) -> dict[str, float]:
        """The errors of these networks by their names in a `Result`; none without an optimum."""
        return {} if self._final_errors is None else self._final_errors.summary(critic, actor)

    # The course of a run.

    def begin(self, n_members: int) -> None:
        """Measure the first weights of an online run."""
        if self._curves is not None:
            self._curves.begin(self._networks.weights().expand(n_members, -1))

    def offer(self, progress: Progress) -> None:
        """Put the metrics into the progress, for the callbacks to read and add to."""
        if self._curves is not None and isinstance(progress, OnlineProgress):
            self._curves.add(progress)
            position = float(progress.position[-1])
            progress.metrics = LatestMetrics(partial(self._curves.at_report, position))
        else:
            progress.metrics.update(self._of_weights(progress.weights))

    def keep(self, progress: Progress) -> None:
        """Keep the metrics of the progress, once the callbacks have added theirs."""
        if self._curves is None:
            progress.metrics = _for_each_member(progress.metrics, progress.weights)
            row = {name: values[None] for name, values in progress.metrics.items()}
            self.add(progress.position[-1:], row)
            return
        metrics = progress.metrics
        added = metrics.added() if isinstance(metrics, LatestMetrics) else dict(metrics)
        if added:
            added = _for_each_member(added, progress.weights)
            metrics.update(added)
            self._curves.keep_latest(added)

    def catch_up(self) -> None:
        """Add the rows of an online run that still wait to be measured."""
        if self._curves is not None:
            self._curves.catch_up()

    def end(self) -> None:
        """Let the curves of an online run reach its last window, even if it stopped early."""
        if self._curves is not None:
            self._curves.keep_latest({})


def _for_each_member(metrics: Mapping[str, Any], weights: Tensor) -> dict[str, Tensor]:
    """Each metric as one number for each member, (B,). `weights` are (B, n_weights)."""
    n_members = len(weights)
    checked = {}
    for name, value in metrics.items():
        values = torch.as_tensor(value, dtype=weights.dtype)
        if values.numel() not in (1, n_members):
            raise InputError(name, f"is no metric; give one number, or {n_members} for the members")
        checked[name] = values.detach().to(weights).flatten().expand(n_members)
    return checked
