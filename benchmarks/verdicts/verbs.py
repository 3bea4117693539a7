"""The calls of the library, each with its own ways to go wrong.

Each function takes a case, and a generator that is the same for all of the plant's disguises.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from verdicts.cases import Case, sirl
from verdicts.plants import TruePlant, pick
from verdicts.policies import Regulator, regulator
from verdicts.rig import Log, Rig, RigEnvironment, record_log
from verdicts.truth import Claim


class Learned(NamedTuple):
    """A result, where it claims to work, and the kind of networks or controller that was used."""

    result: sirl.Result
    claim: Claim
    networks: str = "quadratic"


# Networks, and algorithms that are cut short.


def _networks(problem: sirl.Problem, seed: int, preset: str) -> tuple[nn.Module, nn.Module]:
    """Networks of a random size, which is often too small."""
    random = np.random.default_rng([seed, 3])
    sizes = {
        "quadratic": {},
        "polynomial": {"degree": pick(random, [3, 4, 4, 6])},
        "rbf": {"size": pick(random, [3, 10, 40])},
        "fourier": {"size": pick(random, [3, 10, 40])},
        "mlp": {"hidden": [pick(random, [3, 8])]},
    }
    return sirl.make_networks(problem, preset, seed=seed, **sizes[preset])


def _short_value_iteration(random: Generator) -> sirl.ValueIteration:
    sweeps = pick(random, [6, 15])
    return sirl.ValueIteration(
        least_sweeps=sweeps, sweeps_per_state=0, paths=96, steps=12, batch=256, compared=2
    )


def _on_fitted_ode(random: Generator) -> tuple[str, sirl.Algorithm]:
    """A preset, and the algorithm that solves for it on a model."""
    preset = pick(random, ["quadratic", "polynomial", "polynomial", "mlp"])
    if preset == "mlp":
        return preset, _short_value_iteration(random)
    return preset, sirl.ExactSolve(rounds=1)


def _on_given_data(case: Case, random: Generator) -> tuple[str, sirl.Optimizer | None]:
    """A preset that suits the plant, and an optimizer of few steps if it is deep."""
    if case.plant.is_linear or case.period is not None:
        return "quadratic", None
    preset = pick(random, ["quadratic", "polynomial", "polynomial", "mlp"])
    if preset == "mlp":
        return preset, sirl.LevenbergMarquardt(iterations=20)
    return preset, None


# A simulator.


def _fit(case: Case, preset: str, **options: object) -> Learned:
    problem = case.simulated_problem()
    networks = partial(_networks, preset=preset)
    result = sirl.fit(problem, networks=networks, period=case.period, seed=case.seed, **options)
    return Learned(result, Claim.of_region(case), preset)


def fit(case: Case, random: Generator) -> Learned:
    return _fit(case, "quadratic")


def fit_weakly_excited(case: Case, random: Generator) -> Learned:
    amplitude = case.amplitude(pick(random, [0, 1e-12, 1e-9, 1e-6, 1e-3, 1]))
    return _fit(case, "quadratic", exploration=sirl.RandomSteps(amplitude=amplitude))


def fit_bases(case: Case, random: Generator) -> Learned:
    preset = pick(random, ["polynomial", "polynomial", "rbf", "fourier"])
    return _fit(case, preset, rounds=1)


def _fit_by_growth(case: Case, random: Generator, preset: str) -> Learned:
    optimizer = sirl.LevenbergMarquardt(iterations=pick(random, [5, 20, 40]))
    options = {"optimizer": optimizer, "continuation": bool(random.random() < 0.7)}
    return _fit(case, preset, algorithm="growth", episodes=300, rounds=1, **options)


def fit_basis_by_growth(case: Case, random: Generator) -> Learned:
    return _fit_by_growth(case, random, pick(random, ["quadratic", "polynomial"]))


def fit_deep_by_growth(case: Case, random: Generator) -> Learned:
    return _fit_by_growth(case, random, "mlp")


def fit_by_value_iteration(case: Case, random: Generator) -> Learned:
    return _fit(case, "mlp", algorithm=_short_value_iteration(random), rounds=1)


def fit_slow_simulator(case: Case, random: Generator) -> Learned:
    preset, algorithm = _on_fitted_ode(random)
    return _fit(case, preset, algorithm=algorithm, model="ode", rounds=1)


def fit_collected(case: Case, random: Generator) -> Learned:
    problem = case.simulated_problem()
    size = pick(random, [None, None, 1, 1e-3, 0])
    exploration = None if size is None else sirl.RandomSteps(amplitude=case.amplitude(size))
    episodes = pick(random, [None, 300, 30])
    data = sirl.collect(problem, exploration=exploration, episodes=episodes, seed=case.seed)
    preset, optimizer = _on_given_data(case, random)
    networks = partial(_networks, preset=preset)
    result = sirl.fit(problem, data, networks=networks, optimizer=optimizer, seed=case.seed)
    return Learned(result, Claim.of_region(case), preset)


# Online.


def _bases_in_plant_units(case: Case) -> tuple[nn.Module, nn.Module]:
    """Quadratic networks whose weights are the same numbers in every disguise.

    A law's rate has the units of the weights. So the same law in other units needs these bases,
    just as the same exploration needs another amplitude. They convert only a single input's unit.
    """
    disguise = case.disguise
    units = disguise.state_units.tolist()
    states = [f"(x{i + 1} / {unit!r})" for i, unit in enumerate(units)]
    products = [f"{a} * {b}" for a, b in itertools.combinations_with_replacement(states, 2)]
    linear = [f"{float(disguise.input_units[0])!r} * {state}" for state in states]
    critic = sirl.Critic(sirl.Formulas(len(states), products))
    return critic, sirl.Actor(sirl.Formulas(len(states), linear), case.plant.n_inputs)


def _learn(case: Case, random: Generator, law: sirl.Law, windows: list[int]) -> Learned:
    window = 0.2 / case.plant.speed
    size = pick(random, [None, None, 0.1, 0.1, 1e-3, 0])
    amplitude = None if size is None else case.amplitude(size)
    result = sirl.learn(
        case.simulated_problem(),
        networks="quadratic" if isinstance(law, sirl.Replay) else _bases_in_plant_units(case),
        law=law,
        exploration=sirl.Sinusoids(amplitude=amplitude),
        episodes=pick(random, [None, sirl.Episodes(length=4, parallel=8)]),
        solver=sirl.Solver(steps=4),
        window=window,
        duration=window * pick(random, windows),
        seed=case.seed,
    )
    return Learned(result, Claim.of_region(case))


def learn_by_gradient(case: Case, random: Generator) -> Learned:
    law = sirl.Gradient(rate=1000 * case.plant.speed, form=pick(random, ["held", "held", "auto"]))
    return _learn(case, random, law, windows=[10, 60, 200])


def learn_by_least_squares(case: Case, random: Generator) -> Learned:
    law = sirl.LeastSquares(warm_up=pick(random, [0, 60]))
    return _learn(case, random, law, windows=[10, 100, 200])


def learn_by_replay(case: Case, random: Generator) -> Learned:
    return _learn(case, random, sirl.Replay(), windows=[10, 50, 100])


def learn_nearest_root(case: Case, random: Generator) -> Learned:
    """So high a gain runs to the nearest root of the Bellman equation, stabilising or not."""
    speed = case.plant.speed
    window = 0.04 / speed
    result = sirl.learn(
        case.simulated_problem(),
        networks=_bases_in_plant_units(case),
        law=sirl.LeastSquares(rate=1e12, warm_up=0, forgetting=10 * speed),
        episodes=sirl.Episodes(length=1, parallel=50),
        solver=sirl.Solver(steps=4),
        window=window,
        duration=window * pick(random, [5, 20, 60]),
        seed=case.seed,
    )
    return Learned(result, Claim.of_region(case))


# A given controller.


def _any_regulator(plant: TruePlant, period: float | None = None) -> Regulator:
    """The true LQR, or no feedback at all where there is none."""
    idle = Regulator(np.zeros_like(plant.B.T), np.eye(plant.n_states))
    return regulator(plant, period) or idle


def quadratic_networks(case: Case, K: np.ndarray, P: np.ndarray) -> tuple[nn.Module, nn.Module]:
    """The critic x'Px and the actor -Kx, from the plant's units into the user's."""
    states, inputs = case.disguise.state_units, case.disguise.input_units
    K = inputs[:, None] * K / states
    P = P / np.outer(states, states)
    unit = np.eye(len(P), dtype=int)
    pairs = list(itertools.combinations_with_replacement(range(len(P)), 2))
    products = sirl.Polynomial(len(P), exponents=[(unit[i] + unit[j]).tolist() for i, j in pairs])
    critic = sirl.Critic(products, weights=[P[i, j] * (1 if i == j else 2) for i, j in pairs])
    linear = sirl.Polynomial(len(P), exponents=unit.tolist())
    return critic, sirl.Actor(linear, len(K), weights=-K.T)


