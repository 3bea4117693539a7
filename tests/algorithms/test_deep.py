import hard
import numpy as np
import pytest
import torch
from helpers import A3, B3, fit_log, linear_log, relative, riccati_gain, tensor, weights_of
from torch import nn

import sirl_torch as sirl

BENCHMARK = sirl.make_problem("benchmark")


@pytest.fixture(scope="module")
def trained():
    return sirl.fit(BENCHMARK, networks="mlp")


def test_a_generic_network_learns_the_benchmark(trained):
    assert trained.verdict == "converged"
    assert max(trained.value_error, trained.policy_error) < 1e-5
    assert trained.plant_seconds <= 60


def test_trained_layers_serve_as_a_basis_on_a_changed_plant(trained):
    networks = sirl.learned_networks(*trained.networks, BENCHMARK.region)
    changed = sirl.make_problem("benchmark", g=[["0"], ["1.2*(cos(2*x1)+2)"]])
    episodes = sirl.Episodes(length=1, parallel=50)
    result = sirl.learn(changed, networks=networks, episodes=episodes, window=0.01, duration=0.1)
    loss = sirl.BellmanLoss(changed, sirl.collect(changed, episodes=300, seed=1))
    assert loss(*result.networks) < loss(*networks) / 10
    assert result.K[0, 1] < 0.95 * trained.K[0, 1]
    for before, after in zip(networks, result.networks, strict=True):
        torch.testing.assert_close(before.basis.state_dict(), after.basis.state_dict())


@pytest.mark.slow
def test_a_very_unstable_plant_with_a_weak_input():
    plant = sirl.FormulaPlant(["x2", "5*x1 + x1**3 + x2"], [["0"], ["0.5 + 0.2*cos(x1)"]])
    problem = sirl.Problem(plant, sirl.QuadraticCost([1, 0.1], [0.5]))
    result = sirl.fit(problem, networks="mlp")
    assert result.verdict == "converged"
    assert (
        relative(result.K, riccati_gain([[0, 1], [5, 1]], [[0], [0.7]], np.diag([1, 0.1]), [[0.5]]))
        < 0.02
    )


def test_the_papers_flow_tunes_every_parameter():
    networks = sirl.make_networks(BENCHMARK, "mlp", hidden=[4])
    result = sirl.learn(
        BENCHMARK,
        networks=networks,
        law=sirl.Gradient(),
        episodes=sirl.Episodes(length=1, parallel=20),
        window=0.02,
        duration=2,
    )
    for before, after in zip(networks, result.networks, strict=True):
        pairs = zip(before.parameters(), after.parameters(), strict=True)
        assert all((old != new).all() for old, new in pairs)
    loss = sirl.BellmanLoss(BENCHMARK, sirl.collect(BENCHMARK, episodes=200))
    assert loss(*result.networks) < loss(*networks) / 2


@pytest.mark.parametrize(
    "optimizer",
    [
        sirl.MatrixFree(iterations=40, inner_steps=15),
        sirl.TorchOptimizer(torch.optim.Adam, iterations=1000, lr=0.02),
        sirl.TorchOptimizer("LBFGS", iterations=30, batch=None, line_search_fn="strong_wolfe"),
    ],
    ids=["matrix_free", "adam", "lbfgs"],
)
@pytest.mark.slow
def test_other_optimisers_find_the_stabilising_root(optimizer):
    result = sirl.fit(BENCHMARK, networks="mlp", optimizer=optimizer, episodes=400, rounds=1)
    assert result.ok
    assert result.relative_policy_error < 0.15


@pytest.mark.slow
def test_users_modules_learn_and_reload(tmp_path):
    def layers(outputs):
        parts = (
            nn.Linear(2, 10),
            nn.BatchNorm1d(10),
            nn.Tanh(),
            nn.Dropout(),
            nn.Linear(10, outputs),
        )
        return nn.Sequential(*parts)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        critic, actor = sirl.PositiveCritic(2, layers(3)), sirl.AnchoredActor(2, layers(1))
    result = sirl.fit(
        BENCHMARK,
        networks=(critic, actor),
        episodes=400,
        rounds=1,
        callbacks=[sirl.RunFolder(tmp_path, figures=False)],
    )
    assert result.relative_policy_error < 0.01
    with pytest.raises(sirl.InputError, match="pass it as critic"):
        sirl.load(tmp_path)
    loaded = sirl.load(tmp_path, critic=critic, actor=actor)
    assert torch.equal(weights_of(loaded), weights_of(result))


