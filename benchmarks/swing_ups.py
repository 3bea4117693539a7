"""The four swing-ups with default settings, from a simulator and from a rig.

python benchmarks/swing_ups.py simulator|rig|noisy [--seeds N] [PROBLEM ...]
python benchmarks/swing_ups.py sac FIGURE.png [--sac-steps N]    (needs stable-baselines3)

Costs are over the references in swing_ups.json: summed over all eight starts for a simulator, and
over the two at rest for a rig. "Noisy" adds sensor noise of 0.005 of the region.
"""

import json
import math
import time
from pathlib import Path

import gymnasium
import numpy as np
import torch
from common import command_line, isolated, library, print_table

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


def measured(source, name, seed):
    """The result, its cost ratio (infinite if a start that counts is lost), and the starts kept."""
    rig = None if source == "simulator" else Rig(name, NOISE * (source == "noisy"))
    if rig is None:
        result = sirl.fit(sirl.make_problem(name), networks="mlp", seed=seed)
    else:
        steps = round(RIG_SECONDS[name] / rig.dt)
        result = sirl.learn_environment(rig, rig.unknown(), steps=steps, seed=seed)
    (costs, back), counted = costs_from_starts(name, result.actor, rig), rig and AT_REST
    return (
        result,
        ratio(name, costs, counted) if back[:counted].all() else math.inf,
        int(back.sum()),
    )


def _cells(source, name, seed):
    result, cost, back = measured(source, name, seed)
    return (
        f"{cost:.3f}",
        back,
        result.verdict,
        result.plant_seconds + result.verdict_seconds,
        result.wall_seconds,
    )


def row(source, name, seed):
    cells, memory = isolated(_cells, source, name, seed)
    return f"`{name}`", seed, *cells, memory


def our_curve(name):
    """(plant seconds, wall seconds, cost ratio) of each controller, without the scoring's time."""
    rig, points, began = Rig(name), [], time.perf_counter()

    class Scoring(sirl.Callback):
        def on_progress(self, run, progress):
            self.weights, self.wall = progress.weights[0], time.perf_counter() - began

        def on_episode(self, run, episode):
            if vars(self).get("weights") is not None:
                actor, self.weights = run.model.networks(self.weights)[1], None
                points.append((self.seconds, self.wall, actor))
            self.seconds = episode.plant_seconds

    steps = round(RIG_SECONDS[name] / rig.dt)
    sirl.learn_environment(rig, rig.unknown(), steps=steps, callbacks=[Scoring()])
    return [
        (*times, ratio(name, costs_from_starts(name, actor, rig)[0], AT_REST))
        for *times, actor in points
    ]


def sac_curve(name, most):
    """With its default settings. It sees each angle as cosine and sine, as our networks do."""
    from stable_baselines3 import SAC

    rig, points, wall = Rig(name), [], 0.0
    features = sirl.Periodic(rig.problem.region)
    space = gymnasium.spaces.Box(-np.inf, np.inf, (features.n_features,), np.float64)
    world = gymnasium.wrappers.TransformObservation(
        rig, lambda y: features(torch.from_numpy(y)).numpy(), space
    )
    # Every reward is negative, so an episode that ended in a fall would look like a gain.
    rig.step = lambda action, step=rig.step: _fall_as_time_limit(*step(action))
    agent = SAC("MlpPolicy", world, seed=0, device="cpu")

    def policy(y):
        return torch.from_numpy(agent.predict(features(y).numpy(), deterministic=True)[0]).double()

    for tenth in range(1, 11):
        began = time.perf_counter()
        agent.learn(most // 10, reset_num_timesteps=False)
        wall += time.perf_counter() - began
        cost = ratio(name, costs_from_starts(name, policy, Rig(name))[0], AT_REST)
        points.append((tenth * most // 10 * rig.dt, wall, cost))
    return points


def _fall_as_time_limit(y, reward, fell, over, info):
    return y, reward, False, fell or over, info


def versus_sac(path, most):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5), layout="constrained")
    for column, name in zip(figure.subplots(2, 3).T, RIG_SECONDS, strict=True):
        for label, points in (("sirl-torch", our_curve(name)), ("SAC", sac_curve(name, most))):
            plant, wall, cost = np.transpose(points)
            for axes, times, unit in zip(column, (plant, wall), ("plant", "wall"), strict=True):
                axes.loglog(times, cost, "o-", markersize=3, label=label)
                axes.set_xlabel(f"{unit} seconds")
            best = int(np.nanargmin(cost))
            yield f"`{name}`", label, cost[best], plant[best], wall[best]
        column[0].set_title(name)
    figure.supylabel("cost from rest, over the reference")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("source", choices=["simulator", "rig", "noisy", "sac"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sac-steps", type=int, default=10_000)
    asked = parser.parse_intermixed_args()
    if asked.source == "sac":
        if len(asked.names) != 1:
            parser.error("sac takes the path of one figure")
        header = ["Rig", "Method", "Least cost", "At plant s", "At wall s"]
        print_table(header, versus_sac(asked.names[0], asked.sac_steps))
    else:
        known = REFERENCES if asked.source == "simulator" else RIG_SECONDS
        names = asked.names or known
        if not set(names) <= set(known):
            parser.error(f"the problems of {asked.source} are {', '.join(known)}")
        print_table(
            ["Problem", "Seed", "Cost", "Starts that return", "Verdict", "Plant s", "Wall s", "MB"],
            (row(asked.source, name, seed) for name in names for seed in range(asked.seeds)),
        )
