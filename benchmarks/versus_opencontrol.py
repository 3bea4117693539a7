"""`collect` and `fit` against OpenControl's off-policy iteration, on the same plant time.

OpenControl keeps its default integrator and sampling. It gets a sum of sinusoids for each input,
a tight stopping threshold and no logging; on `sine_gain` both get the same polynomial terms.
"""

import tempfile

import numpy as np
from common import isolated, library, print_table, timed

PLANT_SECONDS, EPISODES = 10.0, 1000
CRITIC, ACTOR = np.array([[2, 0], [1, 1], [0, 2]]), np.array([[1, 1], [3, 1], [5, 1]])


def describe(name):
    """The problem as plain arrays, so that OpenControl's process need not hold it."""
    problem = library().make_problem(name)
    x = problem.region.points()
    matrices = (
        [] if name == "sine_gain" else [*problem.plant.buffers(), problem.cost.Q, problem.cost.R]
    )
    return x.numpy(), problem.optimum.policy(x).numpy(), [m.numpy() for m in matrices]


def ours(name, x):
    sirl = library()
    problem, networks = sirl.make_problem(name), "quadratic"
    if name == "sine_gain":
        bases = (sirl.Polynomial(2, exponents=rows) for rows in (CRITIC, ACTOR))
        networks = sirl.basis_networks(problem, *bases)

    def run():
        data = sirl.collect(problem, episodes=EPISODES, window=0.99 * PLANT_SECONDS / EPISODES)
        return sirl.fit(problem, data, networks=networks)

    result, seconds = timed(run, repeats=3)
    assert result.plant_seconds <= PLANT_SECONDS
    return seconds, result.actor(problem.like.new_tensor(x)).detach().numpy()


def theirs(name, x, matrices):
    from OpenControl import ADP_control as adp

    inputs = matrices[1].shape[1] if matrices else 1
    frequencies = np.random.default_rng(0).uniform(0.5, 15, (inputs, 20))
    options = {
        "data_eval": 0.1 - 1e-9,  # keeps rounding from adding a sample to each window
        "num_data": round(PLANT_SECONDS / 0.1),
        "explore_noise": lambda t: 0.3 * np.sin(frequencies * t).sum(-1),
    }

    def sine_gain(t, x, u):
        gain = np.sin(x[0])
        return [x[1] - x[0], -(x[0] + x[1]) / 2 + x[1] * gain**2 / 2 + gain * u[0]]

    def terms(rows):
        return lambda x: (np.asarray(x)[..., None, :] ** rows).prod(-1)

    system = adp.LTI(*matrices[:2]) if matrices else adp.NonLin(sine_gain, (2, 1))
    system.setSimulationParam(t_sim=(0, PLANT_SECONDS))
    with tempfile.TemporaryDirectory() as logs:
        if matrices:
            learner = adp.LTIController(system, logs)
            learner.setPolicyParam(Q=matrices[2], R=matrices[3], **options)
        else:
            learner = adp.NonLinController(system, logs)
            learner.setPolicyParam(phi_func=terms(CRITIC), psi_func=terms(ACTOR), **options)
        found, seconds = timed(lambda: learner.offPolicy(stop_thres=1e-9, viz=False), repeats=3)
    return seconds, -x @ found[0].T if matrices else terms(ACTOR)(x) @ found[1].T


def rows():
    for name in ("diesel_engine", "f16", "sine_gain"):
        (x, best, matrices), _ = isolated(describe, name)
        runs = isolated(ours, name, x), isolated(theirs, name, x, matrices)
        seconds = [run[0][0] for run in runs]
        errors = [float(abs(run[0][1] - best).max() / abs(best).max()) for run in runs]
        yield f"`{name}`", *seconds, seconds[1] / seconds[0], *errors, *(run[1] for run in runs)


def main():
    header = ["Problem", "Our seconds", "Their seconds", "Speed-up", "Our error", "Their error"]
    print_table([*header, "Our MB", "Their MB"], rows())
