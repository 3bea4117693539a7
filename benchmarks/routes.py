"""Seeded results of every route, to show that a change of the code left them as they were.

    python benchmarks/routes.py record before.json       # on the commit before the change
    python benchmarks/routes.py compare before.json      # on the change

Further words choose the routes whose names hold them. A word that starts with "-" leaves those out.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import torch
from rigs import RIGS
from scipy.signal import cont2discrete

import sirl_torch as sirl

TOLERANCE = 1e-9  # This is relative, and leaves room for rounding alone.
SPRING = cont2discrete((np.array([[0, 1], [-2, -0.2]]), np.eye(2)[:, 1:], np.eye(2), 0), 0.1)[:2]
LIMITS = [[-2, 2], [-0.6, 0.6]]
ROUTES = {}


class Spring(gymnasium.Env):
    """A damped spring that starts at `distance` from its set point."""

    dt = 0.1
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-3, 3, (1,), np.float64)

    def __init__(self, distance=1.0):
        self.distance = distance

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.distance * self.np_random.uniform(0.8, 1.2, 2)
        self.age = 0
        return self.x, {}

    def step(self, action):
        self.x = SPRING[0] @ self.x + SPRING[1] @ action
        self.age += 1
        return self.x, 0.0, False, self.age == 70, {}


def named(name, **changes):
    return sirl.make_problem(name, **changes)


def without_plant(**options):
    return sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]), **options)


def spring_on_a_rig():
    return without_plant(region=[[-2, 2]] * 2, input_limits=3, trim=[0])


def spring_log(noise=0.0, rows=3000):
    random = np.random.default_rng(0)
    inputs = random.uniform(-1, 1, (rows // 5, 1)).repeat(5, axis=0)
    states = np.zeros((rows, 2))
    for k in range(rows - 1):
        states[k + 1] = SPRING[0] @ states[k] + SPRING[1] @ inputs[k]
    states += noise * random.normal(size=states.shape)
    return sirl.Trajectories(0.1 * np.arange(rows), states, inputs)


def not_affine():
    return named("formulas", dynamics=["x1/2+u1"], cost="x1**4/2+u1**2+u1**4/2")


def small(problem, seed):
    return sirl.make_networks(problem, "mlp", hidden=[6, 6], seed=seed)


def live(**options):
    learner = sirl.LiveLearner(spring_on_a_rig(), period=0.1, **options)
    rig = Spring()
    for _ in range(6):
        x, _ = rig.reset(seed=0)
        for k in range(70):
            x, *_ = rig.step(learner.step(0.1 * k, x))
        learner.reset()
    if "model" in options:
        return learner.result()
    return learner.actor(torch.eye(2, dtype=torch.float64))


def add(verb, routes):
    """Each entry is a function that gives the verb's positional arguments, and its options."""
    for name, (arguments, options) in routes.items():
        ROUTES[name] = lambda a=arguments, o=options: verb(*a(), **o)


def on(name, **changes):
    return lambda: [named(name, **changes)]


def on_log(noise=0.0, **changes):
    return lambda: [without_plant(**changes), spring_log(noise)]


def on_collected(name):
    return lambda: [named(name), sirl.collect(named(name), episodes=600)]


SHORT = {"optimizer": sirl.LevenbergMarquardt(iterations=12), "rounds": 1, "episodes": 300}
POLYNOMIAL = {"networks": "polynomial"}
PAPER = {"law": sirl.Gradient(), "window": 0.025, "exploration": sirl.Sinusoids(amplitude=1)}
PAPER["networks"] = lambda problem, seed: (
    sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=[1, 1, 1]),
    sirl.Actor(sirl.Formulas(2, ["x1", "x2*cos(2*x1)", "x2"]), weights=[-0.5, -0.5, -0.5]),
)
EPISODES = {"steps": 300, "networks": "quadratic", "model": "ode"}
INTEGRATOR = "double_integrator"