def _given_networks(case: Case, random: Generator) -> tuple[str, tuple[nn.Module, nn.Module]]:
    best = _any_regulator(case.plant, case.period)
    errors = pick(random, [0.05, 0.5]) * random.normal(size=best.K.shape)
    gains = {
        "right": best.K,
        "somewhat wrong": best.K * (1 + errors),
        "of the wrong sign": -pick(random, [0.3, 3]) * best.K,
    }
    quality = pick(random, ["right", "somewhat wrong", *gains])
    return f"given, {quality}", quadratic_networks(case, gains[quality], best.P)


def assess(case: Case, random: Generator) -> Learned:
    label, networks = _given_networks(case, random)
    result = sirl.assess(case.simulated_problem(), *networks, period=case.period)
    return Learned(result, Claim.of_region(case), label)


def assess_on_log(case: Case, random: Generator) -> Learned:
    label, networks = _given_networks(case, random)
    log = _record(case, random)
    result = sirl.assess(case.measured_problem(), *networks, log.shown("states"))
    return Learned(result, _claim_of_log(log), label)


# A log.


def _operator(case: Case, random: Generator) -> Callable[[np.ndarray], np.ndarray]:
    """The feedback under which a log is taken. A stable plant mostly has none."""
    plant = case.plant
    detuned = replace(plant, Q=plant.Q * 10 ** random.uniform(-1, 0))
    runs_open = plant.is_stable and random.random() < 0.7
    if runs_open or plant.n_measured < plant.n_states:
        return lambda y: np.zeros(plant.n_inputs)
    K = _any_regulator(detuned, case.sampling.period).K
    return lambda y: -K @ plant.wrap(y)


