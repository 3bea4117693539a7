"""The campaign's own parts: its truth can fail, and its report does not pass over a fault."""

import sys
from collections import Counter
from dataclasses import replace

import campaign
import numpy as np
import pytest
import rigs
from verdicts import runs
from verdicts.cases import Case, Limits, Sampling
from verdicts.disguises import CHANGE_NOTHING, Disguise, draw_disguise
from verdicts.plants import TruePlant, pendulum
from verdicts.policies import ResultPolicy
from verdicts.report import Findings
from verdicts.routes import ROUTES
from verdicts.runs import Record
from verdicts.truth import Claim, Truth, find_truth, why_false
from verdicts.verbs import quadratic_networks

import sirl_torch as sirl

# For dx/dt = x + u and the cost x^2 + u^2, the gain k costs (1 + k^2) / (2 (k - 1)) times x^2.
ONE = np.ones(1)
SCALAR = TruePlant(A=np.eye(1), B=np.eye(1), Q=ONE, R=ONE, radius=ONE)
BEST_GAIN = 1 + 2**0.5


def plain_case(plant, period=0.1):
    return Case(plant, Limits.none(plant), Sampling(period), Disguise.none(plant))


CASE = plain_case(SCALAR)


def claimed(gain, case=CASE):
    """A result with this gain that says it has converged, whatever the library found."""
    K = np.atleast_2d(gain)
    networks = quadratic_networks(case, K, np.eye(case.plant.n_states))
    result = sirl.assess(case.simulated_problem(), *networks, period=case.period)
    return replace(result, verdict="converged", reason="all is well", advice="", notes=[])


@pytest.fixture(scope="module")
def optimal():
    return claimed(BEST_GAIN)


def judged(result, case=CASE, period=None):
    truth = find_truth(case, result, replace(Claim.of_region(case), period=period))
    return truth, why_false(result, truth)


def test_the_optimal_controller_is_good(optimal):
    truth, false = judged(optimal)
    assert truth.is_good and not false
    assert truth.cost == pytest.approx(1)


@pytest.mark.parametrize("gain", [-1.0, 0.9, 1.0])
def test_a_controller_that_does_not_stabilise_is_a_false_success(gain):
    result = claimed(gain)
    truth, false = judged(result)
    assert (false, truth.is_good) == ("unstable", False)
    assert not why_false(replace(result, verdict="not_stabilizing"), truth)


def test_an_undamped_swing_is_not_stable():
    swing = np.array([[0.0, 1.0], [-1.0, 0.0]])
    case = plain_case(TruePlant(swing, np.array([[0.0], [1.0]]), np.ones(2), ONE, np.ones(2)))
    assert judged(claimed([0.0, 0.0], case), case)[1] == "unstable"


def test_a_costly_controller_is_false_only_if_converged():
    result = claimed(5.0)
    truth, false = judged(result)
    assert truth.cost == pytest.approx(26 / 8 / BEST_GAIN, rel=1e-3)
    assert (false, truth.is_good) == ("costly", False)
    assert not why_false(replace(result, verdict="suboptimal"), truth)


def test_an_offset_is_false_unless_it_is_told(optimal):
    needs_a_trim = replace(CASE, disguise=replace(CASE.disguise, trim=0.2 * ONE))
    truth, false = judged(optimal, needs_a_trim)
    assert truth.offset == pytest.approx(0.2 / (BEST_GAIN - 1))
    assert (false, truth.is_good) == ("untold offset", False)
    assert not why_false(replace(optimal, advice="check problem.trim"), truth)


def test_lost_starts_are_false_unless_their_share_is_told(optimal):
    # No input within these limits brings back a state beyond 0.6.
    weak = replace(
        CASE, limits=replace(CASE.limits, kind="input", inputs=np.array([[-0.6], [0.6]]))
    )
    truth, false = judged(optimal, weak)
    assert false == "loses starts"
    assert truth.lost == np.sum(np.abs(Claim.of_region(weak).starts) > 0.6)

    def owning_to(share):
        reason = f"{share:.0%} of the region is left out"
        return replace(optimal, verdict="suboptimal", reason=reason, evidence={"left_out": share})

    assert not why_false(owning_to(0.4), truth)
    assert why_false(owning_to(0.1), truth)
    assert why_false(replace(owning_to(0.4), reason="the residual is 40% of the cost"), truth)


