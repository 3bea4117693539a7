"""A user's checks and criteria, and the built-in checks with other numbers."""

import json
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT

import sirl_torch as sirl

INTEGRATOR = sirl.make_problem("double_integrator")
MOTOR = sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1]))


class Says(sirl.Check):
    """It finds what it is told to, and keeps the arguments of each call."""

    def __init__(self, *finding, **keys):
        self.finding = sirl.Finding(*finding, **keys)
        self.calls = []

    def __call__(self, task, controller, critic, source):
        self.calls.append({"task": task, "controller": controller, "source": source})
        return self.finding


class RollsOut(sirl.Check):
    """It takes 2 times 5 seconds of plant time."""

    def __call__(self, task, controller, critic, source):
        paths = source.roll_out(controller, [[1, 0], [0, 1]], duration=5)
        return sirl.Finding(True, measures={"costs": paths.cost})


@pytest.fixture(scope="module")
def plain():
    return sirl.fit(INTEGRATOR)


@pytest.fixture(scope="module")
def motor_log():
    return sirl.read_log(ROOT / "examples/motor_log.csv")


def assessed(plain, *checks, **options):
    return sirl.assess(INTEGRATOR, *plain.networks, checks=checks, **options)


def test_the_example_holds_its_assertions():
    runpy.run_path(ROOT / "examples/own_check.py")


@pytest.mark.parametrize("verdict", ["suboptimal", "under_excited", "not_stabilizing"])
def test_a_failure_lowers_the_verdict_with_its_words(plain, verdict):
    result = assessed(plain, Says(False, "too loud", "turn it down", verdict=verdict))
    assert (result.verdict, result.reason, result.advice) == (verdict, "too loud", "turn it down")


def test_a_check_that_passes_changes_only_the_evidence(plain):
    result = sirl.fit(INTEGRATOR, checks=[Says(True, "too loud", "turn it down", {"level": 3})])
    assert (result.verdict, result.reason, result.advice) == ("converged", plain.reason, "")
    assert result.evidence == plain.evidence | {"level": 3}


def test_a_check_never_raises_a_verdict():
    problem = sirl.Problem(sirl.LinearPlant([[1, 0], [0, -1]], [[0], [1]]))
    alone = sirl.fit(problem)
    result = sirl.fit(problem, checks=[Says(True), Says(False, "too loud")])
    assert result.verdict == alone.verdict == "not_stabilizing"
    assert result.reason == f"{alone.reason}; too loud"


def test_the_worst_of_several_failures_comes_first(plain):
    result = assessed(plain, Says(False), Says(False, "it rings", verdict="not_stabilizing"))
    assert (result.verdict, result.reason) == ("not_stabilizing", "it rings; Says failed")


def test_measures_overwrite_nothing(plain):
    first = Says(True, measures={"stable": 1, "gain_margin": 2, "level": 3})
    result = assessed(plain, first, Says(True, measures={"level": 4}))
    added = {key: result.evidence[key] for key in result.evidence.keys() - plain.evidence.keys()}
    assert added == {"Says.stable": 1, "Says.gain_margin": 2, "level": 3, "Says_2.level": 4}
    assert result.evidence["stable"] is True


def test_every_built_in_key_is_kept_from_a_check(plain, motor_log):
    others = sirl.fit(MOTOR, motor_log), sirl.fit(sirl.make_problem("f16_zero_sum"))
    keys = [key for result in others for key in result.evidence]
    result = assessed(plain, Says(True, measures=dict.fromkeys(keys, "mine")))
    assert [key for key in keys if result.evidence.get(key) == "mine"] == []


def test_measures_are_stored_as_plain_values(plain, tmp_path):
    measures = {"a": np.float64(1.5), "b": torch.ones(2), "c": {"d": np.arange(2)}}
    check = Says(np.False_, "too loud", measures=measures)
    assessed(plain, check, callbacks=[sirl.RunFolder(tmp_path, figures=False)])
    stored = sirl.load(tmp_path)
    summary = json.loads((tmp_path / "result.json").read_text())
    assert stored.reason == "too loud"
    for evidence in (stored.evidence, summary["evidence"]):
        assert [evidence[key] for key in "abc"] == [1.5, [1, 1], {"d": [0, 1]}]


def test_a_check_runs_once_on_the_final_controller():
    check = Says(True)
    problem = sirl.make_problem("double_integrator", set_point=[3, 0], input_limits=2)
    result = sirl.fit(problem, networks="polynomial", rounds=2, checks=[check])
    (call,) = check.calls
    x = torch.tensor([[3.2, 0.1], [9.0, 0.0]], dtype=torch.float64)
    assert call["controller"](x).equal(result.actor(x))
    assert call["task"].region.high.equal(result.region.high - result.set_point)


