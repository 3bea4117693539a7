"""Two Gymnasium tasks, beside Stable-Baselines3's SAC with its default settings.

pip install ".[gymnasium]" stable-baselines3
python benchmarks/robots.py [--seeds N] [--sac-steps N] [TASK ...]

The score is the mean return of 100 episodes of the pendulum, or the share of 10 whole episodes
that the double pendulum lasts. SAC is scored every 1,000 steps, which its time leaves out.
"""

import time

import gymnasium
import numpy as np
from common import command_line, library, one_of, print_table

sirl = library()
TASKS = {
    "Pendulum-v1": {
        "cost": sirl.QuadraticCost([1, 1, 0.1], [0.01]), "set_point": [1, 0, 0],
        "steps": 600, "episodes": 100, "goal": -170,
    },
    "InvertedDoublePendulum-v5": {
        "cost": sirl.QuadraticCost([1] * 9, [1]), "set_point": [0, 0, 0, 1, 1, 0, 0, 0, 0],
        "steps": 5000, "episodes": 10, "goal": 1,
    },
}  # fmt: skip


def ours(name, seed):
    task, limit = TASKS[name], gymnasium.make(name).action_space.high
    problem = sirl.Problem(None, task["cost"], set_point=task["set_point"], input_limits=limit)
    return sirl.learn_environment(name, problem, steps=task["steps"], seed=seed)


def score(name, policy):
    size = TASKS[name]["episodes"]
    worlds = gymnasium.make_vec(name, size, vectorization_mode="sync")
    y, _ = worlds.reset(seed=1000)
    returns, fell, over = np.zeros(size), np.zeros(size, bool), np.zeros(size, bool)
    while not over.all():
        y, reward, terminated, truncated, _ = worlds.step(policy(y).astype(np.float32))
        returns, fell = returns + reward * ~over, fell | (terminated & ~over)
        over |= terminated | truncated
    return float(returns.mean() if name == "Pendulum-v1" else 1 - fell.mean())


def sac(name, most):
    from stable_baselines3 import SAC

    agent, seconds = SAC("MlpPolicy", name, seed=0, device="cpu"), 0.0
    for steps in range(1000, most + 1, 1000):  # noqa: B007
        began = time.process_time()
        agent.learn(1000, reset_num_timesteps=False)
        seconds += time.process_time() - began
        reached = score(name, lambda y: agent.predict(y, deterministic=True)[0])
        if reached >= TASKS[name]["goal"]:
            break
    return f"`{name}`", "SAC", 1, steps, reached, reached, seconds


def rows(arguments):
    for name in arguments.tasks:
        began = time.process_time()
        results = [ours(name, seed) for seed in range(arguments.seeds)]
        seconds = (time.process_time() - began) / arguments.seeds
        scores = [score(name, result.actor) for result in results]
        verdicts = " or ".join(sorted({f"`{result.verdict}`" for result in results}))
        median = float(np.median(scores))
        steps = TASKS[name]["steps"]
        yield f"`{name}`", f"Ours: {verdicts}", len(results), steps, median, min(scores), seconds
        if arguments.sac_steps:
            yield sac(name, arguments.sac_steps)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("tasks", nargs="*", type=one_of(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sac-steps", type=int, default=50_000)
    header = ["Task", "Method", "Seeds", "Steps", "Score, median", "Worst", "CPU s"]
    print_table(header, rows(parser.parse_args()))
