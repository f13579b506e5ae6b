import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lrnn_fenics import InputError
from lrnn_fenics.features.base import ACCELERATION, RATE, VALUE, coordinate_axes, gradient
from lrnn_fenics.features.networks import ACTIVATIONS, draw_network
from lrnn_fenics.features.orthonormal import _samples, orthonormalise
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.features.pytorch import DeepNetwork, ModuleFeatures
from lrnn_fenics.features.waves import PlaneWaves
from lrnn_fenics.geometry.reference import time_rule

DRAWS = {
    **{name: lambda dim, rng, a=name: draw_network(a, dim, 12, 1.5, rng) for name in ACTIVATIONS},
    "polynomial": lambda dim, rng: Polynomials.lowest(dim, 20),
    "wave": lambda dim, rng: PlaneWaves(
        rng.random(3), rng.normal(size=(3, 2, 2 * dim)).view(complex)
    ),
    "deep": lambda dim, rng: DeepNetwork.draw("tanh", dim, 12, 3, 1.0, rng),
}
each_kind = pytest.mark.parametrize("kind", DRAWS)
dimensions_and_seeds = given(dim=st.integers(1, 3), seed=st.integers(0, 999))


def all_derivatives(dim):
    return [VALUE, RATE, ACCELERATION, *gradient(dim), *gradient(dim, RATE)]


@each_kind
@dimensions_and_seeds
def test_derivatives_are_those_of_the_values(kind, dim, seed):
    rng = np.random.default_rng(seed)
    features, points = DRAWS[kind](dim, rng), rng.uniform(-1, 1, (5, 1 + dim))
    along = rng.normal(size=(dim, 5, dim))
    steps = 1e-5 * np.concatenate(
        [np.eye(1 + dim)[None, [0] * 5], np.pad(along, [(0, 0), (0, 0), (1, 0)])]
    )
    derivatives = all_derivatives(dim)[1:]
    for derivative, table in zip(
        derivatives, features.tabulate(points, derivatives, along), strict=True
    ):
        ahead, behind = (
            features.tabulate(points + sign * steps[derivative[-1]], [derivative[:-1]], along)[0]
            for sign in (1, -1)
        )
        assert table.dtype == np.float64
        assert table == pytest.approx((ahead - behind) / 2e-5, abs=1e-6 * (1 + np.abs(table).max()))


@dimensions_and_seeds
def test_sum_factorised_waves_equal_pointwise_ones(dim, seed):
    rng = np.random.default_rng(seed)
    waves, points = DRAWS["wave"](dim, rng), rng.uniform(-1, 1, (4, dim))
    arguments = (
        rng.random(3),
        points,
        all_derivatives(dim),
        coordinate_axes(points),
        rng.random((12, 5)),
    )
    fast, plain = waves.on_grid(*arguments), super(PlaneWaves, waves).on_grid(*arguments)
    assert np.array(fast) == pytest.approx(np.array(plain))


@pytest.mark.parametrize("activation", ACTIVATIONS)
@dimensions_and_seeds
def test_pytorch_agrees_with_the_closed_form(activation, dim, seed):
    closed = draw_network(activation, dim, 9, 1.2, np.random.default_rng(seed))
    adapted = DeepNetwork.draw(activation, dim, 9, 1, 1.2, np.random.default_rng(seed))
    points = np.random.default_rng(1).uniform(-1, 1, (6, 1 + dim))
    arguments = (points, all_derivatives(dim), coordinate_axes(points[:, 1:]))
    expected = np.array(closed.tabulate(*arguments))
    assert np.array(adapted.tabulate(*arguments)) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    ("module", "complaint"),
    [
        (torch.nn.Sequential(torch.nn.Linear(2, 40), torch.nn.ReLU()), "smooth activations"),
        (torch.nn.Linear(5, 4), r"must map \(n, 2\)"),
        (torch.nn.Flatten(0), "returned shape"),
        ("tanh", "torch.nn.Module"),
    ],
)
def test_unsuitable_modules_are_refused(module, complaint):
    with pytest.raises(InputError, match=complaint):
        ModuleFeatures(module, 1)


@pytest.mark.parametrize("threshold", [1e-4, 1e-10])
def test_the_basis_is_orthonormal_in_h1_and_starts_with_the_constant(threshold):
    network = draw_network("tanh", 1, 120, 0.6, np.random.default_rng(0))
    nodes, weights = time_rule(24)
    basis = orthonormalise(network, 24, nodes[:, None], weights, threshold=threshold)
    nodes, weights = time_rule(31)
    tables = basis.on_grid(nodes, nodes[:, None], [VALUE, RATE, (1,)], np.ones((1, 31, 1)))
    gram = sum(np.einsum("p,t,pti,ptj->ij", weights / 2, weights / 2, a, a) for a in tables)
    assert 10 < basis.width < 120
    assert gram == pytest.approx(np.eye(basis.width), abs=1e-4)
    assert np.all(tables[0][..., 0] == 1)


def test_the_separated_gram_matrix_of_waves_is_the_sampled_one():
    rng = np.random.default_rng(0)
    waves, rule = (
        DRAWS["wave"](2, rng),
        (rng.random(4), np.full(4, 0.25), rng.random((5, 2)), np.full(5, 0.2)),
    )
    (samples,) = _samples(waves, *rule)
    assert waves.gram(*rule) == pytest.approx(samples.T @ samples)
