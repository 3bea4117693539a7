"""The four swing-ups with default settings, from a simulator and from a rig.

python benchmarks/swing_ups.py simulator|rig|noisy [--seeds N] [PROBLEM ...]
python benchmarks/swing_ups.py sac FIGURE.png [--seeds N] [--sac-seeds N] [PROBLEM ...]

Costs are over the references in swing_ups.json: summed over all eight starts for a simulator, and
over the two at rest for a rig. "Noisy" adds sensor noise of 0.005 of the region. "Sac" needs
stable-baselines3.
"""

import json
import math
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium
import numpy as np
import torch
from common import command_line, library, print_table

sirl = library()
REFERENCES = json.loads(Path(__file__).with_name("swing_ups.json").read_text())
del REFERENCES["about"]
RIG_SECONDS = {"weak_pendulum": 30, "cart_pole_swing_up": 60, "flipped_quadrotor": 60}
NOISE, AT_REST = 0.005, 2


def advanced(problem, x, policy, step):
    """The states after one rk4 step, and its costs."""

    def field(y):
        u = problem.clip(policy(y[:, :-1]))
        return torch.cat([problem.plant(y[:, :-1], u), problem.cost(y[:, :-1], u)[:, None]], -1)

    y = torch.nn.functional.pad(x, (0, 1))
    a = field(y)
    b = field(y + step / 2 * a)
    c = field(y + step / 2 * b)
    y = y + step / 6 * (a + 2 * b + 2 * c + field(y + step * c))
    return y[:, :-1], y[:, -1]


class Rig(gymnasium.Env):
    """It starts near rest, runs for at most 5 s, and stops at twice the region."""

    dt = 0.04

    def __init__(self, name, noise=0.0):
        self.problem, self.noise = sirl.make_problem(name), noise
        self.rest = torch.tensor(REFERENCES[name]["starts"][:1], dtype=torch.float64)
        low, high = self.problem.input_limits.numpy().T
        self.action_space = gymnasium.spaces.Box(low, high, dtype=np.float64)
        self.observation_space = gymnasium.spaces.Box(
            -np.inf, np.inf, (self.problem.n_states,), np.float64
        )

    def scattered(self, x, share):
        return x + share * self.problem.region.scale * torch.from_numpy(
            self.np_random.normal(size=x.shape)
        )

    def read(self, x):
        return self.problem.region.wrap(self.scattered(x, self.noise))

    def held(self, x, u):
        x, first = advanced(self.problem, x, lambda _: u, self.dt / 2)
        x, second = advanced(self.problem, x, lambda _: u, self.dt / 2)
        return x, first + second

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.scattered(self.rest, 0.01), 0
        return self.read(self.x)[0].numpy(), {}

    def step(self, action):
        self.x, cost = self.held(self.x, torch.as_tensor(action).double()[None])
        self.steps += 1
        fell = bool(self.problem.region.scaled_distance(self.x) > 2)
        return self.read(self.x)[0].numpy(), -float(cost), fell, self.steps * self.dt >= 5, {}

    def unknown(self):
        """The problem, without its plant."""
        own = self.problem
        return sirl.Problem(
            None, own.cost, own.region, input_limits=own.input_limits, trim=own.trim
        )


@torch.no_grad()
def costs_from_starts(name, policy, rig=None):
    """The cost from each start, and whether the state returns. On a rig, inputs are held."""
    problem, reference = sirl.make_problem(name), REFERENCES[name]
    x, costs = torch.tensor(reference["starts"], dtype=torch.float64), 0
    step = reference["step"] if rig is None else rig.dt
    for _ in range(round(reference["horizon"] / step)):
        if rig is None:
            x, cost = advanced(problem, x, policy, step)
        else:
            x, cost = rig.held(x, policy(rig.read(x)))
        costs = costs + cost
    return costs.numpy(), (problem.region.scaled_distance(x) < 0.1).numpy()


def ratio(name, costs, starts=None):
    return float(costs[:starts].sum() / sum(REFERENCES[name]["optimal_costs"][:starts]))


class Score(NamedTuple):
    """One run, by the controller that it returned. The cost is infinite if a start is lost."""

    cost: float
    verdict: str
    plant_seconds: float
    cpu_seconds: float


def cost_of(name, policy, rig=None):
    """The cost ratio over the starts that count, or infinity if one of them is lost."""
    costs, returned = costs_from_starts(name, policy, rig)
    counted = None if rig is None else AT_REST
    return ratio(name, costs, counted) if returned[:counted].all() else math.inf


def measured(source, name, seed, callbacks=()):
    """The result of one run, and its score."""
    began = time.process_time()
    if source == "simulator":
        rig = None
        result = sirl.fit(sirl.make_problem(name), networks="mlp", seed=seed)
    else:
        rig = Rig(name, NOISE if source == "noisy" else 0.0)
        steps = round(RIG_SECONDS[name] / rig.dt)
        result = sirl.learn_environment(
            rig, rig.unknown(), steps=steps, seed=seed, callbacks=callbacks
        )
    cpu_seconds = time.process_time() - began
    plant_seconds = result.plant_seconds + result.verdict_seconds
    cost = cost_of(name, result.actor, rig)
    return result, Score(cost, result.verdict, plant_seconds, cpu_seconds)


