"""Torch's less ordinary layers are trained, copied and stored."""

import pytest
import torch
from helpers import run_in_c, tensor
from torch import nn
from torch.nn.utils import parametrizations, prune

import sirl_torch as sirl
from sirl_torch.nn.storage import pack, unpack
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.sources.windows import collected_windows

pytestmark = pytest.mark.filterwarnings("ignore:.*(deprecated|vmap fails)")

PROBLEM = sirl.make_problem("benchmark")
TASK = sirl.ProblemTask.of(PROBLEM)
X = PROBLEM.region.points(9)


class Versioned(nn.Tanh):
    def __init__(self, version=1):
        super().__init__()
        self.version = version

    def get_extra_state(self):
        return {"version": self.version}

    def set_extra_state(self, state):
        self.version = state["version"]


LAYERS = {
    "prelu": lambda: nn.PReLU(3),
    "rrelu": nn.RReLU,
    "recurrent": lambda: nn.GRUCell(3, 3),
    "spectral_norm": lambda: parametrizations.spectral_norm(nn.Linear(3, 3)),
    "older_spectral_norm": lambda: nn.utils.spectral_norm(nn.Linear(3, 3)),
    "pruned": lambda: prune.l1_unstructured(nn.Linear(3, 3), "weight", 0.3),
    "lazy": lambda: nn.Sequential(nn.LazyLinear(3), nn.LazyBatchNorm1d()),
    "scripted": lambda: torch.jit.script(nn.Sequential(nn.Linear(3, 3), nn.Dropout())),
    "extra_state": Versioned,
}


def around(layer):
    return nn.Sequential(nn.Linear(2, 3), layer, nn.Tanh(), nn.Linear(3, 1))


def networks_with(kind, seed=0):
    torch.manual_seed(seed)
    return around(LAYERS[kind]()), sirl.AnchoredActor(2, around(LAYERS[kind]()))


def spectral_norm_in(actor):
    actor.eval()(X)
    return torch.linalg.matrix_norm(actor.anchored.module[1].weight, 2).item()


@pytest.fixture(scope="module")
def data():
    return sirl.collect(PROBLEM, episodes=4)


@pytest.mark.parametrize("kind", LAYERS)
@torch.no_grad()
def test_the_regressor_is_the_slope_of_the_networks_that_are_handed_over(kind, data):
    networks = networks_to_learn(TASK, networks_with(kind), 0)
    windows = collected_windows(data)
    weights = networks.weights() + 0.1
    step = 1e-6 * torch.randn_like(weights)
    _, regressor = networks.on(windows).linearise(weights, 0.0)
    above, below = (
        TASK.actor_critic(*networks.networks(weights + change)).residual(windows, 0.0)
        for change in (step, -step)
    )
    torch.testing.assert_close(regressor @ step, (above - below) / 2, rtol=1e-5, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["prelu", "spectral_norm", "scripted", "extra_state"])
def test_they_are_fitted_resumed_and_loaded(kind, tmp_path):
    optimizer = sirl.LevenbergMarquardt(iterations=3)
    options = {"networks": networks_with(kind), "verdict_duration": 1}
    record = sirl.RunFolder(tmp_path, figures=False)
    fitted = sirl.fit(
        PROBLEM, episodes=50, rounds=1, optimizer=optimizer, callbacks=[record], **options
    )
    _, trained = fitted.trained_networks
    critic, actor = networks_with(kind, seed=1)
    _, loaded = sirl.load(tmp_path, critic=critic, actor=actor).trained_networks
    torch.testing.assert_close(loaded(X), trained(X))

    options |= {"law": sirl.Gradient(), "window": 0.05}
    first = sirl.learn(PROBLEM, duration=0.1, **options)
    resumed = sirl.learn(PROBLEM, duration=0.15, resume=first, **options)
    torch.testing.assert_close(resumed.K, sirl.learn(PROBLEM, duration=0.15, **options).K)
    if "spectral_norm" in kind:
        assert spectral_norm_in(trained) == pytest.approx(1)
        assert spectral_norm_in(resumed.actor) == pytest.approx(1)


@pytest.mark.parametrize("route", ["loss", "loop"])
@pytest.mark.parametrize("kind", ["spectral_norm", "older_spectral_norm"])
def test_spectral_norm_follows_the_users_optimiser(kind, route, data):
    critic, actor = networks_with(kind)
    loss = sirl.BellmanLoss(PROBLEM, data)
    loop = sirl.ClosedLoop(PROBLEM, critic, actor)
    y = loop.start(X)
    optimizer = torch.optim.Adam(actor.parameters(), lr=0.3)
    for _ in range(3):
        optimizer.step()
        optimizer.zero_grad()
        value = loss(critic, actor) if route == "loss" else loop(X.new_zeros(()), y).sum()
        value.backward()
    assert spectral_norm_in(actor) == pytest.approx(1, rel=1e-5)


def test_the_seed_fixes_the_weights_of_a_lazy_copy():
    _, actor = networks_with("prelu")
    critic = around(nn.LazyLinear(3))
    first, again, other = (
        networks_to_learn(TASK, (critic, actor), seed).weights() for seed in (0, 0, 1)
    )
    assert first.equal(again)
    assert not first.equal(other)
    assert critic[1].has_uninitialized_params()


def test_extra_state_is_stored_unless_reading_it_would_run_code():
    assert unpack(pack(Versioned(2)), "actor", Versioned(1)).version == 2
    with pytest.warns(UserWarning, match="extra state"):
        packed = pack(Versioned(object()))
    assert unpack(packed, "actor", Versioned(1)).version == 1


@pytest.mark.slow
def test_prelu_is_exported_to_c(tmp_path):
    result = sirl.assess(PROBLEM, *networks_with("prelu"), verdict_duration=0.2)
    torch.testing.assert_close(tensor(run_in_c(result, tmp_path, X.numpy())), result.actor(X))
