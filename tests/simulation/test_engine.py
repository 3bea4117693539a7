import logging
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import case1, paper_networks, python, weights_of

import sirl_torch as sirl
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import smooth_windows
from sirl_torch._networks.presets import resolve_networks
from sirl_torch._simulation import build, compiled

BENCHMARK = sirl.make_problem("benchmark")


class Spring(sirl.Plant):
    def __init__(self, stiffness, shape=torch.sin):
        super().__init__(2, 1)
        self.stiffness, self.shape = stiffness, shape

    def forward(self, x, u):
        return torch.stack([x[..., 1], u[..., 0] - self.stiffness * self.shape(x[..., 0])], -1)


def assert_engines_agree(problem, **options):
    options = case1(**{"duration": 1, **options})
    eager, compiled = (
        sirl.learn(problem, **options | {"engine": e}) for e in ("eager", "compiled")
    )
    assert compiled.engine == "compiled"
    torch.testing.assert_close(compiled.history, eager.history, rtol=1e-8, atol=1e-10)


def builds():
    return sorted(compiled.cache_folder().glob("*.so"))


def test_one_build_agrees_with_eager_and_serves_other_settings(monkeypatch):
    problem = sirl.Problem(Spring(1.0))
    assert_engines_agree(problem)
    monkeypatch.setattr(build, "build", None)
    other = {"seed": 5, "law": sirl.Gradient(rate=300), "networks": paper_networks([2, 0, 1])}
    assert_engines_agree(problem, duration=0.5, **other)
    assert sirl.learn(problem, **case1(duration=0.1, engine="auto")).engine == "compiled"
    assert len(builds()) == 1

    class Stiffen(sirl.Callback):
        def on_progress(self, run, progress):
            run.problem.plant.stiffness = 2.0

    changed = [
        sirl.learn(
            sirl.Problem(Spring(1.0)), **case1(duration=1.5, engine=e), callbacks=[Stiffen()]
        )
        for e in ("eager", "compiled")
    ]
    torch.testing.assert_close(*(result.history for result in changed), rtol=1e-8, atol=1e-10)


def test_changed_code_or_constants_name_another_build(monkeypatch):
    named = []

    def note(tape, inputs, library):
        named.append(library)
        raise compiled.Untraceable("stopped before the build")

    monkeypatch.setattr(compiled, "_load", note)
    for plant in (Spring(1.0), Spring(1.0), Spring(1.5), Spring(1.0, torch.tanh)):
        with pytest.raises(sirl.InputError, match="stopped"):
            sirl.learn(sirl.Problem(plant), **case1(engine="compiled"))
    assert named[0] == named[1]
    assert len(set(named)) == 3


@pytest.mark.slow
def test_own_plant_and_basis_compile_and_tensors_are_never_stale():
    for stiffness in (1.0, 3.0):
        basis = sirl.Functions(2, [lambda x: x[..., 0].tanh(), lambda x: x[..., 1]])
        plant = Spring(torch.tensor(stiffness, dtype=torch.float64))
        networks = paper_networks()[0], sirl.Actor(basis)
        assert_engines_agree(sirl.Problem(plant), networks=networks, law=sirl.LeastSquares())
    assert len(builds()) == 1


@pytest.mark.slow
def test_concurrent_runs_share_one_build_and_mend_a_damaged_one():
    script = (
        "import logging, sys, sirl_torch as s; logging.basicConfig(level=20, stream=sys.stdout);"
        "print(s.learn(s.make_problem('f16'), duration=3, engine='compiled').verdict)"
    )
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(lambda _: python("-c", script), range(2)))
    assert sorted("Compiling" in output for output in outputs) == [False, True]
    assert all(output.endswith("converged\n") for output in outputs)
    (library,) = builds()
    os.truncate(library, 5000)
    assert "Compiling" in python("-c", script)


@pytest.mark.parametrize(
    ("plant", "options", "reason"),
    [
        (Spring(1.0, lambda x: torch.from_numpy(np.sin(x.numpy()))), {}, "outside torch"),
        (Spring(1.0, lambda x: x if x.sum() > 0 else x.sin()), {}, "branches"),
        (Spring(1.0), {"solver": sirl.Solver(method="dopri5")}, "adaptive"),
        (Spring(1.0), {}, "no C++ compiler"),
    ],
)
def test_auto_says_in_one_line_why_it_stays_eager(monkeypatch, caplog, plant, options, reason):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(compiled, "_BUILD_COST", 0)
    problem, options = sirl.Problem(plant), case1(duration=0.05, **options)
    with caplog.at_level(logging.INFO, "sirl_torch"):
        result = sirl.learn(problem, **options | {"engine": "auto"})
    (line,) = caplog.messages
    assert reason in line
    assert torch.equal(weights_of(result), weights_of(sirl.learn(problem, **options)))
    with pytest.raises(sirl.InputError, match="cannot compile"):
        sirl.learn(problem, **options | {"engine": "compiled"})


def test_a_short_run_is_not_worth_a_build():
    assert sirl.learn(BENCHMARK, **case1(duration=0.5, engine="auto")).engine == "eager"
    assert not builds()


@pytest.mark.parametrize("law", [sirl.Gradient(), sirl.Gradient(form="held"), sirl.LeastSquares()])
@pytest.mark.parametrize("preset", ["polynomial", "legendre"])
def test_the_closed_loop_leaves_no_tensor_behind_on_the_cpu(law, preset):
    problem = sirl.make_problem("rigid_body", input_limits=2, device="meta")
    episodes = sirl.Episodes(length=1, parallel=2, bound=3)
    options = {"window": 0.01, "duration": 0.02, "solver": sirl.Solver(steps=2)}
    run = sirl.unroll(problem, networks=preset, law=law, episodes=episodes, **options)
    assert run.weights.is_meta
    assert run.states.is_meta


@pytest.mark.parametrize("preset", ["quadratic", "mlp"])
def test_collection_and_the_regressor_stay_on_the_device(preset):
    problem = sirl.make_problem("pendulum_swing_up", device="meta")
    data = sirl.collect(problem, episodes=5)
    model = Model(problem, *resolve_networks(preset, problem, 0))
    windows = smooth_windows(data.states.view(5, 5, 2), data.inputs.view(5, 5, 1), data.times[:5])
    assert all(part.is_meta for part in model.on(windows).linearise(model.weights(), 0.5))