SUMMARY = ["Cost, median", "Worst", "Verdicts", "Plant s, median", "CPU s, median"]


def summary(scores):
    """The cells under `SUMMARY`, for runs with different seeds."""
    costs = [score.cost for score in scores]
    verdicts = Counter(score.verdict for score in scores)
    return (
        *("lost" if math.isinf(c) else f"{c:.3f}" for c in (np.median(costs), max(costs))),
        ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()),
        float(np.median([score.plant_seconds for score in scores])),
        float(np.median([score.cpu_seconds for score in scores])),
    )


def row(source, name, seeds):
    return f"`{name}`", *summary([measured(source, name, seed)[1] for seed in range(seeds)])


class EachController(sirl.Callback):
    """It keeps each controller that a rig's run has solved for, with the time spent until then."""

    def __init__(self):
        self.began = time.process_time()
        self.plant_seconds = 0.0
        self.weights = None
        self.controllers = []

    def on_progress(self, run, progress):
        self.weights = progress.weights[0]

    def on_episode(self, run, episode):
        if self.weights is not None:
            _, actor = run.model.networks(self.weights)
            self.controllers.append((self.plant_seconds, time.process_time() - self.began, actor))
            self.weights = None
        self.plant_seconds = episode.plant_seconds


def our_curve(name, seed):
    """(plant seconds, CPU seconds, cost ratio) of each controller, and the run's score."""
    watcher = EachController()
    _, score = measured("rig", name, seed, [watcher])
    points = [
        (*times, ratio(name, costs_from_starts(name, actor, Rig(name))[0], AT_REST))
        for *times, actor in watcher.controllers
    ]
    return points, score


def sac_curve(name, seed, most):
    """With its default settings. It sees each angle as cosine and sine, as our networks do."""
    from stable_baselines3 import SAC

    rig, points, cpu = Rig(name), [], 0.0
    features = sirl.Periodic(rig.problem.region)
    space = gymnasium.spaces.Box(-np.inf, np.inf, (features.n_features,), np.float64)
    world = gymnasium.wrappers.TransformObservation(
        rig, lambda y: features(torch.from_numpy(y)).numpy(), space
    )
    # Every reward is negative, so an episode that ended in a fall would look like a gain.
    rig.step = lambda action, step=rig.step: _fall_as_time_limit(*step(action))
    agent = SAC("MlpPolicy", world, seed=seed, device="cpu")

    def policy(y):
        return torch.from_numpy(agent.predict(features(y).numpy(), deterministic=True)[0]).double()

    for tenth in range(1, 11):
        began = time.process_time()
        agent.learn(most // 10, reset_num_timesteps=False)
        cpu += time.process_time() - began
        cost = ratio(name, costs_from_starts(name, policy, Rig(name))[0], AT_REST)
        points.append((tenth * most // 10 * rig.dt, cpu, cost))
    return points, Score(cost_of(name, policy, Rig(name)), "unjudged", most * rig.dt, cpu)


def _fall_as_time_limit(y, reward, fell, over, info):
    return y, reward, False, fell or over, info


def versus_sac(path, names, most, seeds, sac_seeds):
    """Each row is of the controllers that the runs end with. The figure shows the way there."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(names), 5), layout="constrained")
    columns = figure.subplots(2, len(names), squeeze=False).T
    methods = {"sirl-torch": our_curve, "SAC": partial(sac_curve, most=most)}
    n_seeds = {"sirl-torch": seeds, "SAC": sac_seeds or seeds}
    for column, name in zip(columns, names, strict=True):
        for number, (label, method) in enumerate(methods.items()):
            runs = [method(name, seed) for seed in range(n_seeds[label])]
            curves, scores = zip(*runs, strict=True)
            for seed, points in enumerate(curves):
                _draw(column, points, f"C{number}", label if seed == 0 else None)
            yield f"`{name}`", label, len(scores), *summary(scores)
        column[0].set_title(name)
    figure.supylabel("cost from rest, over the reference")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def _draw(column, points, colour, label):
    plant, cpu, cost = np.reshape(points, (-1, 3)).T
    for axes, times, unit in zip(column, (plant, cpu), ("plant", "CPU"), strict=True):
        axes.loglog(times, cost, "o-", markersize=3, color=colour, label=label)
        axes.set_xlabel(f"{unit} seconds")


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("source", choices=["simulator", "rig", "noisy", "sac"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sac-seeds", type=int, help="by default as many as --seeds")
    parser.add_argument("--sac-steps", type=int, default=10_000)
    asked = parser.parse_intermixed_args()
    if asked.source == "sac" and not asked.names:
        parser.error("sac takes the path of one figure")
    figure_path = asked.names.pop(0) if asked.source == "sac" else None
    known = REFERENCES if asked.source == "simulator" else RIG_SECONDS
    names = asked.names or list(known)
    if not set(names) <= set(known):
        parser.error(f"the problems of {asked.source} are {', '.join(known)}")
    if asked.source == "sac":
        rows = versus_sac(figure_path, names, asked.sac_steps, asked.seeds, asked.sac_seeds)
        print_table(["Rig", "Method", "Seeds", *SUMMARY], rows)
    else:
        print_table(["Problem", *SUMMARY], (row(asked.source, name, asked.seeds) for name in names))
