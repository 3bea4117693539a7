"""The user's modules are respected."""

import pytest
import torch
from helpers import paper_networks, run_in_c, tensor
from torch import nn

import sirl_torch as sirl
from sirl_torch import export
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.sources.windows import collected_windows

BENCHMARK = sirl.make_problem("benchmark")
QUICK = {"episodes": 150, "rounds": 1, "optimizer": sirl.LevenbergMarquardt(iterations=13)}
BRIEF = {"window": 0.025, "verdict_duration": 1, "initial_state": [0.5, 0.5]}
X = BENCHMARK.region.points(25)


def mlp(outputs, activation=nn.Tanh, width=6):
    layers = nn.Linear(2, width), activation(), nn.Linear(width, width), activation()
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def wrapped(seed=0, **options):
    torch.manual_seed(seed)
    return sirl.PositiveCritic(2, mlp(3, **options)), sirl.AnchoredActor(2, mlp(1, **options))


def test_a_shared_trunk_stays_shared_and_has_the_whole_gradient():
    critic, actor = wrapped()
    trunk = actor.anchored.module[0] = critic.anchored.module[0]
    model = networks_to_learn(sirl.ProblemTask.of(BENCHMARK), (critic, actor), 0)
    windows = collected_windows(sirl.collect(BENCHMARK, episodes=3))
    slope = torch.autograd.grad(model.residual(windows, 0.0).sum(), next(model.parameters()))[0]
    regressor = model.on(windows).linearise(model.weights(), 0.0)[1]
    torch.testing.assert_close(regressor.sum(0)[: slope.numel()], slope.flatten())
    result = sirl.fit(BENCHMARK, networks=(critic, actor), **QUICK)
    first, second = (next(network.parameters()) for network in result.trained_networks)
    assert first is second
    assert not torch.allclose(first.float(), trunk.weight)


def test_a_frozen_basis_gives_no_gradient():
    for trainable in (False, True):
        layer = nn.Linear(2, 3).double()
        critic = sirl.Critic(sirl.ModuleBasis(2, layer, trainable=trainable), weights=[1, 2, 3])
        critic(X + 1).sum().backward()
        assert (layer.weight.grad is not None) == trainable


def test_nothing_changes_the_callers_module():
    encoder = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Dropout(0.5))
    basis, before = sirl.ModuleBasis(2, encoder), encoder[0].weight.clone()
    networks = sirl.Critic(basis), sirl.Actor(basis)
    sirl.whiten(basis, BENCHMARK.region)
    sirl.BellmanLoss(BENCHMARK, sirl.collect(BENCHMARK, episodes=5))(*networks)
    run = sirl.unroll(BENCHMARK, networks=networks, window=0.05, duration=0.15)
    run.weights.sum().backward()
    assert encoder[0].weight.grad.any()
    assert encoder[2].training
    torch.testing.assert_close(encoder[0].weight, before, rtol=0, atol=0)


def test_a_value_network_is_fitted_and_read_back(tmp_path):
    actor, critic = wrapped()[1], mlp(1)
    options = QUICK | {"optimizer": sirl.LevenbergMarquardt(iterations=40)}
    record = sirl.RunFolder(tmp_path, figures=False)
    result = sirl.fit(BENCHMARK, networks=(critic, actor), callbacks=[record], **options)
    assert result.relative_policy_error < 0.05
    torch.testing.assert_close(
        sirl.load(tmp_path, critic=mlp(1), actor=actor).critic(X), result.critic(X)
    )


def test_trained_networks_outlive_a_linear_winner(tmp_path):
    problem, record = (
        sirl.make_problem("double_integrator"),
        sirl.RunFolder(tmp_path, figures=False),
    )
    result = sirl.fit(problem, networks=wrapped(width=1), callbacks=[record], **QUICK)
    assert result.is_linear
    critic, actor = wrapped(1, width=1)
    stored = sirl.load(tmp_path, critic=critic, actor=actor)
    torch.testing.assert_close(stored.K, sirl.load(tmp_path).K)
    torch.testing.assert_close(stored.trained_networks[1](X), result.outdone[1](X))