add(
    sirl.fit,
    {
        "fit linear": (on("f16"), {}),
        "fit scaled": (on("diesel_engine"), {}),
        "fit polynomial": (on("benchmark"), POLYNOMIAL),
        "fit discount": (on("pendulum_upright", discount=0.3), POLYNOMIAL),
        "fit set point": (on("formulas", f=["1-x1**2"], g=[["1"]], set_point=[2]), POLYNOMIAL),
        "fit input limits": (on(INTEGRATOR, input_limits=0.8), POLYNOMIAL),
        "fit state limits": (on(INTEGRATOR, state_limits=LIMITS), {}),
        "fit superposition": (on("vehicle_string", vehicles=24), {}),
        "fit collected": (on_collected("f16"), {}),
        "fit budget": (on("f16"), {"duration": 1.0, "verdict_duration": 50}),
        "fit period": (on(INTEGRATOR), {"period": 0.2}),
        "fit period track": (on(INTEGRATOR, track=True, input_limits=2), {"period": 0.1}),
        "fit period state limits": (on(INTEGRATOR, state_limits=LIMITS), {"period": 0.1}),
        "fit period rate limits": (on(INTEGRATOR, rate_limits=1), {"period": 0.1}),
        "fit game zero-sum": (on("f16_zero_sum"), {}),
        "fit game zero-sum auto": (on("f16_zero_sum", attenuation="auto"), {}),
        "fit game zero-sum unmet": (on("f16_zero_sum", attenuation=0.1), {}),
        "fit game zero-sum period": (on("f16_zero_sum"), {"period": 0.05}),
        "fit game zero-sum nonlinear": (on("zero_sum_nonlinear"), POLYNOMIAL),
        "fit game players": (on("two_players"), POLYNOMIAL),
        "fit game players period": (on("leader_following"), {"period": 0.05}),
        "fit log": (on_log(), {}),
        "fit log noisy": (on_log(0.01), {}),
        "fit log period": (on_log(0.01, track=True), {"period": 0.1}),
        "fit log outputs": (lambda: [RIGS["heaters"].problem(), RIGS["heaters"].log(0)], {}),
        "fit log ode": (on_log(0.001), {"model": "ode"}),
        "fit ode": (on("pendulum_upright"), {"model": "ode", "duration": 100}),
        "deep growth": (on("benchmark"), {"networks": small, **SHORT}),
        "deep growth paths": (on("pendulum_upright"), {"networks": small, **SHORT, "rounds": 2}),
        "deep collected": (on_collected("benchmark"), {"networks": small, **SHORT}),
        "deep log": (on_log(), {"networks": small, "optimizer": SHORT["optimizer"]}),
        "deep log noisy": (on_log(0.01), {"networks": small, "optimizer": SHORT["optimizer"]}),
        "deep game": (on("two_players"), {"networks": small, **SHORT}),
        "deep not affine": (lambda: [not_affine()], {**POLYNOMIAL, **SHORT}),
        "deep not affine period": (lambda: [not_affine()], {**POLYNOMIAL, **SHORT, "period": 0.05}),
        "long value iteration": (on("weak_pendulum"), {"networks": small, "episodes": 24}),
    },
)
add(
    sirl.learn,
    {
        "learn replay": (on("f16"), {"duration": 3}),
        "learn paper eager": (on("benchmark"), {**PAPER, "duration": 2, "engine": "eager"}),
        "learn paper compiled": (on("benchmark"), {**PAPER, "duration": 20}),
        "learn adaptive": (
            on("benchmark"),
            {**PAPER, "duration": 0.5, "solver": sirl.Solver(method="dopri5")},
        ),
        "learn held": (
            on("benchmark"),
            {**PAPER, "duration": 5, "law": sirl.Gradient(form="held")},
        ),
        "learn leaky": (on("benchmark"), {**PAPER, "duration": 5, "law": sirl.Gradient(sigma=0.1)}),
        "learn least squares": (on(INTEGRATOR), {"law": sirl.LeastSquares(), "duration": 20}),
        "learn episodes": (
            on("benchmark"),
            {**PAPER, "duration": 3, "episodes": sirl.Episodes(length=4, parallel=3)},
        ),
        "learn fallback": (
            on(INTEGRATOR),
            {"duration": 5, "episodes": sirl.Episodes(bound=0.05, fallback=lambda x: -x[..., 1:])},
        ),
        "learn state limits": (on(INTEGRATOR, state_limits=LIMITS), {"duration": 3}),
        "learn game zero-sum": (on("f16_zero_sum"), {"duration": 5}),
        "learn game players": (on("leader_following"), {"duration": 3}),
        "learn game players sliding": (
            on("leader_following"),
            {"duration": 0.1, "window": 0.05, "law": sirl.Gradient(form="sliding")},
        ),
        "learn baseline": (on("f16"), {"duration": 10, "law": sirl.SynchronousIRL()}),
        "deep learn": (on("benchmark"), {"networks": small, "duration": 2, "window": 0.01}),
    },
)
add(
    sirl.policy_iteration,
    {
        f"baseline {method}": (on("f16"), {"method": method, "iterations": 5})
        for method in ("model_based", "integral", "exploring", "value_iteration")
    },
)
add(
    sirl.learn_environment,
    {
        "rig nearby": (lambda: [Spring(0.05), spring_on_a_rig()], {"steps": 600}),
        "rig episodes": (lambda: [Spring(), spring_on_a_rig()], EPISODES),
    },
)
add(live, {"rig live": (list, {}), "rig live episodes": (list, EPISODES)})
ROUTES["assess"] = lambda: sirl.assess(named("f16"), *sirl.fit(named("f16")).networks)
ROUTES["learn unroll"] = lambda: sirl.unroll(named("benchmark"), **PAPER, duration=0.2).weights


