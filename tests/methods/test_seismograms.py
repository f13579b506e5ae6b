"""The causal method's traces against exact ones."""

from dataclasses import replace

import numpy as np
import pytest
from meshes import DIMENSION, box, scrambled, side_tags
from problems import LINE, SQUARE, shot, solve_case, two_rocks

import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")

ROCK, SLOW, FAST, PULSE = (1.5, 2.0, 0.002), (1.2, 2.0, 0.001), (1.9, 12.0, 0.004), (5.0, 0.3)
RECEIVERS = np.array([[1.3, 0.9], [0.6, 0.65], [1.0, 1.4]])


def square(rock=ROCK, source=(0.97, 1.04), receivers=RECEIVERS, **more):
    return shot(box("quadrilateral", 10, 2.0), rock, source, receivers, 0.9, **more)


def error(problem, solution, rock=ROCK):
    traces = solution.traces
    reference = exact.uniform(
        rock, problem.sources[0].position, traces.positions, PULSE, traces.times
    )
    return misfit(traces.values, reference)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.slow
def test_the_tolerance_is_met_and_the_estimate_tracks_the_error(tolerance):
    problem = square()
    solution = lrnn.solve(problem, lrnn.Causal(tolerance=tolerance), keep=[])
    assert error(problem, solution) < tolerance
    assert 0.3 < solution.report.error_estimate / error(problem, solution) < 100


@pytest.mark.parametrize(
    "source", [(1.0, 1.0), (1.0, 1.07), (1.1, 1.1)], ids=["vertex", "facet", "centre"]
)
def test_the_place_in_a_cell_does_not_matter(source):
    receivers = [[1.4, 1.0], [0.6, 0.73], [1.12, 1.11], [1.0, 1.4]]
    problem = square(source=source, receivers=receivers)
    assert error(problem, lrnn.solve(problem, lrnn.Causal(tolerance=1e-4))) < 1e-4


@pytest.mark.parametrize(
    ("cell_type", "cells"),
    [("interval", 8), ("triangle", 7), ("quadrilateral", 7), ("hexahedron", 9)],
)
@pytest.mark.slow
def test_shots_in_each_dimension(cell_type, cells):
    dim, rock = DIMENSION[cell_type], (0.9, 2.0, 0.002)
    mesh = box(cell_type, cells) if dim == 3 else scrambled(cell_type, cells)
    problem = shot(mesh, rock, [0.45, 0.5, 0.52][:dim], [[0.66, 0.55, 0.45][:dim]], 0.8)
    assert error(problem, lrnn.solve(problem, lrnn.Causal(tolerance=5e-3)), rock) < 5e-3


@pytest.mark.slow
def test_errors_that_gather_over_thirty_wavelengths_stay_within_the_tolerance():
    mesh, rock = box("quadrilateral", [50, 14], [11.0, 3.0]), (1.5, 0.0, 0.0)
    problem = shot(mesh, rock, [0.8, 1.5], [[9.5, 1.4]], 6.4, boundaries=lrnn.Neumann())
    traces = lrnn.solve(problem, lrnn.Causal(), keep=[]).traces
    images = [(x, y) for x in (0.8, -0.8) for y in 1.5 + 3.0 * np.arange(-2, 3)]
    reference = sum(exact.uniform(rock, at, traces.positions, PULSE, traces.times) for at in images)
    assert misfit(traces.values, reference) < 1e-3


def test_a_receiver_behind_strong_damping_keeps_its_relative_accuracy():
    rock = (1.47, 90.0, 2e-7)
    problem = shot(box("quadrilateral", 20, 3.0), rock, [1.52, 1.47], [[1.9, 1.5], [1.5, 2.2]], 0.9)
    assert error(problem, lrnn.solve(problem, lrnn.Causal()), rock) < 1e-3


def test_strong_viscosity():
    rock = (1.5, 5.0, 0.08)
    problem = shot(box("quadrilateral", 14, 4.0), rock, [2.0, 2.05], [[2.5, 2.1], [1.6, 1.7]], 0.8)
    assert error(problem, lrnn.solve(problem, lrnn.Causal()), rock) < 1e-3


@pytest.mark.parametrize(
    ("condition", "depth"), [("dirichlet", 0.01), ("dirichlet", 0.3), ("neumann", 0.0)]
)
def test_a_source_at_a_surface_has_its_mirror_image(condition, depth):
    mesh, sign = box("quadrilateral", [12, 6], [2.4, 1.2]), 1 if condition == "neumann" else -1
    sides = {(1, 2, 4): lrnn.Absorbing(), 3: lrnn.Neumann() if sign > 0 else lrnn.Dirichlet()}
    receivers = [[1.6, 0.3], [0.9, 0.45], *[[1.7, 0.0]] * (sign > 0)]
    problem = shot(
        mesh, ROCK, [1.2, depth], receivers, 0.9, boundaries=sides, facet_tags=side_tags(mesh)
    )
    traces = lrnn.solve(problem, lrnn.Causal(tolerance=1e-4)).traces
    direct, ghost = (
        exact.uniform(ROCK, [1.2, d], receivers, PULSE, traces.times) for d in (depth, -depth)
    )
    assert misfit(traces.values, direct + sign * ghost) < 1e-4


def test_a_faint_trace_just_under_a_free_surface_meets_the_tolerance():
    mesh, receivers = box("quadrilateral", [14, 6], [3.2, 1.4]), [[2.4, 0.008], [0.9, 0.03]]
    sides = {(1, 2, 4): lrnn.Absorbing(), 3: lrnn.Dirichlet()}
    problem = shot(
        mesh, ROCK, [1.5, 0.15], receivers, 1.2, boundaries=sides, facet_tags=side_tags(mesh)
    )
    traces = lrnn.solve(problem, lrnn.Causal()).traces
    direct, ghost = (
        exact.uniform(ROCK, [1.5, d], receivers, PULSE, traces.times) for d in (0.15, -0.15)
    )
    assert misfit(traces.values, direct - ghost) < 1e-3