def test_resume_and_load_restore_what_was_not_tuned(tmp_path):
    class Features(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 4)
            self.register_buffer("gains", torch.randn(4), persistent=False)

        def forward(self, x):
            return (self.gains * self.layer(x)).tanh()

    def networks(seed):
        torch.manual_seed(seed)
        return sirl.basis_networks(BENCHMARK, *(sirl.ModuleBasis(2, Features()) for _ in "ca"))

    options, record = (
        BRIEF | {"law": sirl.Gradient(rate=50)},
        sirl.RunFolder(tmp_path, figures=False),
    )
    sirl.learn(BENCHMARK, networks=networks(0), duration=0.1, callbacks=[record], **options)
    stored = sirl.load(tmp_path, **dict(zip(("critic", "actor"), networks(1), strict=True)))
    resumed = sirl.learn(BENCHMARK, networks=networks(2), duration=0.2, resume=stored, **options)
    whole = sirl.learn(BENCHMARK, networks=networks(0), duration=0.2, **options)
    torch.testing.assert_close(resumed.actor(X), whole.actor(X))


def test_any_last_linear_layer_gives_a_basis():
    for critic in (wrapped()[0], mlp(1)):
        pair, x = (critic.double(), wrapped()[1].double()), 0.9 * X
        for new, old in zip(sirl.learned_networks(*pair, BENCHMARK.region), pair, strict=True):
            expected = (old(x) - old(0 * x)).reshape(len(x), -1)
            torch.testing.assert_close(new(x).reshape(len(x), -1), expected, rtol=0, atol=1e-4)
    with pytest.raises(sirl.InputError, match="last layer"):
        bent = nn.Sequential(nn.Linear(2, 1), nn.ReLU())
        sirl.learned_networks(mlp(1), bent, BENCHMARK.region.widened(5))


@pytest.mark.slow
def test_relu_networks_are_fitted():
    result = sirl.fit(BENCHMARK, networks=wrapped(3, activation=nn.ReLU, width=10))
    assert result.relative_policy_error < 0.15


def test_own_networks_get_a_verdict_and_an_export(tmp_path):
    good = sirl.assess(BENCHMARK, *paper_networks([0.5, 0, 1], [0, 0, -1, -2]))
    bad = sirl.assess(BENCHMARK, *paper_networks([0.5, 0, 1], [0, 0, 1, 2]))
    fair = sirl.assess(BENCHMARK, *paper_networks([0.5, 0, 1], [0, 0, 0, -2]))
    assert [r.verdict for r in (good, fair, bad)] == ["converged", "suboptimal", "not_stabilizing"]
    own = sirl.assess(BENCHMARK, *wrapped())
    torch.testing.assert_close(tensor(run_in_c(own, tmp_path, X.numpy())), own.actor(X))


def load_with_linear_modules(folder):
    critic = sirl.PositiveCritic(2, nn.Linear(2, 2))
    actor = sirl.AnchoredActor(2, nn.Linear(2, 1))
    return sirl.load(folder, critic=critic, actor=actor)


def test_modules_from_a_config_resume_and_export(sirl, sirl_export, tmp_path, capfd):
    def layers(outputs):
        return f"{{_target_: torch.nn.Linear, in_features: 2, out_features: {outputs}}}"

    networks = [
        f"networks.{role}={{_target_: sirl_torch.{name}, n_states: 2, module: {layers(size)}}}"
        for role, name, size in (("critic", "PositiveCritic", 2), ("actor", "AnchoredActor", 1))
    ]
    for name, duration in (("first", 0.1), ("whole", 0.2)):
        sirl(*networks, f"duration={duration}", "figures=false", f"hydra.run.dir={name}")
    sirl("resume=first", "duration=0.2", "hydra.run.dir=resumed")
    whole, resumed = (load_with_linear_modules(name) for name in ("whole", "resumed"))
    torch.testing.assert_close(resumed.K, whole.K)

    # The command rebuilds the modules from the run's config.
    for name, result in (("whole", whole), ("resumed", resumed)):
        sirl_export(name, "law.h", "--force")
        expected = export(result, "expected.h", force=True)
        assert (tmp_path / "law.h").read_text() == expected.read_text()

    config = tmp_path / "whole/config.yaml"
    config.write_text(config.read_text().replace("torch.nn.Linear", "builtins.print"))
    with pytest.raises(SystemExit, match="2"):
        sirl_export("whole", "law.h", "--force")
    assert "would call" in capfd.readouterr().err