def outcome(route):
    """The words and the numbers of a route's result."""
    with warnings.catch_warnings(action="ignore"):
        result = ROUTES[route]()
    if isinstance(result, torch.Tensor):
        return {"words": [], "numbers": {"values": result.flatten().tolist()}}
    controller = result.make_controller()
    readings = result.set_point.numpy() + 0.1 * np.arange(1, 5)[:, None]
    numbers = {
        "gain": result.K.flatten().tolist(),
        "inputs": np.ravel([controller.step(reading) for reading in readings]).tolist(),
        "plant seconds": [result.plant_seconds],
        "verdict seconds": [result.verdict_seconds],
    }
    return {"words": [result.verdict, str(result.method)], "numbers": numbers}


def differences(now, before):
    if now["words"] != before["words"]:
        yield f"{before['words']} became {now['words']}"
    for name, values in before["numbers"].items():
        gap = np.abs(np.subtract(now["numbers"][name], values)).max()
        if gap > TOLERANCE * np.abs(values).max():
            yield f"{name} moved by {gap / np.abs(values).max():.1e}"


def chosen(words):
    wanted = [word for word in words if not word.startswith("-")] or [""]
    unwanted = [word[1:] for word in words if word.startswith("-")]
    for route in ROUTES:
        if any(word in route for word in wanted) and not any(word in route for word in unwanted):
            yield route


def main(action, path, *words):
    torch.set_num_threads(1)
    recorded = json.loads(Path(path).read_text()) if Path(path).exists() else {}
    changed = 0
    for route in chosen(words):
        began = time.process_time()
        now = outcome(route)
        seconds = time.process_time() - began
        if action == "record":
            recorded[route] = now
            Path(path).write_text(json.dumps(recorded))
        if route in recorded:
            changes = list(differences(now, recorded[route]))
        else:
            changes = [f"is not recorded in {path}"]
        changed += bool(changes)
        print(f"{route} ({seconds:.1f} s): {'; '.join(changes) or 'the same'}", flush=True)
    return changed


if __name__ == "__main__":
    sys.exit(1 if main(*sys.argv[1:]) else 0)
