"""Gradients, by Taylor remainders."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from meshes import box, side_tags
from problems import orders

import lrnn_fenics as lrnn

SIDES = {1: lrnn.Absorbing(), 2: lrnn.Absorbing(), 3: lrnn.Robin(2.0), 4: lrnn.Absorbing()}


def gridded(cell_type, nodes, field, viscosity):
    rng = np.random.default_rng(0)
    given = {"speed": 1.0, "gamma": 2.0, "density": 2.0} | viscosity
    grids = {
        name: lrnn.Grid(size * rng.uniform(0.9, 1.1, (nodes, nodes)), 1 / (nodes - 1))
        for name, size in given.items()
    }
    mesh, frequency = box(cell_type, 2), {"reference_frequency": 2.0} if "quality" in given else {}
    problem = lrnn.Problem(
        mesh,
        1.6,
        material=lrnn.Material(**grids, **frequency),
        boundaries=SIDES,
        facet_tags=side_tags(mesh),
        receivers=lrnn.Receivers([[0.3, 0.25], [0.9, 0.8]], 0.02),
        field=field,
    )
    shots = lrnn.shots_at([[0.27, 0.2], [0.5, 0.7]], lrnn.Ricker(1.5))
    return lrnn.Simulation(problem, shots, lrnn.Harmonic(tolerance=3e-2))


def by_region(tolerance=1e-3):
    mesh = box("interval", 4)
    cells = np.arange(4, dtype=np.int32)
    tags = (dmesh.compute_midpoints(mesh, 1, cells)[:, 0] > 0.5).astype(np.int32)
    problem = lrnn.Problem(
        mesh,
        2.0,
        material={0: lrnn.Material(1.0, 0.5, 1e-3), 1: lrnn.Material(1.6, 3.0, 2e-3, density=2.0)},
        cell_tags=dmesh.meshtags(mesh, 1, cells, tags),
        boundaries=lrnn.Absorbing(),
        sources=[lrnn.PointSource([0.2], lrnn.Ricker(3.0))],
        receivers=lrnn.Receivers([[0.1], [0.8]], 0.01),
    )
    return lrnn.Simulation(problem, method=lrnn.Harmonic(tolerance=tolerance))


SIMULATIONS = {
    "regions": by_region,
    "grid": lambda: gridded("quadrilateral", 7, "pressure", {"eta": 3e-3}),
    "triangles": lambda: gridded("triangle", 5, "displacement", {"quality": 30.0}),
    "viscous layers": lambda: gridded("quadrilateral", 31, "displacement", {"eta": 0.2}),
    "fine grid": lambda: gridded("quadrilateral", 201, "displacement", {"eta": 3e-3}),
}


@pytest.mark.parametrize(
    "kind", ["regions", *(pytest.param(k, marks=pytest.mark.slow) for k in list(SIMULATIONS)[1:])]
)
def test_the_remainder_is_of_second_order_for_every_parameter(kind):
    simulation, rng = SIMULATIONS[kind](), np.random.default_rng(1)
    names = ["speed", "gamma", "quality" if kind == "triangles" else "eta", "density", "wavelet"]
    start = {name: simulation.parameter(name) for name in names}
    recording = simulation.run(**start)
    target = rng.normal(size=recording.traces.shape) * recording.traces.std()
    gradients = recording.gradient(recording.traces - target, *names)

    def misfit(**changes):
        return ((simulation.run(**start | changes).traces - target) ** 2).sum() / 2

    for name in names:
        direction = rng.normal(size=start[name].shape) * np.abs(start[name]).max()
        # Damping changes so little that a smaller step's remainder would be lost in rounding.
        step = 1e-3 if name in ("gamma", "eta", "quality") else 1e-4
        slope, steps = np.vdot(gradients[name], direction), step * 0.5 ** np.arange(2)
        changes = [misfit(**{name: start[name] + h * direction}) - misfit() for h in steps]
        remainders = np.abs(changes - slope * steps)
        assert orders(remainders) == pytest.approx(2, abs=0.1), name
        assert remainders[0] < 0.02 * abs(slope * steps[0]), name


def test_a_few_frequencies_are_the_transforms_of_the_traces():
    simulation, s = by_region(1e-5), np.array([6 + 10j, 6 + 25j])
    recording = simulation.run()
    kernel = 0.01 * np.exp(-np.outer(s, recording.times))
    spectra, gradients = simulation.at_frequencies(s).gradient(
        lambda k, values: np.ones_like(values), ["speed"]
    )
    assert spectra == pytest.approx((kernel @ recording.traces).swapaxes(0, 1), rel=1e-2)
    by_traces = np.broadcast_to(kernel.sum(axis=0).real[:, None], recording.traces.shape)
    assert gradients["speed"] == pytest.approx(recording.gradient(by_traces)["speed"], rel=1e-2)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"speed": [1.0, 2.0, 3.0]}, "one for each region"),
        ({"speed": [1.0, -2.0]}, "must be above 0"),
        ({"quality": [30.0, 30.0]}, "ask for eta"),
        ({"porosity": 1.0}, "no parameter 'porosity'"),
        ({"wavelet": np.zeros(3)}, "wavelet has the shape"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(lrnn.InputError, match=message):
        by_region().run(**parameters)