@pytest.mark.parametrize(("depth", "tolerance"), [(0.7, 1e-4), (0.97, 2e-3), (1.0, 2e-3)])
@pytest.mark.slow
def test_reflection_and_transmission_at_an_interface(depth, tolerance):
    receivers = [[1.5, 0.8], [0.55, 0.6], [1.1, 1.5]]
    mesh = box("quadrilateral", [14, 16], [2.1, 2.0])
    problem = shot(mesh, two_rocks(SLOW, FAST, 1.0, 1), [1.03, depth], receivers, 0.8)
    traces = lrnn.solve(problem, lrnn.Causal(tolerance=tolerance)).traces
    reference = exact.layered([SLOW, FAST], [1.0], [1.03, depth], receivers, PULSE, traces.times)
    assert misfit(traces.values, reference) < tolerance


@pytest.mark.parametrize("thickness", [0.07, 1e-4])
def test_reflection_from_a_thin_bed(case_file, thickness):
    half = thickness / 2
    bed = f'[[material]]\nwhere = "abs(x - 1.3 - {half}) < {half}"\nspeed = 0.3\ngamma = 90'
    traces = solve_case(
        case_file(LINE + bed), "method.tolerance=1e-6", "mesh.box=[-1, 3]", "method.name=causal"
    ).traces
    host, pulse = (1.5, 1.0, 0.0), (6.0, 0.25)
    arguments = ([0.9], traces.positions, pulse, traces.times)
    reference = exact.layered([host, (0.3, 90, 0), host], [1.3, 1.3 + thickness], *arguments)
    assert misfit(reference, exact.uniform(host, *arguments)) > 1e-3
    assert misfit(traces.values, reference) < 1e-6


@pytest.mark.parametrize(
    ("rock", "tolerance"),
    [
        (two_rocks(SLOW, FAST, 0.5, 1), 1e-4),
        (
            lrnn.Material(
                lambda p: 1.2 + 0.5 * p[1] + 0.2 * np.sin(4 * p[0]), lambda p: 3 * p[0], 0.002
            ),
            3e-3,
        ),
    ],
    ids=["layers", "gradient"],
)
@pytest.mark.slow
def test_reciprocity_in_heterogeneous_rock(rock, tolerance):
    mesh, ends = box("quadrilateral", 8), ([0.3, 0.22], [0.73, 0.8])
    sides = {1: lrnn.Dirichlet(), 2: lrnn.Robin(2.0), (3, 4): lrnn.Absorbing()}
    with pytest.warns(lrnn.AccuracyWarning, match="echoes"):  # They are reciprocal too.
        there, back = (
            lrnn.solve(
                shot(mesh, rock, a, [b], 1.6, 3.0, boundaries=sides, facet_tags=side_tags(mesh)),
                lrnn.Causal(tolerance=tolerance),
            ).traces.values
            for a, b in (ends, ends[::-1])
        )
    assert misfit(there, back) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell_type", "tolerance"),
    [("quadrilateral", 1e-3), ("quadrilateral", 1e-4), ("triangle", 1e-2)],
)
def test_an_absorbing_side_is_rock_that_goes_on_up_to_sixty_degrees(
    case_file, cell_type, tolerance
):
    rock, source, angles = (1.5, 0.0, 0.0), np.array([0.3, 0.4]), np.radians([10, 30, 45, 60])
    receivers = source + np.outer(0.8 * np.tan(angles), [1, 0])
    traces = solve_case(
        case_file(SQUARE.replace("layer = 0", "")),
        f"mesh = {{box = [[0, 0], [2.0, 1.0]], cell_type = '{cell_type}'}}",
        "material = {speed = 1.5}",
        f"source.position = {source.tolist()}",
        "source.frequency = 5",
        f"receivers.positions = {receivers.tolist()}",
        "time.end = 1.7",
        f"method.tolerance = {tolerance}",
        "method.name = causal",
    ).traces
    reference = exact.uniform(rock, source, receivers, PULSE, traces.times)
    assert misfit(traces.values, reference) < tolerance


def test_shots_solved_together_equal_shots_solved_apart():
    problem = square()
    sources = [problem.sources[0], lrnn.PointSource([0.9, 0.9], lrnn.Ricker(5.0), 1e-9)]
    weak, strong, both = lrnn.solve_shots(
        problem, [sources[1:], sources[:1], sources], lrnn.Causal()
    )
    assert error(problem, strong) < 1e-3
    assert (
        misfit(
            weak.traces.values,
            lrnn.solve(replace(problem, sources=sources[1:]), lrnn.Causal()).traces.values,
        )
        < 1e-4
    )
    assert misfit(both.traces.values, weak.traces.values + strong.traces.values) < 1e-4
    assert misfit(strong.evaluate(strong.traces.times, RECEIVERS), strong.traces.values) < 1e-9


def test_a_sampled_wavelet_acts_like_its_formula():
    times = np.arange(0, 0.7, 0.004)
    wavelet = lrnn.SampledWavelet(times, np.round(lrnn.Ricker(5.0)(times), 6))
    problem = replace(square(), sources=[lrnn.PointSource([0.97, 1.04], wavelet)])
    assert error(problem, lrnn.solve(problem, lrnn.Causal())) < 1e-3
