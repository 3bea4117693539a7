"""`compare`: its groups, its statistics against numbers worked out by hand, and its files."""

import csv
import io
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT

import sirl_torch as sirl
from sirl_torch.reporting.settings import settings_of

PROBLEM = sirl.make_problem("double_integrator")
SHORT = {"window": 0.05, "duration": 0.1, "engine": "eager", "verdict_duration": 0.01}


@pytest.fixture(scope="module")
def fitted():
    return sirl.fit(PROBLEM)


@pytest.fixture
def online(fitted):
    """A maker of online results that have the given error curve and settings."""

    def make(times, errors, seed, verdict="converged", states=None, **settings):
        times, errors = (torch.tensor(each, dtype=torch.float64) for each in (times, errors))
        states = torch.zeros(len(times)) if states is None else torch.tensor(states)
        return replace(
            fitted,
            seed=seed,
            verdict=verdict,
            policy_error=float(errors[-1]),
            history={"position": times, "states": states[:, None]},
            metrics={"position": times, "error/policy": errors},
            settings={"law": "Gradient", **settings},
        )

    return make


def labels(runs, **options):
    return [(group.settings, len(group.runs)) for group in sirl.compare(runs, **options).groups]


def test_the_spread_is_numpys_and_the_time_is_that_of_staying_within(online):
    finals = [0.004, 0.001, 0.009, 0.002, 0.5, 0.003]
    runs = [online([0, 1, 2, 3 + i], [1, 0.001, 0.2, last], i) for i, last in enumerate(finals)]
    (group,) = sirl.compare(runs).groups
    assert group.policy_error == pytest.approx(np.quantile(finals, [0.5, 0.25, 0.75, 0, 1]))
    # The times are 3, 4, 5, 6, never and 8. The dip at 1 s does not count.
    assert group.time_to_threshold == (5.5, 4.25, 7.5, 3, math.inf)
    assert group.reached == 5
    assert sirl.compare(runs, threshold=0.6).groups[0].time_to_threshold.most == 1


def test_curves_on_other_grids_are_held_until_their_next_point(online):
    first = online([0, 2, 4], [8, 4, 2], 0)
    second = online([0, 1, 2, 3, 6], [6, 2, math.nan, 1, 0], 1)
    band = sirl.compare([first, second]).groups[0].band("error/policy", online=True)
    assert band.positions.tolist() == [0, 1, 2, 3, 4]
    assert band.median.tolist() == [7, 5, 3, 2.5, 1.5]


def test_a_diverged_run_is_infinite_however_small_its_last_error(online):
    escapes = online([0, 1, 2], [1e-9] * 3, 0, "diverged", states=[0, math.nan, math.nan])
    sound = online([0, 1, 2], [1, 1, 0.5], 0, law="Replay")
    stopped = replace(online([0], [1e-9], 1, law="Replay"), interrupted=True)
    comparison = sirl.compare([escapes, sound, stopped])
    failed, other = comparison.groups
    assert (failed.policy_error.median, failed.reached) == (math.inf, 0)
    assert failed.band("error/policy", online=True).median.tolist() == [1e-9, math.inf]
    assert (other.verdicts, other.policy_error.least) == ({"converged": 1, "unfinished": 1}, 0.5)
    assert comparison.best is None
    assert sirl.compare([escapes, sound], objective="wall_seconds").best.settings["law"] == "Replay"


def test_parallel_plants_each_spend_plant_time(online):
    run = online([0, 2], [1, 0], 0, **{"episodes.parallel": 4})
    assert sirl.compare(run).groups[0].time_to_threshold.median == 8


def test_a_fit_reaches_the_threshold_at_its_end(fitted):
    assert sirl.compare(fitted).groups[0].time_to_threshold.median == fitted.plant_seconds


def test_without_an_optimum_the_residual_is_compared():
    result = sirl.fit(PROBLEM.changed(optimum=None))
    comparison = sirl.compare(result)
    (group,) = comparison.groups
    assert (group.policy_error, group.time_to_threshold) == (None, None)
    assert group.residual.median == result.evidence["held_out_residual"]
    assert (comparison.objective, comparison.metrics) == ("residual", ["fit/training_residual"])
    with pytest.raises(sirl.InputError, match="known optimum"):
        sirl.compare(result, objective="policy_error")


