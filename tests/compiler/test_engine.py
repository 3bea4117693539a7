import logging

import numpy as np
import pytest
import torch
from helpers import case1, generator, tensor, weights_of

import sirl_torch as sirl
from sirl_torch._compiler.compiled import CompiledScan, trace
from sirl_torch._compiler.scalars import C_LIBRARY_FUNCTIONS
from sirl_torch._compiler.scan import Scan
from sirl_torch.core.windows import smooth_windows
from sirl_torch.problems.networks import checked_copies

BENCHMARK = sirl.make_problem("benchmark")


class Spring(sirl.Plant):
    """A mass on a spring, whose force is `stiffness * shape(position)`."""

    def __init__(self, stiffness, shape=torch.sin):
        super().__init__(2, 1)
        self.stiffness = stiffness
        self.shape = shape

    def forward(self, x, u):
        return torch.stack([x[..., 1], u[..., 0] - self.stiffness * self.shape(x[..., 0])], -1)


def assert_engines_agree(problem, **options):
    options = case1(**{"duration": 1, **options})
    eager, compiled = (
        sirl.learn(problem, **options | {"engine": e}) for e in ("eager", "compiled")
    )
    assert compiled.engine == "compiled"
    torch.testing.assert_close(compiled.history, eager.history, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"episodes": sirl.Episodes(length=3, parallel=2)},
        {"law": sirl.LeastSquares()},
        {"networks": "mlp"},
        {"networks": sirl.make_networks(BENCHMARK, "rbf", size=5, whitened=False)},
        {"networks": "chebyshev", "duration": 0.1},
    ],
    ids=["sliding", "episodes", "held", "mlp", "rbf", "chebyshev"],
)
def test_the_engines_agree(options):
    problem = sirl.Problem(Spring(1.0), input_limits=3, discount=0.1)
    assert_engines_agree(problem, **{"duration": 0.3, **options})


def test_a_callback_may_change_the_plant():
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


def written_in_place(x):
    out = torch.zeros_like(x)
    out[..., 0] = x[..., 1] ** 3
    out[..., 1:] += 2 * x[..., [2, 0]]
    return out


F = torch.nn.functional
OPERATIONS = [
    *(
        lambda x, n=n: getattr(torch, n)(x.abs() + (n == "acosh"))
        for n in C_LIBRARY_FUNCTIONS
        if n not in ("atan2", "hypot", "fmod", "fmax", "fmin", "copysign")
    ),
    *(
        lambda x, f=f: f(x, x.flip(-1) + 0.1)
        for f in (
            torch.atan2,
            torch.hypot,
            torch.fmod,
            torch.remainder,
            torch.maximum,
            torch.minimum,
            torch.fmax,
            torch.copysign,
        )
    ),
    *(F.relu, F.elu, F.gelu, F.silu, F.mish, F.softplus, F.leaky_relu, F.hardtanh, torch.sigmoid),
    *(torch.sign, torch.neg, torch.reciprocal, written_in_place),
    lambda x: torch.where((x > 0) & ~(x > 0.3), x, 1 - x).clamp(-0.2, 0.9),
    lambda x: x.norm(dim=-1, keepdim=True) * x.cumsum(-1) + x.mean(-1, keepdim=True),
    lambda x: torch.linalg.cross(x, x.roll(1, -1)) + x.amax(-1, keepdim=True),
    lambda x: F.pad(x[..., :2], (1, 0), value=2.5) * (x > 0).to(x) + x.new_tensor([1, 2, 3]),
    lambda x: 2**x + x.abs() ** 1.5 + x.prod(-1, keepdim=True),
]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_each_operation_compiles_to_what_torch_computes(dtype):
    def body(x, row):
        return [x / 2 + row, *(operation(x) for operation in OPERATIONS)]

    values = (torch.rand(5, 4, 3, generator=generator(), dtype=dtype) - 0.5) / 2
    arguments = [values[0]], [values[1:]], []
    scan = CompiledScan(body, trace(body, arguments, 1e5), arguments)
    arguments = [-values[0]], [values[1:].flip(0)], []
    torch.testing.assert_close(scan(*arguments), Scan(body)(*arguments))


def test_a_tensor_that_the_plant_reads_is_never_stale():
    class Stiffen(sirl.Callback):
        def on_progress(self, run, progress):
            run.problem.plant.stiffness.fill_(2.0)

    eager, compiled = (
        sirl.learn(
            sirl.Problem(Spring(tensor(1.0))),
            **case1(duration=1.2, engine=e),
            callbacks=[Stiffen()],
        )
        for e in ("eager", "compiled")
    )
    assert compiled.engine == "compiled"
    torch.testing.assert_close(compiled.history, eager.history, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("plant", "options", "reason"),
    [
        (Spring(1.0, lambda x: torch.from_numpy(np.sin(x.numpy()))), {}, "outside torch"),
        (Spring(1.0, lambda x: x if x.sum() > 0 else x.sin()), {}, "branches"),
        (Spring(1.0), {"solver": sirl.Solver(method="dopri5")}, "adaptive"),
        (Spring(1.0, torch.special.bessel_j1), {}, "lacks"),
    ],
)
def test_auto_says_in_one_line_why_it_stays_eager(monkeypatch, caplog, plant, options, reason):
    monkeypatch.setattr("sirl_torch.online.engines._FEWEST_STEPS", 0)
    monkeypatch.setattr("sirl_torch.online.engines._NODES_FOR_A_STEP", 10_000)
    problem = sirl.Problem(plant)
    options = case1(duration=0.05, **options)
    with caplog.at_level(logging.INFO, "sirl_torch"):
        result = sirl.learn(problem, **options | {"engine": "auto"})
    (line,) = caplog.messages
    assert reason in line
    assert torch.equal(weights_of(result), weights_of(sirl.learn(problem, **options)))
    with pytest.raises(sirl.InputError, match="cannot compile"):
        sirl.learn(problem, **options | {"engine": "compiled"})


def test_a_short_run_is_not_worth_a_build():
    assert sirl.learn(BENCHMARK, **case1(duration=0.5, engine="auto")).engine == "eager"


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
    networks = sirl.ActorCritic(sirl.ProblemTask.of(problem), *checked_copies(preset, problem, 0))
    windows = smooth_windows(data.states.view(5, 5, 2), data.inputs.view(5, 5, 1), data.times[:5])
    error, regressor = networks.on(windows).linearise(networks.weights(), 0.5)
    assert error.is_meta
    assert regressor.is_meta
