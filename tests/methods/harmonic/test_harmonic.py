"""The harmonic method, against exact solutions and the causal method."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import sympy
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DIMENSION, box, scrambled, side_tags
from problems import manufactured, shot, t, two_rocks, x, y, z
from scipy import special

import lrnn_fenics as lrnn
from comparisons import exact, spectral_elements
from comparisons.runs import misfit
from lrnn_fenics.methods.harmonic import system
from lrnn_fenics.methods.harmonic.solve import sweep

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
slow = pytest.mark.slow

ROCK = (1.5, 1.0, 1e-3)
CELL_TYPES = [
    "interval",
    "quadrilateral",
    *(pytest.param(c, marks=slow) for c in ("triangle", "tetrahedron", "hexahedron")),
]


def solve(problem, tolerance=1e-3, keep=(), **more):
    return lrnn.solve(problem, lrnn.Harmonic(tolerance=tolerance, **more), keep=keep)


def green(solution, source, frequency, rock=ROCK, points=None, times=None):
    points = solution.traces.positions if points is None else points
    times = solution.traces.times if times is None else times
    return exact.uniform(rock, source, points, (frequency, 1.5 / frequency), times)


def pulse(dim):
    """It starts from rest to rounding, and none of its data vanish."""
    ramp = sum(c * a for c, a in zip((1.0, -0.7, 0.4), (x, y, z)[:dim], strict=False))
    return sympy.exp(-40 * (t - 0.9) ** 2) * (1 + ramp + t * x**2 * int(dim < 3))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_field_in_the_space_is_reproduced_with_every_kind_of_side(cell_type):
    dim = DIMENSION[cell_type]
    mesh = scrambled(cell_type, 2 if dim < 3 else 1)
    problem = manufactured(mesh, pulse(dim), rock=(30.0, 0.7 + x * int(dim < 3), 0.2), end=1.2)
    report = solve(replace(problem, initial_u=0.0, initial_velocity=0.0), 1e-4).report
    assert report.errors["l2"] < 1e-4
    assert report.errors["h1"] < 1e-3


@slow
def test_a_forcing_that_starts_abruptly_meets_the_tolerance():
    u = t**2 * sympy.sin(3 * x + 0.2) * sympy.cos(2 * y)
    problem = manufactured(box("quadrilateral", 2), u, kinds=("dirichlet", "robin"), end=1.0)
    assert solve(problem).report.errors["l2"] < 1e-3


@slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral"])
def test_traces_converge_with_the_tolerance_and_their_estimates_are_sharp(cell_type, tolerance):
    dim = DIMENSION[cell_type]
    source, receivers = [0.52, 0.47][:dim], np.array([[0.8, 0.6], [0.02, 0.1], [0.525, 0.472]])
    problem = shot(scrambled(cell_type, 4), ROCK, source, receivers[:, :dim], 1.6, 3.0)
    solution = solve(problem, tolerance)
    error = misfit(solution.traces.values, green(solution, source, 3.0))
    assert error < tolerance
    assert error / 3 < solution.report.error_estimate < 5 * error


@slow
@settings(max_examples=5)
@given(st.integers(0, 2**32), st.sampled_from([1e-3, 1.0, 1e3]), st.sampled_from([1.0, 1e-4]))
def test_any_draw_meets_the_tolerance_in_any_units(seed, metre, second):
    source, *receivers = metre * np.random.default_rng(seed).uniform(0, 1, (4, 2))
    rock = (1.5 * metre / second, 1 / second, 1e-3 * metre**2 / second)
    problem = shot(
        box("quadrilateral", 3, metre), rock, source, receivers, 1.8 * second, 2 / second
    )
    solution = solve(problem, seed=seed)
    assert misfit(solution.traces.values, green(solution, source, 2 / second, rock)) < 1e-3


@slow
@pytest.mark.parametrize("top", [lrnn.Dirichlet(), lrnn.Neumann(), lrnn.Absorbing()], ids=type)
def test_grazing_waves_under_any_top_are_right_near_and_far(top):
    mesh, source = box("quadrilateral", (12, 2), (3.0, 0.4)), np.array([0.25, 0.02])
    sides = {"boundaries": {3: top, (1, 2, 4): lrnn.Absorbing()}, "facet_tags": side_tags(mesh)}
    receivers = [[0.26, 0.015], [1.5, 0.02], [2.9, 0.01]]
    solution = solve(shot(mesh, ROCK, source, receivers, 2.4, **sides))
    sign = {lrnn.Dirichlet: -1, lrnn.Neumann: 1, lrnn.Absorbing: 0}[type(top)]
    expected = green(solution, source, 5.0) + sign * green(solution, source * [1, -1], 5.0)
    assert misfit(solution.traces.values, expected) < 1e-3


def fan(corners):
    points = np.vstack([[0.0, 0.0], corners])
    cells = [[0, 1 + i, 1 + (i + 1) % len(corners)] for i in range(len(corners))]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dmesh.create_mesh(MPI.COMM_SELF, np.array(cells), element, points)


@slow
@pytest.mark.parametrize("sides", [3, 17])
def test_any_convex_outline_absorbs(sides):
    angles = 2 * np.pi * np.arange(sides) / sides + 0.3
    mesh = fan(0.6 * np.column_stack([np.cos(angles), np.sin(angles)]))
    solution = solve(shot(mesh, ROCK, [0.1, 0.05], [[-0.2, 0.1], [0.1, -0.25]], 2.0, 3.0))
    assert misfit(solution.traces.values, green(solution, [0.1, 0.05], 3.0)) < 1e-3


def test_a_hollow_absorbing_side_is_reported():
    mesh = fan([[0.6, 0.0], [0.1, 0.1], [0.0, 0.6], [-0.5, -0.5]])
    with pytest.warns(lrnn.AccuracyWarning, match=r"r0 at .* lie in a hollow"):
        solve(shot(mesh, ROCK, [0.0, -0.1], [[-0.1, 0.1]], 2.0, 1.0), 0.05)


@slow
@pytest.mark.parametrize(
    ("field", "depth"), [("displacement", 0.5), ("displacement", 0.49), ("pressure", 0.45)]
)
def test_a_source_on_or_beside_an_interface_is_right(field, depth):
    upper, lower = (1.0, 0.5, 1e-3, 1.0), (1.6, 2.0, 2e-3, 1.0)
    receivers, material = (
        [[0.56, 0.46], [0.8, 0.3], [0.45, 0.7]],
        two_rocks(upper[:3], lower[:3], 0.5, 1),
    )
    solution = solve(
        shot(box("quadrilateral", 4), material, [0.53, depth], receivers, 1.5, 3.0, field=field)
    )
    expected = exact.layered(
        [upper, lower], [0.5], [0.53, depth], receivers, (3.0, 0.5), solution.traces.times, field
    )
    assert misfit(solution.traces.values, expected) < 1e-3


def rough(nodes=17):
    rng = np.random.default_rng(0)
    speed, density = (
        lrnn.Grid(rng.uniform(1, 1.4, (nodes, nodes)), 1 / (nodes - 1)) for _ in range(2)
    )
    return lrnn.Material(speed, 1.0, 1e-3, density=density)


@slow
def test_rough_rock_is_reciprocal():
    mesh, points, material = box("quadrilateral", 2), [[0.2, 0.3], [0.85, 0.6]], rough()
    there, back = (
        solve(shot(mesh, material, a, [b], 2.0, 2.0, field="pressure"), 1e-2).traces.values
        / material.sample(np.array(a), np.array(0)).weight("pressure")
        for a, b in (points, points[::-1])
    )
    assert misfit(there, back) < 1e-3


@slow
def test_it_agrees_with_the_causal_method_in_rough_rock():
    sides = {"boundaries": lrnn.Robin(2.0)}
    arguments = rough(9), [0.2, 0.3], [[0.85, 0.6]], 1.6, 2.0
    ours = solve(shot(box("quadrilateral", 2), *arguments, **sides)).traces.values
    with warnings.catch_warnings(action="ignore"):  # It has no near field in such rock.
        theirs = lrnn.solve(
            shot(box("quadrilateral", 8), *arguments, **sides), lrnn.Causal(tolerance=1e-2), keep=[]
        )
    assert misfit(ours, theirs.traces.values) < 5e-3


@slow
def test_fine_layers_act_as_backus_says():
    """Along and across beds far thinner than a wavelength, the speeds differ by a quarter."""
    depths = np.arange(801)
    speeds = np.tile(np.where(depths // 2 % 2, 1.0, 2.0), (2, 1))
    fine = np.interp(np.linspace(0, 4, 4001)[:-1] + 5e-4, depths, speeds[0]) ** 2
    along, across = np.sqrt(fine.mean()), 1 / np.sqrt((1 / fine).mean())
    material = lrnn.Material(lrnn.Grid(speeds, (1.0, 1 / 800)), 1.0)
    receivers = np.array([[0.9, 0.5], [0.5, 0.9]])
    mesh, sides = box("quadrilateral", 3), lrnn.Neumann()
    problem = shot(mesh, material, [0.5, 0.5], receivers, 1.3, 2.0, boundaries=sides)
    traces = solve(problem, 1e-2).traces
    images = (np.indices((5, 5)).reshape(2, -1).T - 1.5) / [along, across]
    signal = receivers / [along, across], (2.0, 0.75), traces.times
    expected = sum(exact.uniform((1.0, 1.0, 0.0), image, *signal) for image in images)
    assert misfit(traces.values, expected / (along * across)) < 1e-2


def test_energy_stays_in_a_closed_rod_without_damping():
    problem = shot(
        box("interval", 4), (1.0, 0, 0), [0.3], [[0.5]], 9.0, 3.0, boundaries=lrnn.Dirichlet()
    )
    solution, points, step = solve(problem, 1e-5, keep=None), np.linspace(0, 1, 2001)[:, None], 1e-4
    energies = []
    for time in (1.5, 8.9):
        before, now, after = solution.evaluate([time - step, time, time + step], points)
        energies.append(
            np.trapezoid(((after - before) / (2 * step)) ** 2 + np.gradient(now, 5e-4) ** 2)
        )
    assert energies[1] == pytest.approx(energies[0], rel=1e-4)


def test_a_step_is_no_trouble():
    times = np.linspace(0, 1.5, 301)
    step = lrnn.SampledWavelet(times, (1 + special.erf((times - 0.4) / 0.08)) / 2)
    problem = replace(
        shot(box("interval", 4), (1.0, 0, 0), [0.3], [[0.7]], 1.5),
        sources=[lrnn.PointSource([0.3], step)],
    )
    traces = solve(problem, 1e-4).traces
    lag = (traces.times - 0.8) / 0.08
    ramp = 0.08 / 4 * (lag * (1 + special.erf(lag)) + np.exp(-(lag**2)) / np.sqrt(np.pi))
    assert misfit(traces.values, ramp[:, None]) < 1e-4


@pytest.mark.parametrize("keep", [None, [0.7, 1.0]])
def test_the_field_is_right_up_to_the_source_and_survives_saving(keep, tmp_path):
    source, times = [0.52, 0.47], np.array([0.7, 1.0])
    solution = solve(
        shot(box("quadrilateral", 3), ROCK, source, [[0.53, 0.47]], 1.2, 2.0), keep=keep
    )
    points = np.array([[0.521, 0.47], [0.6, 0.5], [0.1, 0.9], [1.0, 0.3]])
    values = solution.evaluate(times, points)
    assert values == pytest.approx(green(solution, source, 2.0, ROCK, points, times), abs=1e-4)
    lrnn.save_solution(solution, tmp_path / "u.h5")
    loaded = lrnn.load_solution(tmp_path / "u.h5")
    assert loaded.evaluate(times, points) == pytest.approx(values, rel=1e-9)
    assert loaded.report == solution.report
    if keep is not None:
        with pytest.raises(lrnn.InputError, match="was not kept"):
            loaded.evaluate(0.5, points)


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize("relative", [False, True])
def test_each_shot_of_a_survey_is_its_own(count, relative):
    positions, offsets = np.linspace([0.2], [0.6], count), [[0.013], [0.11], [0.35]]
    problem = shot(box("interval", 4), ROCK, [0.5], offsets, 1.2)
    problem = replace(problem, receivers=lrnn.Receivers(offsets, 0.01, relative=relative))
    shots = lrnn.shots_at(positions, lrnn.Ricker(5.0))
    solutions = lrnn.solve_shots(problem, shots, lrnn.Harmonic(), keep=[])
    for position, solution in zip(positions, solutions, strict=True):
        assert solution.traces.positions == pytest.approx(offsets + relative * position)
        assert misfit(solution.traces.values, green(solution, position, 5.0)) < 1e-3


def module(inputs):
    import torch

    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(inputs, 90), torch.nn.Tanh())


@slow
@pytest.mark.parametrize(
    "space",
    [
        lambda: {"activation": "polynomial"},
        lambda: {"activation": "tanh"},
        lambda: {"width": 70},
        lambda: {"depth": 2},
        lambda: {"network": module(2)},
        lambda: {"network": module(3)},
    ],
)
def test_other_spaces_meet_the_tolerance(space):
    solution = solve(
        shot(box("quadrilateral", 4), ROCK, [0.3, 0.4], [[0.8, 0.7]], 1.5, 2.0), **space()
    )
    assert misfit(solution.traces.values, green(solution, [0.3, 0.4], 2.0)) < 1e-3


@slow
@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral"])
def test_networks_beat_polynomials_with_as_many_unknowns(cell_type):
    dim, rock = DIMENSION[cell_type], (1.0, 0.0, 0.0)
    source, receivers = [0.13, 0.52][:dim], np.array([[2.9, 0.4], [2.2, 0.8]])[:, :dim]
    mesh = box(cell_type, (12, 4)[:dim], (3.0, 1.0)[:dim])
    problem = shot(mesh, rock, source, receivers, 3.6, 3.0)

    def error(**space):
        with warnings.catch_warnings(action="ignore", category=lrnn.AccuracyWarning):
            solution = solve(problem, 1e-4, width=(9, 45)[dim - 1], **space)
        return misfit(solution.traces.values, green(solution, source, 3.0, rock))

    assert np.median([error(seed=seed) for seed in range(5)]) < error(activation="polynomial") / 3


@pytest.mark.parametrize(
    "cell_type", ["interval", *(pytest.param(c, marks=slow) for c in ("quadrilateral", "triangle"))]
)
def test_cells_that_are_too_coarse_for_the_rock_are_cut_and_the_field_survives(cell_type, tmp_path):
    dim, rng = DIMENSION[cell_type], np.random.default_rng(3)
    nodes = (200, 12)[dim - 1]
    rock = [
        rng.uniform(1, 1.6, (nodes + 1,) * dim),
        *(np.full((nodes + 1,) * dim, c) for c in (1, 0, 1)),
    ]
    source, receivers = np.array([0.21, 0.33][:dim]), np.array([[0.85, 0.6], [0.4, 0.9]])[:, :dim]
    mesh, material = (
        scrambled(cell_type, 2, distortion=0),
        lrnn.Material(lrnn.Grid(rock[0], 1 / nodes), 1.0),
    )
    problem = shot(mesh, material, source, receivers, 1.6, 2.0, boundaries=lrnn.Neumann())
    solution = solve(problem, keep=None)
    times, wavelet = solution.traces.times, problem.sources[0].wavelet
    expected = spectral_elements.traces(
        rock, 1 / nodes, "displacement", [(False, False)] * dim, (source, wavelet), receivers, times
    )
    assert misfit(solution.traces.values, expected) < 1e-3
    assert solution.mesh is mesh
    lrnn.save_solution(solution, tmp_path / "u.h5")
    for each in (solution, lrnn.load_solution(tmp_path / "u.h5")):
        assert misfit(each.evaluate(times, receivers), expected) < 1e-3
    with h5py.File(tmp_path / "u.h5") as file:
        assert file["harmonic/element_of_piece"].shape[1] > 1


def test_a_network_that_is_too_narrow_is_reported():
    with pytest.warns(lrnn.AccuracyWarning, match="too narrow"):
        solve(shot(box("quadrilateral", 3), ROCK, [0.3, 0.4], [[0.8, 0.7]], 1.5, 3.0), width=10)


def test_a_slow_wavelet_is_not_aliased_into_the_band_of_a_fast_one():
    slow_shot = shot(box("interval", 30), (1.3, 1.0, 0.0), [0.43], [[0.1], [0.9]], 1.2, 2.0)
    sources = [*slow_shot.sources, lrnn.PointSource([0.7], lrnn.Ricker(80.0), 40.0)]
    receivers = lrnn.Receivers([[0.1], [0.9]], 1e-3)
    solution = solve(replace(slow_shot, sources=sources, receivers=receivers))
    expected = green(solution, [0.43], 2.0, (1.3, 1.0, 0.0))
    expected += 40 * green(solution, [0.7], 80.0, (1.3, 1.0, 0.0))
    assert misfit(solution.traces.values, expected) < 1e-3


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(lrnn.InputError, match="no time slabs"):
        lrnn.Harmonic(slabs=4)
    with pytest.raises(lrnn.InputError, match=r"too few cells per wavelength.*use cells of"):
        solve(shot(box("quadrilateral", 1), ROCK, [0.3, 0.3], [[0.8, 0.8]], 1.0, 40.0))


def test_an_interrupted_run_resumes_from_the_frequencies_done(tmp_path, monkeypatch):
    problem = shot(box("interval", 4), ROCK, [0.3], [[0.8]], 1.0)
    saved, savez = [], np.savez

    def interrupting(file, **arrays):
        if len(saved) >= 7:
            raise KeyboardInterrupt
        saved.append(savez(file, **arrays))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep.np, "savez", interrupting)
        lrnn.solve(problem, lrnn.Harmonic(), checkpoint=tmp_path)
    other = lrnn.solve(
        replace(problem, material=lrnn.Material(1.4)), lrnn.Harmonic(), checkpoint=tmp_path
    )
    resumed = lrnn.solve(problem, lrnn.Harmonic(), checkpoint=tmp_path)
    assert other.report.diagnostics["resumed_frequencies"] == 0
    assert resumed.report.diagnostics["resumed_frequencies"] == len(saved)
    assert np.array_equal(resumed.traces.values, solve(problem, keep=None).traces.values)
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_does_not_serve_the_same_rocks_in_other_places(tmp_path, monkeypatch):
    def with_bed(top):
        speed = lrnn.Material(lambda x: np.where((x[0] > top) & (x[0] < top + 0.1), 1.02, 1.0))
        return shot(box("interval", 10), speed, [0.05], [[0.15]], 2.0, 3.0)

    method = lrnn.Harmonic(width=9)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", lambda *_, **__: None)
        lrnn.solve(with_bed(0.5), method, checkpoint=tmp_path)
    resumed = [lrnn.solve(with_bed(top), method, checkpoint=tmp_path) for top in (0.6, 0.5)]
    assert [each.report.diagnostics["resumed_frequencies"] > 0 for each in resumed] == [False, True]


def test_where_smaller_cells_do_not_fit_the_given_ones_are_used(monkeypatch):
    def refuse_cut_cells(size, what, remedy):
        if int(re.search(r"of ([\d,]+) unknowns", what)[1].replace(",", "")) > 200:
            raise lrnn.errors.TooLargeError(remedy)

    monkeypatch.setattr(system, "require_memory", refuse_cut_cells)
    speeds = lrnn.Grid(np.random.default_rng(3).uniform(1, 1.6, 201), 1 / 200)
    with pytest.warns(lrnn.AccuracyWarning, match="use smaller ones"):
        solve(shot(box("interval", 2), lrnn.Material(speeds), [0.2], [[0.85]], 1.6, 2.0), 1e-4)


def test_checkpoints_of_spaces_that_are_gone_are_reported_and_left_alone(tmp_path):
    old = tmp_path / "harmonic-1-0123456789abcdef-frequency0.npz"
    np.savez(old, spectra=np.ones((1, 1), complex), unknowns=np.zeros((0, 1), complex))
    problem = shot(box("interval", 4), ROCK, [0.3], [[0.8]], 1.0)
    with pytest.warns(UserWarning, match="1 checkpoints .* left alone"):
        solution = lrnn.solve(problem, lrnn.Harmonic(), checkpoint=tmp_path)
    assert misfit(solution.traces.values, green(solution, [0.3], 5.0)) < 1e-3
    assert list(tmp_path.iterdir()) == [old]