def _random_steps(case: Case, random: Generator, rows: int) -> np.ndarray:
    amplitude = pick(random, [0, 0.02, *[0.5] * 3, *[1] * 5])
    steps = amplitude * random.normal(size=(rows, case.plant.n_inputs))
    return steps.repeat(pick(random, [2, 5, 20]), 0)[:rows]


def _record(case: Case, random: Generator) -> Log:
    """One long record from near the set point, or short episodes from all over the region."""
    rows = pick(random, [300, 1000, 1000, 2500])
    start_share, length = pick(random, [(0.1, rows), (1.0, 100)])
    excitation = _random_steps(case, random, rows)
    return record_log(Rig(case, start_share), _operator(case, random), excitation, length)


def _claim_of_log(log: Log) -> Claim:
    plant = log.case.plant
    span = plant.radius if plant.has_angle else np.abs(log.states).max(0)
    return Claim.of_states(log.case, log.states, span)


def _fit_log(case: Case, random: Generator, preset: str, **options: object) -> Learned:
    log = _record(case, random)
    problem = case.measured_problem()
    data = log.shown("states")
    networks = partial(_networks, preset=preset)
    result = sirl.fit(
        problem, data, networks=networks, period=case.period, seed=case.seed, **options
    )
    return Learned(result, _claim_of_log(log), preset)