def test_on_a_log_a_check_gets_the_log(motor_log):
    check = Says(False, "too loud")
    assert "too loud" in sirl.fit(MOTOR, motor_log, checks=[check]).reason
    (call,) = check.calls
    assert call["task"].plant is None
    assert len(call["source"].data) == len(motor_log)


VERBS = {
    "fit": lambda **keys: [sirl.fit(INTEGRATOR, **keys)],
    "assess": lambda **keys: [sirl.assess(INTEGRATOR, *sirl.fit(INTEGRATOR).networks, **keys)],
    "learn": lambda **keys: [sirl.learn(INTEGRATOR, duration=3, **keys)],
    "learn_batch": lambda **keys: sirl.learn_batch(INTEGRATOR, seeds=[0, 1], duration=3, **keys),
    "policy_iteration": lambda **keys: [
        sirl.policy_iteration(INTEGRATOR, initial_gain=[[1, 1]], **keys)
    ],
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_check_spends_the_verdicts_plant_time(verb):
    for before, after in zip(VERBS[verb](), VERBS[verb](checks=[RollsOut()]), strict=True):
        assert after.verdict_seconds == pytest.approx(before.verdict_seconds + 10, abs=0.1)
        assert after.plant_seconds == before.plant_seconds
        assert len(after.evidence["costs"]) == 2


@pytest.mark.parametrize("verb", VERBS)
def test_a_check_with_no_time_has_failed(verb):
    for result in VERBS[verb](checks=[RollsOut()], verdict_duration=8):
        assert result.verdict == "suboptimal"
        assert result.reason == "verdict_duration left no time for RollsOut"
        assert result.verdict_seconds <= 8


@pytest.mark.parametrize("verb", VERBS)
def test_the_criteria_decide_the_verdict(verb):
    assert {result.verdict for result in VERBS[verb]()} == {"converged"}
    strict = sirl.Criteria(residual=0)
    assert {result.verdict for result in VERBS[verb](criteria=strict)} == {"suboptimal"}


def test_no_check_runs_for_a_checkpoint_or_a_diverged_run():
    class Saves(sirl.Callback):
        def on_progress(self, run, progress):
            self.verdict = run.unfinished(0).verdict

    check, saves = Says(True), Saves()
    sirl.learn(INTEGRATOR, duration=3, checks=[check], callbacks=[saves])
    assert (saves.verdict, len(check.calls)) == ("unfinished", 1)

    unstable = sirl.Problem(sirl.LinearPlant([[20.0]], [[1.0]]))
    result = sirl.learn(unstable, law=sirl.Gradient(), duration=5, checks=[check])
    assert (result.verdict, len(check.calls)) == ("diverged", 1)


@pytest.mark.parametrize("verb", ["fit", "learn"])
def test_callbacks_hear_once_of_a_check_that_returns_no_finding(verb):
    class Forgets(sirl.Check):
        def __call__(self, task, controller, critic, source):
            return True

    class Hears(sirl.Callback):
        errors = 0

        def on_error(self, run, error):
            self.errors += 1

    hears = Hears()
    with pytest.raises(sirl.InputError, match="Forgets returned True; return a Finding"):
        VERBS[verb](checks=[Forgets()], callbacks=[hears])
    assert hears.errors == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"checks": Says(True)}, "checks: give a list"),
        ({"checks": [Says]}, "checks: give a list"),
        ({"checks": [sirl.LogCheck()]}, "checks: LogCheck cannot test this run"),
        ({"checks": [sirl.AttenuationCheck()]}, "zero-sum"),
        ({"checks": [sirl.StabilityCheck(starts=[[1]])]}, "2 states"),
        ({"criteria": {"residual": 1}}, "criteria: .* give a Criteria"),
    ],
)
def test_bad_options_are_refused_before_learning(options, words):
    class NeverStarts(sirl.Callback):
        def on_start(self, run):
            pytest.fail("the run started")

    with pytest.raises(sirl.InputError, match=words):
        sirl.fit(INTEGRATOR, callbacks=[NeverStarts()], **options)


@pytest.mark.parametrize("check", [sirl.StabilityCheck(), sirl.OptimalityCheck()])
def test_a_check_of_the_plant_is_refused_on_a_log(check, motor_log):
    with pytest.raises(sirl.InputError, match="needs a plant"):
        sirl.fit(MOTOR, motor_log, checks=[check])