def test_results_and_their_folders_are_grouped_by_what_differs(tmp_path, fitted):
    law = sirl.Gradient(rate=10)
    store = [sirl.RunFolder(tmp_path / "batch", figures=False)]
    results = sirl.learn_batch(
        PROBLEM, law=law, seeds=[0, 1, 0], rates=[10, 10, 20], callbacks=store, **SHORT
    )
    assert labels(tmp_path) == [({"law.rate": "10"}, 2), ({"law.rate": "20"}, 1)]
    assert sirl.load(tmp_path / "batch/002").settings == results[2].settings

    results.append(sirl.learn(PROBLEM, law=law, seed=2, **SHORT))
    results.append(sirl.learn(PROBLEM, law=sirl.Replay(), **SHORT))
    assert labels(results) == [
        ({"law": "Gradient", "law.rate": "10"}, 3),
        ({"law": "Gradient", "law.rate": "20"}, 1),
        ({"law": "Replay"}, 1),
    ]
    assert labels(results, by="law") == [({"law": "Gradient"}, 4), ({"law": "Replay"}, 1)]
    assert labels([fitted, results[4]]) == [({"method": "fit"}, 1), ({"method": "online"}, 1)]
    assert labels({"a": results[4], "b": tmp_path}) == [({"name": "a"}, 1), ({"name": "b"}, 3)]


class OwnFlow(sirl.TuningFlow):
    def __init__(self, power):
        super().__init__()
        self._power = power
        self.itself = [self]


def spring(stiffness):
    plant = sirl.BlackBoxPlant(lambda x, u: u - stiffness * x, 1, 1)
    return {"problem": sirl.Problem(plant)}


@pytest.mark.parametrize(
    "arguments",
    [
        spring,
        lambda k: {"law": OwnFlow(k)},
        lambda k: {"problem": sirl.Problem(sirl.FormulaPlant([f"-{k}*x1"], [["1"]]))},
        lambda k: {"problem": sirl.Problem(sirl.LinearPlant([[-1]], [[1]]), f"{k}*x1**2+u1**2")},
        lambda k: {"exploration": sirl.Sinusoids(frequencies=k * torch.arange(1.0, 40))},
        lambda k: {"data": sirl.Trajectories([0, 1, 2], [0.0, 0.5, k], [1, 1, 0])},
        lambda k: {"networks": (torch.nn.LazyLinear(k), torch.nn.Linear(2, 1, device="meta"))},
    ],
)
def test_a_users_own_parts_tell_runs_apart(arguments):
    assert settings_of(arguments(2)) == settings_of(arguments(2)) != settings_of(arguments(3))


def test_first_weights_go_with_the_seed_unless_they_differ_under_one(fitted):
    def run(seed, weights_seed, hidden):
        networks = sirl.make_networks(PROBLEM, "mlp", hidden=[hidden], seed=weights_seed)
        return replace(fitted, seed=seed, settings=settings_of({"networks": networks}))

    runs = [run(seed, seed, hidden) for hidden in (4, 5) for seed in (0, 1)]
    assert [size for _, size in labels(runs)] == [2, 2]
    assert [size for _, size in labels([runs[0], run(0, 1, 4)])] == [1, 1]
    with pytest.warns(UserWarning, match="same seed"):
        sirl.compare([runs[0], runs[0]])


def test_the_stored_runs_of_every_format_are_read_without_their_code():
    stored = list(ROOT.glob("tests/stored/*/*/checkpoint.pt"))
    comparison = sirl.compare(ROOT / "tests/stored", by="problem")
    assert sum(len(group.runs) for group in comparison.groups) == len(stored)


def test_a_users_text_stays_text(fitted):
    name = r"=[1] 50% a_b \input{x}"
    comparison = sirl.compare({name: fitted})
    (row,) = csv.DictReader(io.StringIO(comparison.csv()))
    assert (row["name"], row["converged"]) == ("'" + name, "1")
    assert float(row["policy_error_median"]) == fitted.policy_error
    assert r"={[}1] 50\% a\_b \textbackslash{}input\{x\} & 1 & $" in comparison.latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": []}, "is empty"),
        ({"runs": 3}, "got int"),
        ({"runs": "nowhere"}, "holds no run"),
        ({"by": "problme"}, "did you mean 'problem'"),
        ({"metric": "error/polcy"}, "did you mean 'error/policy'"),
        ({"threshold": -1}, "positive"),
        ({"objective": "speed"}, "unknown name"),
    ],
)
def test_bad_input_is_named(fitted, options, message):
    with pytest.raises(sirl.InputError, match=message):
        sirl.compare(**{"runs": fitted, **options})


@pytest.mark.slow
def test_the_figure_shows_the_medians_and_is_fit_to_print(online, fitted, tmp_path):
    runs = [online([0, 1, 2], [1, 0.1 * k, 0.01 * k], k) for k in (1, 2, 4)]
    escapes = online([0, 1], [1, 1e200], 0, "diverged")
    comparison = sirl.compare({"$ours^": runs, "_lost": escapes, "fit": fitted})
    figure = comparison.figure()
    assert figure.axes[0].lines[0].get_ydata().tolist() == [1, 0.2, 0.02]
    assert [axes.get_xlabel() for axes in figure.axes] == ["plant time (s)", *["iteration"] * 2]
    assert len(figure.legends[0].texts) == 3

    comparison.save(tmp_path)
    assert {file.suffix for file in tmp_path.iterdir()} == {".csv", ".tex", ".pdf", ".png"}
    pdf = (tmp_path / "comparison.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