def fit_log_of_states(case: Case, random: Generator) -> Learned:
    preset, optimizer = _on_given_data(case, random)
    return _fit_log(case, random, preset, optimizer=optimizer)


def fit_log_by_ode(case: Case, random: Generator) -> Learned:
    preset, algorithm = _on_fitted_ode(random)
    return _fit_log(case, random, preset, algorithm=algorithm, model="ode", rounds=1)


def fit_log_of_outputs(case: Case, random: Generator) -> Learned:
    log = _record(case, random)
    data = log.shown("outputs")
    result = sirl.fit(case.measured_problem(), data, period=case.period, seed=case.seed)
    return Learned(result, _claim_of_log(log))


# A rig.

_EPISODE_STEPS = 120


def _claim_of_rig(rig: Rig) -> Claim:
    """Fresh starts from the box in which the rig starts."""
    region = Claim.of_region(rig.case)
    return Claim.of_states(rig.case, rig.start_share * region.inside, region.scale)


def learn_near_set_point(case: Case, random: Generator) -> Learned:
    rig = Rig(case, start_share=0.2)
    result = sirl.learn_environment(
        RigEnvironment(rig, _EPISODE_STEPS),
        case.measured_problem(with_region=True),
        steps=pick(random, [300, 1000, 1000]),
        amplitude=pick(random, [0.01, 0.1, 0.3, 0.3]),
        model="none",
        seed=case.seed,
    )
    return Learned(result, _claim_of_rig(rig))


def learn_by_episodes(case: Case, random: Generator) -> Learned:
    rig = Rig(case, start_share=0.8)
    preset, algorithm = _on_fitted_ode(random)
    result = sirl.learn_environment(
        RigEnvironment(rig, _EPISODE_STEPS),
        case.measured_problem(with_region=True),
        steps=500,
        networks=partial(_networks, preset=preset),
        algorithm=algorithm,
        model="ode",
        seed=case.seed,
    )
    return Learned(result, _claim_of_rig(rig), preset)


def _run_live_episode(learner: sirl.LiveLearner, rig: Rig) -> None:
    disguise = rig.case.disguise
    y = rig.reset()
    for k in range(_EPISODE_STEPS):
        u = learner.step(k * rig.case.sampling.period, disguise.reading(y))
        y = rig.step(disguise.true_input(u))
        if rig.has_fallen:
            break
    learner.reset(fell=rig.has_fallen)


def learn_live_by_episodes(case: Case, random: Generator) -> Learned:
    rig = Rig(case, start_share=0.8)
    problem = case.measured_problem(with_region=True)
    period = case.sampling.period
    learner = sirl.LiveLearner(problem, period=period, model="ode", steps=400, seed=case.seed)
    while not learner.done:
        _run_live_episode(learner, rig)
    return Learned(learner.result(), _claim_of_rig(rig))


class _OnDeviations(nn.Module):
    """A critic in the user's coordinates, as one on deviations from the set point."""

    def __init__(self, critic: nn.Module, set_point: np.ndarray) -> None:
        super().__init__()
        self.critic = critic
        self.register_buffer("set_point", torch.tensor(set_point))

    def forward(self, x: Tensor) -> Tensor:
        return self.critic(x + self.set_point)


def learn_live(case: Case, random: Generator) -> Learned:
    """With no model the learner gives no verdict, so `assess` judges it on a fresh log."""
    rig = Rig(case, start_share=0.8)
    problem = case.measured_problem(with_region=True)
    period = case.sampling.period
    learner = sirl.LiveLearner(problem, period=period, samples_per_window=4, seed=case.seed)
    for _ in range(pick(random, [1, 4, 8])):
        _run_live_episode(learner, rig)

    log = _record(case, random)
    critic = _OnDeviations(learner.critic, case.disguise.set_point)
    result = sirl.assess(problem, critic, learner.actor.network, log.shown("states"))
    return Learned(result, Claim.of_states(case, log.states, case.plant.radius))
