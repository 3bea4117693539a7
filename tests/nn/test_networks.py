import numpy as np
import pytest
import torch
from helpers import generator, paper_networks, tensor
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import sirl_torch as sirl

REGION = sirl.Region([[-np.pi, np.pi], [-2, 3]], angles=[0])
X = REGION.sample(40, generator())


def layers(outputs, *middle):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 8), *middle, nn.Tanh(), nn.Linear(8, outputs)).double()


BASES = {
    "polynomial": sirl.Polynomial(2, 3),
    "formulas": sirl.Formulas(2, ["cos(x1)", "x1*x2"]),
    "functions": sirl.Functions(2, [lambda x: x[..., 0].exp()]),
    "module": sirl.ModuleBasis(2, layers(4)),
    "mlp": sirl.MLPFeatures(REGION),
    "rbf": sirl.RadialBasis(REGION, 7),
    "fourier": sirl.FourierFeatures(REGION, 7),
    "chebyshev": sirl.Chebyshev(REGION, 4),
    "legendre": sirl.Legendre(REGION, 4),
    "periodic": sirl.Periodic(REGION),
    "composed": sirl.Composed(sirl.Polynomial(3, 2), sirl.Periodic(REGION)),
    "concatenated": sirl.Concatenated([sirl.Polynomial(2, 1), sirl.RadialBasis(REGION, 3)]),
    "whitened": sirl.whiten(sirl.Polynomial(2, 3), REGION),
}


@pytest.mark.parametrize("name", BASES)
def test_bases_vanish_at_the_origin_and_take_any_leading_axes(name):
    basis = BASES[name]
    assert basis(0 * X).abs().max() < 1e-14
    assert basis(X.view(4, 10, 2)).shape == (4, 10, len(basis.names))
    torch.testing.assert_close(basis(X[3]), basis(X)[3])


@pytest.mark.parametrize("name", ["mlp", "rbf", "fourier", "periodic", "composed"])
def test_angles_repeat(name):
    torch.testing.assert_close(BASES[name](X + tensor([2 * np.pi, 0])), BASES[name](X))


@given(st.integers(1, 4), st.integers(1, 4))
def test_polynomials_are_their_monomials(n, degree):
    basis = sirl.Polynomial(n, degree)
    x = torch.randn(5, n, dtype=torch.float64, generator=generator())
    torch.testing.assert_close(basis(x), (x[:, None] ** tensor(basis.exponents)).prod(-1))
    torch.testing.assert_close(basis(x), sirl.Formulas(n, basis.names)(x))


@pytest.mark.parametrize("family", ["Chebyshev", "Legendre"])
def test_orthogonal_polynomials_match_numpy(family):
    x = np.linspace(-1, 1, 9)
    truth = [getattr(np.polynomial, family).basis(k) for k in range(1, 6)]
    got = getattr(sirl, family)(sirl.Region.cube(1), 5)(tensor(x)[:, None])
    np.testing.assert_allclose(got.T, [p(x) - p(0) for p in truth], atol=1e-13)


def test_whitening_is_orthonormal_and_keeps_the_original_terms():
    basis = sirl.whiten(sirl.Polynomial(2, 2, min_degree=2), REGION)
    features = basis(REGION.points())
    np.testing.assert_allclose(features.T @ features / len(features), np.eye(3), atol=1e-10)
    critic = sirl.Critic(basis, weights=[1, -2, 3])
    assert critic.formula() == "V(x) = 1*x1^2 - 2*x1*x2 + 3*x2^2"
    assert critic(tensor([1, 2])).item() == pytest.approx(9)


def test_a_law_prints_as_a_formula():
    actor = paper_networks(actor=[0, 0, -1, -2])[1]
    text = actor.formula(state_names=["angle", "speed"], input_names=["torque"])
    assert text == "torque = -1*speed*cos(2*angle) - 2*speed"


def test_too_many_terms_are_refused_before_they_are_listed():
    with pytest.raises(sirl.InputError, match="lower the degree"):
        sirl.Polynomial(40, 30)


@pytest.mark.parametrize("quadratic", [False, True])
def test_deep_networks_keep_their_properties_at_any_weights(quadratic):
    critic, actor = sirl.MLPCritic(REGION, quadratic=quadratic), sirl.MLPActor(REGION, 3)
    for parameter in [*critic.parameters(), *actor.parameters()]:
        parameter.data.normal_(generator=generator())
    assert critic(X).min() > 0
    assert critic(0 * X).abs().max() < 1e-25
    assert actor(0 * X).abs().max() < 1e-14
    assert actor(X).shape == (40, 3)


def test_dropout_and_batch_statistics_are_switched_off():
    critic = sirl.PositiveCritic(2, layers(3, nn.BatchNorm1d(8), nn.Dropout(0.5))).train()
    torch.testing.assert_close(critic(X)[:5], critic(X[:5]))
    assert critic(0 * X).abs().max() < 1e-25


@pytest.mark.parametrize(
    ("critic", "actor", "message"),
    [
        (layers(2), sirl.AnchoredActor(2, layers(1)), "PositiveCritic"),
        (sirl.PositiveCritic(2, layers(2)), layers(1), "not 0 at the origin"),
        (sirl.PositiveCritic(2, layers(2)), sirl.AnchoredActor(2, layers(3)), "expected a tensor"),
        (sirl.Critic(sirl.Polynomial(3, 2)), sirl.Actor(sirl.Polynomial(3, 1)), "takes 3 states"),
    ],
)
def test_unfit_modules_get_a_clear_error(critic, actor, message):
    with pytest.raises(sirl.InputError, match=message):
        sirl.fit(sirl.make_problem("benchmark"), networks=(critic, actor))


def test_a_composed_basis_names_the_square_of_a_sum_with_brackets():
    basis = sirl.Composed(sirl.Polynomial(1, 2, min_degree=2), sirl.Formulas(2, ["x1+x2"]))
    assert list(basis.names) == ["(x1+x2)^2"]