def test_only_trainable_bases_are_tuned():
    def run(trainable):
        bases = [sirl.RadialBasis(BENCHMARK.region, 5, trainable=trainable) for _ in range(2)]
        result = sirl.fit(
            BENCHMARK,
            networks=sirl.basis_networks(BENCHMARK, *bases),
            optimizer=sirl.LevenbergMarquardt(iterations=5),
            episodes=100,
            rounds=1,
            continuation=False,
        )
        return torch.equal(result.critic.basis.centres, bases[0].centres)

    assert run(trainable=False)
    assert not run(trainable=True)


def test_a_hundred_thousand_weights_train_without_a_jacobian():
    networks = sirl.make_networks(BENCHMARK, "mlp", hidden=[224, 224])
    assert sum(p.numel() for network in networks for p in network.parameters()) > 100_000
    options = {"networks": networks, "episodes": 100, "rounds": 1}
    with pytest.raises(sirl.InputError, match="matrix-free"):
        sirl.fit(BENCHMARK, optimizer=sirl.LevenbergMarquardt(), **options)
    optimizer = sirl.MatrixFree(iterations=6, inner_steps=5)
    result = sirl.fit(BENCHMARK, optimizer=optimizer, continuation=False, **options)
    assert result.metrics["fit/training_residual"].diff().max() < 0
    loss = sirl.BellmanLoss(BENCHMARK, sirl.collect(BENCHMARK, episodes=100, seed=1))
    assert loss(*result.networks) < loss(*networks) / 10


class Residual(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.first, self.block, self.last = nn.Linear(2, 8), nn.Linear(8, 8), nn.Linear(8, outputs)

    def forward(self, x):
        z = self.first(x)
        return self.last(z + nn.functional.silu(self.block(z)))


class InputConvex(nn.Module):
    """Convex in x, with zero value and slope at the origin."""

    def __init__(self):
        super().__init__()
        self.layer, self.mix = nn.Linear(2, 10), nn.Parameter(torch.zeros(10))

    def forward(self, x):
        z, bias, soft = self.layer(x), self.layer.bias, nn.functional.softplus
        return (soft(z) - soft(bias) - bias.sigmoid() * (z - bias)) @ self.mix.exp()


def normalised(outputs):
    return nn.Sequential(nn.Linear(2, 10), nn.LayerNorm(10), nn.Tanh(), nn.Linear(10, outputs))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["residual", "convex", "normalised"])
def test_other_peoples_modules_beat_the_linear_controller(kind):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        make = normalised if kind == "normalised" else Residual
        critic = InputConvex() if kind == "convex" else sirl.PositiveCritic(2, make(3))
        actor = sirl.AnchoredActor(2, make(1))
    result = sirl.fit(sirl.make_problem("sine_gain"), networks=(critic, actor), rounds=2)
    assert (result.ok, result.method) == (True, "fit")
    assert result.relative_policy_error < 0.05
    assert result.evidence["closed_loop_cost"] < 0.97 * result.rounds[0]["linear_closed_loop_cost"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["van_der_pol"])
def test_a_hard_plant_comes_within_two_percent(name):
    result = sirl.fit(hard.problem_of(hard.PLANTS[name]), networks="mlp")
    assert result.evidence["returning"] == 1
    assert hard.ratios(hard.PLANTS[name], result.actor).mean() < 1.02


@pytest.mark.slow
def test_a_value_that_spans_orders_of_magnitude():
    problem, x = sirl.make_problem("scalar_cubic", region=3), tensor([[-3], [-0.1], [1], [3]])
    costs = sirl.closed_loop_cost(problem, sirl.fit(problem, networks="mlp").actor, x, duration=15)
    torch.testing.assert_close(costs, problem.optimum.value(x), rtol=1e-3, atol=0)


@pytest.mark.slow
def test_a_network_that_does_worse_yields_to_the_linear_controller():
    wild = sirl.TorchOptimizer("SGD", iterations=20, lr=300.0)
    result = sirl.fit(BENCHMARK, networks="mlp", optimizer=wild, episodes=100, rounds=1)
    assert (result.ok, result.is_linear, result.method) == (True, True, "fit, linear")
    assert "linear controller" in result.notes[-1]


@pytest.mark.slow
def test_a_noisy_log_does_not_spoil_a_network():
    result = fit_log(sirl.Trajectories(*linear_log(4000, noise=0.03)), networks="mlp")
    x = tensor(linear_log(300, seed=1)[1])
    assert relative(result.actor(x).detach(), -x.numpy() @ riccati_gain(A3, B3).T) < 0.1
