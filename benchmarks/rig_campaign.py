"""Verdicts on logs of random rigs, against the true plant.

python benchmarks/rig_campaign.py [runs] [first seed]
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from common import command_line, print_table
from rigs import Rig, matrices, sirl
from scipy.linalg import block_diag

VERDICTS = ["converged", "suboptimal", "under_excited", "not_stabilizing", "diverged"]


def pick(random, options):
    return options[random.integers(len(options))]


def rig_of(random, A, B, C, *, speed=None, **changes):
    """`speed` is the fastest pole times the period. Units, costs and noise are drawn."""
    A, B, C = (np.atleast_2d(np.array(part, dtype=float)) for part in (A, B, C))
    p, m, clock = len(C), B.shape[1], 10 ** random.uniform(-2, 2)
    speed = speed or 10 ** random.uniform(-1.5, -0.4)
    units = 10 ** random.uniform(-1, 1, p)
    rig = Rig(
        A=clock * A,
        B=clock * B,
        C=units[:, None] * C,
        period=speed / clock / max(1.0, np.abs(np.linalg.eigvals(A)).max()),
        Q=10 ** random.uniform(-0.5, 2) / units**2,
        R=np.ones(m),
        set_point=np.zeros(p),
        trim=np.zeros(m),
        load=pick(random, [0.05, 0.1, 0.3]),
        noise=units * pick(random, [3e-4, 1e-3, 1e-2]),
        samples=pick(random, [300, 1000, 3000, 6000]),
        amplitude=1.0,
        hold=pick(random, [2, 5, 20]),
    )
    return replace(rig, **changes)


def plant(random, *, margin=None, most=3):
    """A and B, with the rightmost pole at -margin."""
    n = random.integers(1, most + 1)
    A, B = random.normal(size=(n, n)), random.normal(size=(n, random.integers(1, min(n, 2) + 1)))
    margin = random.uniform(0.2, 1) if margin is None else margin
    return A - (np.linalg.eigvals(A).real.max() + margin) * np.eye(n), B, np.eye(n)


def either_route(random):
    return {"as_states": random.random() < 0.5}


def dead_time(random):
    return rig_of(random, *plant(random), delay=pick(random, [1, 2, 5, 12])), either_route(random)


def hidden_lags(random):
    rates = np.r_[1, 10 ** random.uniform(0, 1.2, random.integers(1, 4))]
    A, ends = np.diag(-rates) + np.diag(rates[:-1], 1), np.eye(len(rates))
    speed = random.uniform(0.2, 1)
    rig = rig_of(random, A, rates[-1] * ends[:, -1:], ends[:1], speed=speed)
    return replace(rig, Q=rig.Q * pick(random, [1, 30])), either_route(random)


def offsets(random):
    rig = rig_of(random, *plant(random))
    point, trim = 100 * random.normal(size=len(rig.Q)), 5 * random.normal(size=len(rig.R))
    return replace(rig, set_point=point, trim=trim), either_route(random)


def coarse_samples(random):
    rig = rig_of(random, *plant(random), speed=random.uniform(0.3, 2.5), hold=pick(random, [1, 3]))
    return rig, {"as_states": True, "period": pick(random, [None, rig.period])}


def feedback(random):
    rig = rig_of(random, *plant(random, margin=random.uniform(-1, 0.3)))
    gain = replace(rig, Q=rig.Q * 10 ** random.uniform(-1, 0)).regulator()[1]
    amplitude = pick(random, [0, 0.03, 1, 1, 1])
    rig = replace(rig, feedback=gain @ np.linalg.inv(rig.C), amplitude=amplitude)
    return rig, either_route(random)


def marginal(random):
    """An integrator or an undamped swing that is controlled, unweighted, or out of reach."""
    A, B, _ = plant(random, most=2)
    edge = pick(random, [np.zeros((1, 1)), np.array([[0.0, 1], [-1, 0]])])
    whole, fault = block_diag(A, edge), pick(random, ["none", "none", "unweighted", "unreachable"])
    whole[-1, 0] = fault != "unreachable"
    rig = rig_of(random, whole, np.pad(B, ((0, len(edge)), (0, 0))), np.eye(len(whole)))
    rig.Q[len(A) :] *= fault != "unweighted"
    rig.start = np.eye(len(whole))[-1] * (len(edge) - 1) * pick(random, [0, 1])
    return rig, either_route(random)


KINDS = [dead_time, hidden_lags, offsets, coarse_samples, feedback, marginal]


class Outcome(NamedTuple):
    kind: str
    verdict: str
    stable: bool
    cost: float  # over the optimum's

    @property
    def success(self):
        return self.verdict in VERDICTS[:2]

    @property
    def false(self):
        return (self.success and not self.stable) or (
            self.verdict == "converged" and self.cost > 1.05
        )


def learned(number):
    random, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    rig, route = kind(random)
    data = rig.log(number, as_states=route["as_states"])
    with warnings.catch_warnings(action="ignore"):
        result = sirl.fit(rig.problem(), data, period=route.get("period"))
    if route["as_states"]:  # it is asked to steer from states like the log's, and not to filter
        rig = replace(rig, noise=1e-3 * rig.noise, load=rig.hold**0.5)
    return kind, rig, result


def run(number):
    kind, rig, result = learned(number)
    stable = rig.radius(matrices(result)) < 1 - 1e-12
    try:
        cost = rig.over_lqg(result) if rig.radius(rig.lqg()) < 1 - 1e-6 else np.nan
    except ValueError:  # there is no stabilising optimum to compare with
        cost = np.nan
    return Outcome(kind.__name__, result.verdict, stable, cost)


def score(runs):
    """The number of false successes, and the share of good controllers that are successes."""
    return sum(r.false for r in runs), np.mean([r.success for r in runs if r.cost <= 1.05])


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("runs", nargs="?", type=int, default=600)
    parser.add_argument("first_seed", nargs="?", type=int, default=0)
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + asked.runs)
    with Pool(2) as pool:
        runs = pool.map(run, seeds, 5)
    counts = Counter(own[:2] for own in runs)
    print_table(
        ["Kind of rig", *(f"`{verdict}`" for verdict in VERDICTS[:4])],
        (
            [k.__name__.replace("_", " "), *(counts[k.__name__, v] for v in VERDICTS[:4])]
            for k in KINDS
        ),
    )
    false, recognised = score(runs)
    worst = np.nanmax([own.cost for own in runs if own.verdict == "converged"])
    print(f"\n{len(runs)} runs; {false} false successes; the worst converged cost is {worst:.3f}")
    print(f"{recognised:.1%} of the {sum(r.cost <= 1.05 for r in runs)} good ones are successes")
    print(f"{sum(not own.stable for own in runs)} controllers are unstable")
    for number, own in zip(seeds, runs, strict=True):
        if own.false or (own.cost <= 1.05 and not own.success):
            print(f"run {number}: {own}")
    sys.exit(bool(false or recognised < 0.9))
