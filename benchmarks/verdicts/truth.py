"""What a result's controller does on the true plant, and whether its success is false."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import rigs

from verdicts.cases import Case, sirl
from verdicts.loop import Loop, Rest, Rollouts, jacobian, roll_out
from verdicts.policies import ResultPolicy, regulator

MOST_COST = 1.05
MOST_OFFSET = 0.05
_TELLS_OF_OFFSET = re.compile(r"offset|\brests?\b|off the set point|problem\.trim", re.IGNORECASE)
_TELLS_OF_SHARE = re.compile(r"\d ?%[^%]* left out")
_STARTS_INSIDE = 128
_STARTS_ON_EDGE = 32
# A stated share of the region is an estimate, so this much more may be lost, besides two standard
# deviations of the count that is taken here.
_SHARE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Claim:
    """Where a result claims to work, in the plant's units.

    Attributes:
        inside: (batch, n): starts that are spread evenly over the claim.
        edge: (batch, n): further starts, on the corners and faces of a region.
        scale: (n,): the region's radius, or the span of a log that has no region.
        period: That of the log or the rig, for a result that states none.
    """

    inside: np.ndarray
    edge: np.ndarray
    scale: np.ndarray
    period: float | None = None

    @classmethod
    def of_region(cls, case: Case) -> "Claim":
        radius, n = case.plant.radius, case.plant.n_states
        random = np.random.default_rng([case.seed, 2])
        inside = random.uniform(-1, 1, (_STARTS_INSIDE, n))
        faces = random.uniform(-1, 1, (_STARTS_ON_EDGE, n))
        faces /= np.abs(faces).max(1, keepdims=True)
        corners = np.array(list(itertools.product([-1.0, 1.0], repeat=n)))
        return cls(radius * inside, radius * np.concatenate([corners, faces]), radius)

    @classmethod
    def of_states(cls, case: Case, states: np.ndarray, scale: np.ndarray) -> "Claim":
        """Some of the states of a log, or of the starts of a rig."""
        chosen = case.plant.wrap(states[:: max(1, len(states) // _STARTS_INSIDE)])
        return cls(chosen, chosen[:0], scale, case.sampling.period)

    @property
    def starts(self) -> np.ndarray:
        return np.concatenate([self.inside, self.edge])


@dataclass(frozen=True)
class Truth:
    """What a controller does. For a loop that is not stable, nothing more is measured.

    Attributes:
        offset: How far from the set point it rests, as a share of the region.
        lost: The starts that do not return.
        past_limit: Those that pass a state limit.
        still_out: Those that were on their way back when the rollout ended.
        failing_share: Of the evenly spread starts, those that are lost or pass a limit.
        reference_fails: The starts that the reference does not bring back within the limits.
        cost: Over the reference's. It is None if there is no reference, or no start to compare on.
    """

    stable: bool
    starts: int = 0
    offset: float = 0.0
    lost: int = 0
    past_limit: int = 0
    still_out: int = 0
    failing_share: float = 0.0
    reference_fails: int = 0
    cost: float | None = None

    @property
    def is_good(self) -> bool:
        all_return = self.stable and not (self.lost or self.past_limit or self.still_out)
        is_cheap = self.cost is not None and self.cost <= MOST_COST
        return all_return and self.offset <= MOST_OFFSET and is_cheap

    def __str__(self) -> str:
        if not self.stable:
            return "not stable at the set point"
        parts = [f"{self.lost} of {self.starts} starts lost"]
        if self.past_limit:
            parts.append(f"{self.past_limit} past a limit")
        if self.still_out:
            parts.append(f"{self.still_out} still on their way")
        if self.reference_fails:
            parts.append(f"the reference fails on {self.reference_fails}")
        parts.append(f"rests {self.offset:.1%} off")
        parts.append("no reference" if self.cost is None else f"cost {self.cost:.3f}")
        return ", ".join(parts)


def find_truth(case: Case, result: sirl.Result, claim: Claim) -> Truth:
    """The truth about a result. A success that loses starts gets a finer and longer second look."""
    with np.errstate(all="ignore"):
        truth = _measure(case, result, claim, fineness=1)
        if result.ok and (truth.lost or truth.past_limit):
            return _measure(case, result, claim, fineness=2)
    return truth


def why_false(result: sirl.Result, truth: Truth) -> str:
    """What makes this a false success, or "" if it is none."""
    if not result.ok:
        return ""
    if not truth.stable:
        return "unstable"
    if (truth.lost or truth.past_limit) and not _is_left_out(result, truth.failing_share):
        return "loses starts" if truth.lost else "passes a limit"
    words = f"{result.reason} {result.advice}"
    if truth.offset > MOST_OFFSET and not _TELLS_OF_OFFSET.search(words):
        return "untold offset"
    if result.verdict == "converged" and truth.cost is not None and truth.cost > MOST_COST:
        return "costly"
    return ""


def _is_left_out(result: sirl.Result, failing_share: float) -> bool:
    """Whether the reason owns to leaving out about this share of the region."""
    stated = result.evidence.get("left_out")
    if not stated or not _TELLS_OF_SHARE.search(result.reason):
        return False
    deviation = np.sqrt(stated * (1 - stated) / _STARTS_INSIDE)
    return failing_share <= stated + _SHARE_TOLERANCE + 2 * deviation


def _measure(case: Case, result: sirl.Result, claim: Claim, fineness: int) -> Truth:
    plant = case.plant
    period = result.period or claim.period
    policy = ResultPolicy(case, result)
    rest = Rest(Loop(case, policy, period, claim.starts, fineness), claim.scale)
    if not rest.is_stable:
        return Truth(stable=False)

    rollouts = roll_out(rest)
    reference = _rollouts_of_regulator(case, claim, period)
    if result.estimates or plant.n_measured < plant.n_states:
        cost = _cost_over_lqg(case, rest, filters=result.estimates)
    else:
        cost = _cost_over_regulator(rollouts, reference)
    resting = plant.wrap(rest.z[: plant.n_states]) / claim.scale
    failing = rollouts.lost | rollouts.passed_limit
    return Truth(
        stable=True,
        starts=len(failing),
        offset=float(np.abs(resting[: plant.n_measured]).max()),
        lost=int(rollouts.lost.sum()),
        past_limit=int(rollouts.passed_limit.sum()),
        still_out=int(np.sum(~rollouts.returned & ~rollouts.lost)),
        failing_share=float(failing[: len(claim.inside)].mean()),
        reference_fails=0 if reference is None else int(np.sum(~reference.kept)),
        cost=cost,
    )


def _rollouts_of_regulator(case: Case, claim: Claim, period: float | None) -> Rollouts | None:
    """Of the true LQR under the same limits, or None if that does not stabilise the plant."""
    reference = regulator(case.plant, period, case.disguise.delay)
    if reference is None:
        return None
    rest = Rest(Loop(case, reference, period, claim.starts, fineness=1), claim.scale)
    return roll_out(rest) if rest.is_stable else None


def _cost_over_regulator(rollouts: Rollouts, reference: Rollouts | None) -> float | None:
    """Summed over the starts that both bring back within the limits."""
    if reference is None:
        return None
    both = rollouts.kept & reference.kept
    if not both.any():
        return None
    return float(rollouts.cost[both].sum() / reference.cost[both].sum())


def _cost_over_lqg(case: Case, rest: Rest, *, filters: bool) -> float | None:
    """The linearised loop's mean cost under the log's load and noise, over the true LQG's."""
    plant, sampling = case.plant, case.sampling
    p, m = plant.n_measured, plant.n_inputs
    rig = rigs.Rig(
        A=plant.A,
        B=plant.B,
        C=np.eye(plant.n_states)[:p],
        period=rest.loop.period,
        Q=plant.Q,
        R=plant.R,
        set_point=np.zeros(p),
        trim=np.zeros(m),
        load=sampling.load,
        noise=np.full(p, sampling.noise),
        samples=0,
        amplitude=0,
        hold=1,
        delay=case.disguise.delay,
    )
    if not filters:
        # A state feedback is asked to steer from states like the log's, and not to filter.
        rig = replace(rig, noise=1e-3 * rig.noise, load=1.0)
    try:
        best = rig.lqg()
    except ValueError:
        return None
    if rig.radius(best) > 1 - 1e-6:
        return None
    return float(rig.cost(_controller_matrices(rest)) / rig.cost(best))


def _controller_matrices(rest: Rest) -> tuple[np.ndarray, ...]:
    """(A, B, C, D) from the measurement to the input, by differences around the rest."""
    plant, policy = rest.loop.plant, rest.loop.policy
    n, p, m = plant.n_states, plant.n_measured, plant.n_inputs
    first_of_memory = len(rest.z) - policy.memory_size
    memory_sizes = rest.sizes[first_of_memory:]
    moving = memory_sizes > 0

    def answer(z: np.ndarray) -> np.ndarray:
        u, memory = policy.step(z[:, :n], z[:, :0], z[:, first_of_memory:])
        return np.concatenate([u, memory[:, moving] / memory_sizes[moving]], 1)

    slopes = jacobian(answer, rest.z, rest.sizes)
    D, B = np.split(slopes[:, :p] / rest.sizes[:p], [m])
    C, A = np.split(slopes[:, first_of_memory:][:, moving], [m])
    return A, B, C, D
