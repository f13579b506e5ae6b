"""Point sources over a section, against Green's function and Sommerfeld's integral."""

from dataclasses import replace

import numpy as np
import pytest
from layers import Layers, check_gradients, graded, in_grids, section, solved, worst
from meshes import box, side_tags

import ipdg_cn
import lrnn_fenics as lrnn
from comparisons import exact
from lrnn_fenics.methods.harmonic.solve import refinement

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
slow = pytest.mark.slow

ROCK = (1.0, 0.3, 2e-4, 1.2)
LAND = ((1.0, 0.5, 5e-4, 1.5), (1.8, 0.2, 2e-4, 2.0), (2.6, 0.1, 0.0, 2.4))
# From a tenth of a wavelength on. The third ends on a face.
OFFSETS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


def line(layers, mesh, source_depth, depth, offsets=OFFSETS):
    receivers = lrnn.Receivers([[0.3 + offset, depth] for offset in offsets], 0.025)
    return layers.problem(mesh, [0.3, source_depth], receivers, 2.6, 2.0, spreading="spherical")


def with_image(source, image, sign, points, times, rock=ROCK, frequency=2.0):
    def green(position):
        pulse = frequency, 1.5 / frequency
        return exact.uniform(rock, [*position, 0], np.insert(points, 2, 0, axis=1), pulse, times)

    return green(source) + sign * green(image)


@pytest.mark.parametrize(("top", "sign"), [("fixed", -1), ("free", 1), ("open", 0)])
def test_sommerfelds_integral_gives_greens_function(top, sign):
    layers = Layers((ROCK,), top=top)
    problem = line(layers, section(), 0.05, 0.05)
    points, times = problem.receivers.positions, problem.receivers.times(problem.end)
    expected = with_image([0.3, 0.05], [0.3, -0.05], sign, points, times)
    assert worst(layers.traces(problem), expected) < 1e-8


@pytest.mark.parametrize(
    ("top", "sign", "cell_type", "depth", "tolerance"),
    [
        ("fixed", -1, "quadrilateral", 0.05, 1e-2),
        ("fixed", -1, "quadrilateral", 0.05, 1e-4),
        ("open", 0, "quadrilateral", 0.25, 1e-3),
        ("free", 1, "triangle", 0.0, 1e-3),
    ],
)
def test_uniform_rock_gives_greens_function(top, sign, cell_type, depth, tolerance):
    problem = line(Layers((ROCK,), top=top), section(cell_type=cell_type), depth, depth)
    solution = solved(problem, tolerance)
    traces = solution.traces
    expected = with_image([0.3, depth], [0.3, -depth], sign, traces.positions, traces.times)
    error = worst(traces.values, expected)
    assert error < tolerance
    assert error / 3 < solution.report.error_estimate
    # Along a face, the nearest traces may need smaller cells.
    assert solution.report.diagnostics["attempts"] == 1 or depth == 0.25


@slow
@pytest.mark.parametrize(
    ("layers", "source_depth", "depth", "tolerance"),
    [
        (Layers(LAND, (0.25, 0.5)), 0.05, 0.03, 1e-3),
        (Layers(LAND, (0.25, 0.5)), 0.24, 0.27, 1e-2),
        (Layers(LAND, (0.04, 0.5)), 0.03, 0.01, 1e-2),
        (Layers(LAND, (0.04, 0.5), "free", "displacement"), 0.06, 0.0, 1e-2),
    ],
    ids=["deep", "across an interface", "in a thin layer", "under a thin layer"],
)
def test_layers_meet_the_tolerance_near_and_far(layers, source_depth, depth, tolerance):
    problem = line(layers, graded(layers), source_depth, depth)
    assert worst(solved(problem, tolerance).traces.values, layers.traces(problem)) < tolerance


@slow
def test_a_miss_near_a_source_names_its_cause(monkeypatch):
    monkeypatch.setattr(refinement, "_ACCEPTED", np.inf)
    layers = Layers(LAND, (0.04, 0.5))
    with pytest.warns(lrnn.AccuracyWarning, match="too near its source"):
        solved(line(layers, graded(layers), 0.03, 0.01), 1e-3)


@slow
def test_a_grid_that_stiffens_with_depth_is_a_stack_of_thin_layers():
    def rock(depth):
        part = np.minimum(depth / 0.25, 1)
        return 1 + 0.6 * part, 0.3, 0.0, 1.5 + 0.5 * part

    edges = np.linspace(0, 0.25, 31)
    layers = Layers(tuple(map(rock, edges + edges[1] / 2)), tuple(edges[1:]))
    problem = line(layers, section(), 0.0375, 0.025)
    speeds, gamma, _, densities = rock(np.tile(np.linspace(0, 1, 5), (9, 1)))
    material = lrnn.Material(lrnn.Grid(speeds, 0.25), gamma, density=lrnn.Grid(densities, 0.25))
    solution = solved(replace(problem, material=material), 1e-2)
    assert worst(solution.traces.values, layers.traces(problem)) < 1e-2


