"""Born modelling: its adjoint, its remainders, and an exact scatterer."""

import numpy as np
import pytest
from layers import in_grids
from meshes import box
from problems import orders
from scipy import special
from scipy.sparse.linalg import lsqr
from test_gradients import SIMULATIONS, by_region

import lrnn_fenics as lrnn

SURVEYS = SIMULATIONS | {
    "geophones": lambda: in_grids("pressure", "spherical", records="velocity", direction=[0, 1])
}
KINDS = ["regions", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(SURVEYS)[1:])]


def names_of(kind):
    return ["speed", "gamma", "quality" if kind == "triangles" else "eta", "density", "wavelet"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_transpose_is_exact_for_every_parameter(kind):
    simulation, rng = SURVEYS[kind](), np.random.default_rng(0)
    jacobian = lrnn.Jacobian(simulation, *names_of(kind))
    weights = rng.normal(size=jacobian.recording.traces.shape)
    for name, migrated in jacobian.split(jacobian.T @ weights.ravel()).items():
        change = rng.normal(size=migrated.shape)
        scattered = jacobian.recording.born(**{name: change})
        assert np.vdot(scattered, weights) == pytest.approx(
            np.vdot(change, migrated), rel=1e-10, abs=0
        ), name


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_remainders_are_of_second_and_third_order(kind):
    simulation, rng = SURVEYS[kind](), np.random.default_rng(1)
    given = {name: simulation.parameter(name) for name in names_of(kind)}
    jacobian = lrnn.Jacobian(simulation, *given, at=given)
    start = np.concatenate([values.ravel() for values in given.values()])
    factors = rng.uniform(-1, 1, len(start))
    # A rougher wavelet would leave the band, and get other spaces.
    factors[-len(simulation.times) :] = np.cos(3 * simulation.times)
    change = start * factors

    def traces(step):
        return simulation.run(**jacobian.split(start + step * change)).traces.ravel()

    here = traces(0.0)
    residual = here.std() * rng.normal(size=len(here))
    scattered = jacobian @ change
    hessian = jacobian.gauss_newton(change) + jacobian.curvature(residual, change)
    of_traces, of_misfit = [], []
    for step in (1e-3, 5e-4):
        moved = traces(step) - here
        of_traces.append(np.linalg.norm(moved - step * scattered))
        rise = residual @ moved + moved @ moved / 2
        of_misfit.append(abs(rise - step * residual @ scattered - step**2 / 2 * change @ hessian))
    assert orders(of_traces) == pytest.approx(2, abs=0.1)
    assert orders(of_misfit) == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_a_small_scatterer_gives_the_exact_born_traces():
    source, receiver, wavelet = np.array([0.2, 0.3]), np.array([0.8, 0.25]), lrnn.Ricker(3.0)
    problem = lrnn.Problem(
        box("quadrilateral", 5),
        1.8,
        material=lrnn.Material(lrnn.Grid(np.ones((21, 21)), 0.05), gamma=0.5),
        boundaries=lrnn.Absorbing(),
        sources=[lrnn.PointSource(source, wavelet)],
        receivers=lrnn.Receivers([receiver], 0.01),
        field="pressure",
    )
    change = np.zeros((21, 21))
    change[9, 14] = 1.0
    recording = lrnn.Simulation(problem, method=lrnn.Harmonic(tolerance=1e-3)).run()

    # With m = 1/ξ², δû = ∫ 2 δξ (s² + γs) G(receiver, x) G(x, source) dx · ŵ; and G = K₀(κr) / 2π.
    nodes, weights = np.polynomial.legendre.leggauss(6)
    offsets = 0.025 * np.concatenate([nodes - 1, nodes + 1])
    hat = 0.025 * np.tile(weights, 2) * (1 - np.abs(offsets) / 0.05)
    points = np.stack(np.meshgrid(0.45 + offsets, 0.7 + offsets, indexing="ij"), axis=-1)
    times = 0.01 * np.arange(1024)
    s = 1.0 + 2j * np.pi * np.fft.rfftfreq(1024, 0.01)[:200]
    square = (s**2 + 0.5 * s)[:, None, None]
    legs = [
        special.kv(0, np.sqrt(square) * np.linalg.norm(points - end, axis=2))
        for end in (source, receiver)
    ]
    response = (2 * square * legs[0] * legs[1] / (2 * np.pi) ** 2) @ hat @ hat
    spectrum = np.fft.rfft(wavelet(times) * np.exp(-times))[:200] * response
    exact = (np.fft.irfft(spectrum, 1024) * np.exp(times))[: len(recording.times)]
    found = recording.born(speed=change)[0, :, 0]
    assert np.linalg.norm(found - exact) < 5e-3 * np.linalg.norm(exact)


def test_what_is_kept_between_products_changes_nothing():
    simulation, change = by_region(), np.array([1.0, -0.5, 0.3, 2.0])
    products = []
    for memory in (0, 1e5, 1e9):
        jacobian = lrnn.Jacobian(simulation, "speed", "gamma", memory=memory)
        products += [jacobian.gauss_newton(change) for _ in range(2)]
    assert products == pytest.approx(np.array([products[0]] * 6), rel=1e-11)


def test_lsqr_finds_a_change_and_the_illumination_is_the_diagonal():
    jacobian = lrnn.Jacobian(by_region(), "speed", "gamma")
    change = np.array([0.01, -0.02, 0.3, 0.1])
    assert lsqr(jacobian, jacobian @ change, atol=1e-12, btol=1e-12, iter_lim=20)[
        0
    ] == pytest.approx(change, rel=1e-5)
    diagonal = np.sum((jacobian @ np.eye(4)) ** 2, axis=0)
    assert jacobian.illumination(draws=100) == pytest.approx(diagonal, rel=3 * np.sqrt(2 / 100))


def test_a_loss_of_zero_has_its_curvature():
    simulation = by_region()
    weights = simulation.run().traces
    none, little = (
        lrnn.Jacobian(simulation, "gamma", at={"gamma": [gamma, gamma]}).curvature(weights, [1, -1])
        for gamma in (0.0, 1e-3)
    )
    assert none == pytest.approx(little, rel=1e-2)


def test_bad_changes_are_named():
    simulation = by_region()
    jacobian = lrnn.Jacobian(simulation)
    for change, message in (([np.nan, 0], "must be finite"), ([1j, 0], "is complex")):
        with pytest.raises(lrnn.InputError, match=message):
            jacobian @ np.array(change)
    with pytest.raises(lrnn.InputError, match=r"give \(2,\)"):
        jacobian.recording.born(speed=[1, 2, 3])
    with pytest.raises(lrnn.InputError, match="no parameter 'porosity'"):
        lrnn.Jacobian(simulation, "porosity")