def test_passing_a_state_limit_is_false():
    cart = TruePlant(np.eye(2, k=1), np.array([[0.0], [1.0]]), np.ones(2), ONE, np.ones(2))
    case = plain_case(cart)
    limited = replace(case.limits, kind="state", states=np.array([1.1, np.inf]))
    _, false = judged(claimed([1, 3**0.5], case), replace(case, limits=limited))
    assert false == "passes a limit"


@pytest.mark.parametrize(("delay", "false"), [(0, ""), (3, "costly"), (6, "unstable")])
def test_dead_time_counts(optimal, delay, false):
    # This loop's delay margin is 0.52 s, and a hold of 0.1 s takes half a period of that.
    late = replace(CASE, disguise=replace(CASE.disguise, delay=delay))
    assert judged(optimal, late, period=0.1)[1] == false


def test_a_disguise_that_changes_nothing_does_not_change_the_truth():
    random = np.random.default_rng(0)
    case = plain_case(pendulum(random, 2))
    plain, _ = judged(claimed([6.0, 4.0], case), case)
    assert plain.cost > 1
    for name in CHANGE_NOTHING:
        disguised = replace(case, disguise=draw_disguise(random, name, case.plant))
        truth, _ = judged(claimed([6.0, 4.0], disguised), disguised)
        assert (truth.lost, truth.cost) == (plain.lost, pytest.approx(plain.cost, rel=1e-4))


def test_the_batched_controller_is_the_one_that_a_user_runs():
    case = replace(CASE, timing="track")
    result = claimed(BEST_GAIN, case)
    policy, running = ResultPolicy(case, result), result.make_controller()
    memory = np.zeros((1, policy.memory_size))
    for x in np.random.default_rng(0).normal(size=(8, 1, 1)):
        u, memory = policy.step(x, x[:, :0], memory)
        assert u[0] == pytest.approx(running.step(x[0]))


def test_a_controller_on_outputs_is_compared_with_lqg():
    A, B = np.array([[-1.0, 1.0], [0.0, -3.0]]), np.array([[0.0], [3.0]])
    rig = rigs.Rig(A, B, [[1, 0]], 0.1, [10], [1], [0], [0], 0.1, [0.01], 500, 1, 5)
    result = sirl.fit(rig.problem(trim=[0]), rig.log(0))
    case = plain_case(TruePlant(A, B, 10 * ONE, ONE, np.ones(2)))
    truth, _ = judged(result, replace(case, sampling=Sampling(0.1, noise=0.01, load=0.1)))
    assert truth.cost == pytest.approx(rig.over_lqg(result))


def test_a_thousand_runs_take_every_route_fifteen_times():
    counts = Counter(runs.route_of(number).name for number in range(1000))
    assert min(counts[route.name] for route in ROUTES) >= 15


PLAIN = Record(0, "a route", "a source", "stable", "none", "continuous", "plain", "converged")
PLAIN = replace(PLAIN, ok=True, truth=Truth(stable=True, cost=1.0))


@pytest.mark.parametrize(
    ("changes", "passes"),
    [
        ({}, True),
        ({"false": "unstable"}, False),
        ({"outcome": "suboptimal"}, False),
        ({"outcome": "suboptimal", "disguise": "dead time"}, True),
        ({"outcome": "refused", "disguise": "wrong trim", "ok": False, "truth": None}, True),
        ({"outcome": "crashed", "disguise": "dead time", "ok": False, "truth": None}, False),
        ({"outcome": "under_excited", "disguise": "dead time", "ok": False}, False),
    ],
)
def test_each_kind_of_fault_fails_the_campaign_and_is_listed(changes, passes):
    other = replace(PLAIN, **{"number": 1, "disguise": "input units", **changes})
    findings = Findings([PLAIN, other])
    assert findings.passed == passes
    assert len(findings.offending_runs()) == (0 if passes else 1)


def test_a_campaign_resumes_from_its_records_and_a_run_repeats(tmp_path, monkeypatch, capsys):
    path = tmp_path / "records.jsonl"
    for count in ("1", "2"):
        options = ["--first", "3", "--records", str(path)]
        monkeypatch.setattr(sys, "argv", ["campaign.py", count, *options])
        campaign.main()
    first, second = map(Record.from_json, path.read_text().splitlines())
    assert (first.number, second.number) == (3, 4)
    assert replace(runs.run(4), seconds=second.seconds) == second
    printed = capsys.readouterr().out
    assert f"truth: {first.truth}" in printed and "2 runs in" in printed