@pytest.mark.parametrize(("metre", "second"), [(1e3, 1.0), (1e-2, 1e-5)])
def test_any_units_serve(metre, second):
    rock = (metre / second, 0.3 / second, 2e-4 * metre**2 / second, 2000.0)
    layers = Layers((rock, (1.7 * rock[0], *rock[1:])), (0.5 * metre,))
    receivers = lrnn.Receivers(metre * np.array([[0.4, 0.03], [1.7, 0.03]]), 0.025 * second)
    problem = layers.problem(
        section(size=(2 * metre, metre)),
        [0.3 * metre, 0.05 * metre],
        receivers,
        2.6 * second,
        2 / second,
        spreading="spherical",
    )
    assert worst(solved(problem, 1e-2).traces.values, layers.traces(problem)) < 1e-2


def on_ground(heights, source, points):
    mesh = section()
    problem = Layers((ROCK,)).problem(
        mesh, source, lrnn.Receivers(points, 0.025), 2.6, 2.0, spreading="spherical"
    )
    x, depth = mesh.geometry.x[:, :2].T
    depth += heights(x) * (1 - depth)
    return replace(problem)


def test_sloping_ground_has_an_image():
    source, points = np.array([0.3, 0.1]), np.array([[0.4, 0.1], [0.9, 0.2], [1.8, 0.3]])
    mesh = section()
    tags = side_tags(mesh)
    turn = np.array([[np.cos(0.15), np.sin(0.15)], [-np.sin(0.15), np.cos(0.15)]])
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ turn
    problem = lrnn.Problem(
        mesh,
        2.6,
        material=lrnn.Material(*ROCK[:3]),
        boundaries={3: lrnn.Dirichlet(), (1, 2, 4): lrnn.Absorbing()},
        facet_tags=tags,
        sources=[lrnn.PointSource(source @ turn, lrnn.Ricker(2.0))],
        receivers=lrnn.Receivers(points @ turn, 0.025),
        spreading="spherical",
    )
    traces = solved(problem, 1e-3).traces
    assert (
        worst(traces.values, with_image(source, source * [1, -1], -1, points, traces.times)) < 1e-3
    )


@slow
def test_a_source_and_a_receiver_may_change_places_across_a_hill():
    ends = [0.4, 0.06], [1.6, 0.3]

    def trace(source, receiver):
        problem = on_ground(lambda x: -0.15 * np.sin(np.pi * x / 2) ** 2, source, [receiver])
        material = lrnn.Material(lambda x: 1 + x[1] / 2, 0.3, density=lambda x: 1 + x[0] / 2)
        traces = solved(replace(problem, material=material), 1e-2).traces
        # A source is scaled by its own rock's m.
        return traces.values * (1 + source[0] / 2) * (1 + source[1] / 2) ** 2

    assert worst(trace(*ends), trace(*ends[::-1])) < 2e-2


@slow
@pytest.mark.parametrize("has_receivers", [True, False])
def test_a_kept_field_is_right_beyond_a_quarter_of_a_wavelength(has_receivers):
    layers = Layers(LAND, (0.25, 0.5))
    problem = line(layers, section(), 0.1, 0.15, offsets=(0.13, 0.3, 0.7, 1.5))
    receivers = problem.receivers
    given = problem if has_receivers else replace(problem, receivers=None)
    solution = lrnn.solve(given, lrnn.Harmonic(tolerance=1e-2))
    field = solution.evaluate(receivers.times(problem.end), receivers.positions)
    assert worst(field, layers.traces(problem)) < 1e-2


def test_sources_that_fire_together_add_up():
    layers = Layers(LAND, (0.5, 0.75))
    one = line(layers, section(), 0.05, 0.03)
    other = replace(one, sources=[lrnn.PointSource([1.75, 0.1], lrnn.Ricker(2.0))])
    solution = solved(replace(one, sources=[*one.sources, *other.sources]), 1e-2)
    assert worst(solution.traces.values, layers.traces(one) + layers.traces(other)) < 1e-2


def test_a_run_resumes_from_its_own_checkpoints_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("lrnn_fenics.methods.driver.discard", lambda *_: None)
    problem = line(Layers((ROCK,)), section(), 0.05, 0.05)
    lines, first, second = (
        lrnn.solve(each, lrnn.Harmonic(tolerance=1e-2), keep=[], checkpoint=tmp_path)
        for each in (replace(problem, spreading="cylindrical"), problem, problem)
    )
    resumed = [each.report.diagnostics["resumed_frequencies"] for each in (lines, first, second)]
    assert resumed == [0, 0, second.report.settings["frequencies"]]
    assert np.array_equal(first.traces.values, second.traces.values)


@slow
def test_gradients_are_those_of_finite_differences():
    check_gradients(in_grids("displacement", spreading="spherical"))


@pytest.mark.parametrize("method", [lrnn.Causal(), lrnn.DG(), None], ids=["causal", "dg", "ipdg"])
def test_other_methods_refuse_by_name(method):
    problem = line(Layers((ROCK,)), section(cell_type="triangle"), 0.05, 0.05)
    with pytest.raises(lrnn.InputError, match="cannot take spherical spreading"):
        lrnn.solve(problem, method) if method else ipdg_cn.solve(problem)


@pytest.mark.parametrize(
    ("cell_type", "more", "message"),
    [("interval", {}, "is for sections"), ("triangle", {"forcing": 1.0}, "point sources alone")],
)
def test_what_has_no_strike_is_refused(cell_type, more, message):
    with pytest.raises(lrnn.InputError, match=message):
        lrnn.Problem(
            box(cell_type, 2), 1.0, material=lrnn.Material(1.0), spreading="spherical", **more
        )
