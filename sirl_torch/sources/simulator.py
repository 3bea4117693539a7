"""A plant that can be restarted anywhere, within a budget of plant time."""

from itertools import repeat

import torch
from torch import Tensor

from sirl_torch._base.randomness import uniform
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.integration import Solver
from sirl_torch.core.region import Region
from sirl_torch.core.windows import Windows, smooth_windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy, exact_window, simulate
from sirl_torch.sources.probe import PlantScales, probe
from sirl_torch.sources.rollout import FAR, USUAL_STEPS, USUAL_TOLERANCE, Rollout, roll_out
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.windows import collected_windows

_RK4 = Solver()
# Starts are drawn from a region this much wider, since a network is worst at the edge of its data.
_WIDENING = 1.1
# One call of `paths` takes at most this share of the budget that is left.
_SHARE_FOR_PATHS = 0.1
# The seeds of successive calls lie this far apart, so that runs with nearby seeds share none.
_SEED_STRIDE = 1_000_003


class Simulator(Source):
    """A source that restarts anywhere: the problem's plant, or a model that was fitted to data.

    It has three ways to run. `episodes` explores around a policy, `held` applies exactly the inputs
    that it is given, and `paths` closes the loop. None reveals f or g.

    All states, (..., n), and inputs, (..., m), are deviations from the set point and the trim, and
    a policy maps the one to the other. Each run spends its plant seconds from `task.budget`. One
    that the budget cannot cover raises an `InputError`. A fitted model's budget has no limit.

    Args:
        task: Its plant is run.
        exploration: What `episodes` adds to the policy.
        window: The paper's T for `episodes`, in seconds. None is chosen for the plant.
        seed: Fixes the exploration. Each call of `episodes` gets a new draw.

    Examples:
        >>> def share_that_returns(source: sirl.Simulator, policy):
        ...     starts = source.starts(100, torch.Generator().manual_seed(0))
        ...     paths = source.paths(starts, policy, horizon=20, rest=0.01)
        ...     return float(paths.rested.double().mean())
    """

    restarts = True
    exact = True

    def __init__(
        self, task: ProblemTask, exploration: Exploration, window: float | None, seed: int
    ) -> None:
        super().__init__()
        # This refuses a task that has no plant.
        task.simulator()
        self.task = task
        self.exploration = exploration
        self.window = window
        self.seed = seed
        self._n_draws = 0

    def starts(self, size: int, generator: torch.Generator) -> Tensor:
        """Random states, (size, n), from which a controller is wanted. It spends nothing.

        Half are uniform over the region and just past it. A quarter lie near the centres of its
        faces, where a plant may rest, and a quarter are drawn toward the set point.
        """
        region = self.task.region
        x = region.widened(_WIDENING).sample(size, generator)
        x[::4] = region.centres(len(x[::4]), generator)
        shrinkage = uniform(generator, len(x[1::4]), 1).abs()
        x[1::4] *= shrinkage.to(x)
        return x[torch.randperm(size, generator=generator)]

    def episodes(
        self,
        starts: Tensor,
        policy: Policy | None,
        sizes: Tensor | None = None,
        region: Region | None = None,
        share: float = 0.02,
    ) -> Trajectories:
        """An episode of one window from each start, under the policy plus exploration.

        The input passes through the user's stages, the limits and the safety filter. Where there
        is a period, or a stage with memory, it is sampled once and held for the window.

        It spends N windows, and the few short trials of `plan`.

        Args:
            starts: (N, n). A safety filter moves them inward as far as it needs.
            policy: None is a zero input.
            sizes: (N,): a factor on the exploration of each episode.
            region: The window and the exploration's amplitude are chosen to suit it. By default
                the task's.
            share: A window that is not given shrinks until all fit this share of the budget left.

        Returns:
            The states and the applied inputs, which are also kept as `data`. An episode that
            escapes is left out.
        """
        task = self.task.over(region or self.task.region)
        scales, window = self.plan(task, policy, len(starts), share)
        seed = self.seed + _SEED_STRIDE * self._n_draws
        self._n_draws += 1
        data = simulate(
            task,
            starts,
            policy,
            self.exploration,
            scales,
            window=window,
            seed=seed,
            sizes=sizes,
            through_stages=True,
        )
        return self.keep(data)

    def windows(self, starts: Tensor, policy: Policy | None = None) -> Windows:
        """The windows of `episodes`, ready for the Bellman equation."""
        return collected_windows(self.episodes(starts, policy))

    def held(self, x: Tensor, u: Tensor, window: float, steps: int) -> Windows:
        """One window from each state, with exactly its input held. No stage or limit acts on it.

        It spends one window for each state, and does not ask whether the budget covers them.

        Args:
            x: (..., n), with at least one leading axis.
            u: (..., m), with the same leading axes.
            window: In seconds.
            steps: Of the Runge-Kutta method, in the window.

        Returns:
            Windows whose states are (..., steps + 1, n).
        """
        plant = self.task.simulator()
        flat_x = x.flatten(0, -2)
        flat_u = u.flatten(0, -2)
        self.task.budget.spend(len(flat_x) * window)
        self.peak = max(self.peak, float(x.abs().max()))

        path = [flat_x]
        for _ in range(steps):
            path.append(_RK4.step(plant, path[-1], window / steps, repeat((flat_u,))))
        states = torch.stack(path, -2).unflatten(0, x.shape[:-1])
        inputs = u.unsqueeze(-2).expand(*states.shape[:-1], -1)
        return smooth_windows(states, inputs, x.new_tensor(window))

    def paths(
        self,
        starts: Tensor,
        policy: Policy,
        horizon: float,
        *,
        rest: float = 0.0,
        far: float = FAR,
        tolerance: float = USUAL_TOLERANCE,
        steps: int = USUAL_STEPS,
        discount: float = 0.0,
    ) -> Rollout:
        """The closed loop under the policy and all of the controller's stages, with no exploration.

        It spends the time that the paths run, and at most a tenth of the budget that is left. If
        that does not cover all starts for the whole horizon, only the first ones are run.

        Args:
            starts: (N, n). A safety filter moves them inward as far as it needs.
            policy: It gives all inputs, the disturbances included.
            horizon: The longest that a path runs, in seconds.
            rest: A path has returned once its scaled distance from the set point is below this.
            far: A path has escaped once that distance reaches this.
            tolerance: On the relative error of a step.
            steps: The most steps for a path.
            discount: Of the cost, in 1/s.

        Returns:
            The paths' times, (T, N), and states, (T, N, n), their costs, and how each one ended.
        """
        task = self.task.spending(_SHARE_FOR_PATHS)
        task.budget.require(horizon, "a rollout")
        n_affordable = int(min(len(starts), task.budget.left / horizon))
        starts = task.admissible(starts[:n_affordable])
        controller = task.controller(policy, with_disturbances=True)
        return roll_out(
            task,
            controller,
            starts,
            horizon,
            rest=rest,
            far=far,
            tolerance=tolerance,
            steps=steps,
            discount=discount,
        )

    def plan(
        self, task: ProblemTask, policy: Policy | None, n_windows: int, share: float
    ) -> tuple[PlantScales, float]:
        """The plant's scales, and the length of window at which to run `n_windows` of them.

        It spends the short trials that measure the scales, and makes sure that the budget covers
        the windows.

        Args:
            task: This source's, over the region in which the windows will lie.
            policy: The one that they will run under.
            n_windows: How many there will be.
            share: Of the budget that is left. It bounds the windows' time, unless their length is
                set by a period or by `window`.
        """
        scales = probe(task, policy)
        if task.period:
            window = task.period
        elif self.window:
            window = self.window
        else:
            affordable = share * task.budget.left / n_windows
            window = min(exact_window(scales), affordable)
        task.budget.require(n_windows * window, f"{n_windows} episodes")
        return scales, window