@pytest.mark.parametrize(
    ("make", "key", "value"),
    [
        *[(sirl.Criteria, "residual", bad) for bad in (-1, np.nan, np.inf, "0.1", True, None)],
        (sirl.StabilityCheck, "n_starts", 0),
        (sirl.StabilityCheck, "horizon", -1),
        (sirl.OptimalityCheck, "n_points", 1.5),
        (sirl.LogCheck, "widening", 0),
        (sirl.AttenuationCheck, "level", -1),
        (sirl.Finding, "passed", "no"),
        (sirl.Finding, "passed", torch.ones(2) > 0),
        (lambda **keys: sirl.Finding(False, **keys), "verdict", "converged"),
        (lambda **keys: sirl.Finding(False, **keys), "reason", 3),
        (lambda **keys: sirl.Finding(False, **keys), "measures", {"when": object()}),
    ],
)
def test_a_bad_argument_is_named(make, key, value):
    with pytest.raises(sirl.InputError) as caught:
        make(**{key: value})
    assert caught.value.key == key


# The built-in checks, as further tests.


def test_stability_from_further_starts():
    # Past x = 2 above the set point, the limited input cannot hold the plant.
    problem = sirl.make_problem("formulas", f=["x1-5"], g=[[1]], input_limits=2, set_point=[5])
    near, far = (
        sirl.fit(problem, checks=[sirl.StabilityCheck(starts=[[4], [x]])]) for x in (6.9, 7.1)
    )
    assert (near.ok, near.evidence["StabilityCheck.returning"]) == (True, 1)
    assert (far.verdict, far.evidence["StabilityCheck.returning"]) == ("not_stabilizing", 0.5)


def test_the_number_and_length_of_rollouts_can_be_chosen():
    problem = sirl.make_problem("double_integrator", input_limits=0.8)
    networks = sirl.fit(problem).networks

    def tested(**numbers):
        return sirl.assess(problem, *networks, checks=[sirl.StabilityCheck(**numbers)])

    assert tested(n_starts=200).verdict_seconds > 1.5 * tested().verdict_seconds
    assert tested(horizon=1).verdict == "not_stabilizing"


@pytest.mark.parametrize(
    ("name", "period"),
    [
        ("benchmark", None),
        ("double_integrator", 0.2),
        ("f16_zero_sum", None),
        ("leader_following", None),
    ],
)
def test_the_optimality_check_is_the_verdicts_own(name, period):
    result = sirl.fit(sirl.make_problem(name), period=period, checks=[sirl.OptimalityCheck()])
    ours = result.evidence["OptimalityCheck.estimated_policy_error"]
    assert ours == pytest.approx(result.evidence["estimated_policy_error"], rel=0.2, abs=1e-6)


def test_the_optimality_check_takes_other_numbers(plain):
    critic, _ = plain.networks
    slightly_off = sirl.Actor(sirl.Polynomial(2, 1), weights=[-1.01, -2])
    usual = sirl.assess(INTEGRATOR, critic, slightly_off)
    strict = sirl.OptimalityCheck(n_points=600, criteria=sirl.Criteria(policy_error=1e-3))
    result = sirl.assess(INTEGRATOR, critic, slightly_off, checks=[strict])
    assert (usual.verdict, result.verdict) == ("converged", "suboptimal")
    assert "may be off by 0.3%" in result.reason
    assert result.verdict_seconds > 4 * usual.verdict_seconds


def test_the_attenuation_check_takes_another_level():
    game = sirl.make_problem("f16_zero_sum")
    reached = sirl.fit(game).evidence["attenuation_reached"]
    met, unmet = (
        sirl.fit(game, checks=[sirl.AttenuationCheck(level=factor * reached)])
        for factor in (1.01, 0.99)
    )
    assert (met.verdict, unmet.verdict) == ("converged", "not_stabilizing")
    assert "attenuation level" in unmet.reason


@pytest.mark.parametrize("as_outputs", [False, True])
def test_the_log_check_takes_wider_models(motor_log, as_outputs):
    log = motor_log
    if as_outputs:
        log = sirl.Trajectories(log.times, inputs=log.inputs, outputs=log.states)
    wide = sirl.fit(MOTOR, log, checks=[sirl.LogCheck(widening=5)])
    assert wide.evidence["LogCheck.rightmost_pole"] == wide.evidence["rightmost_pole"]
    assert wide.verdict == "under_excited"
    assert wide.evidence["LogCheck.stable_share"] < wide.evidence["stable_share"] == 1
