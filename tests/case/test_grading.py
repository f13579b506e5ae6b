"""Small cells go where narrow data, and the waves that they send out, can be."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import box
from problems import SQUARE, shot

import lrnn_fenics as lrnn
from comparisons import trust_exact, trust_runs
from comparisons.runs import misfit
from comparisons.trust_scenario import Bump, Scenario, Signal
from lrnn_fenics.case.formula import Formula
from lrnn_fenics.geometry.mesh_arrays import MeshArrays
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.plan import plan_of
from lrnn_fenics.methods.solve import checked_task

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")

CENTRE = np.array([1730.0, 2210.0])


def in_a_wide_box(data, offset, end, method=None, tolerance=1e-3):
    return Scenario(
        size=np.array([4000.0, 4000.0]),
        sides=[("dirichlet", "neumann")] * 2,
        rocks=[(2000.0, 1.0, 0.0, 1.0)],
        interfaces=[],
        data=data,
        receivers=CENTRE + offset * np.array([[1.0, 0.0], [-0.3, 0.5]]),
        end=end,
        interval=end / 100,
        method=method,
        tolerance=tolerance,
    )


def cells(solution):
    return solution.mesh.topology.index_map(2).size_global


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [(None, 1e-3), ("harmonic", 1e-2)])
def test_a_narrow_pulse_on_a_broad_one(method, tolerance, tmp_path):
    data = [Bump("u", CENTRE, 5.0), Bump("u", np.full(2, 2000.0), 400.0, 0.2)]
    scenario = in_a_wide_box(data, 20.0, 0.02, method, tolerance)
    solution = trust_runs.solve(scenario, tmp_path)
    assert misfit(solution.traces.values, trust_exact.traces(scenario)) < tolerance
    assert cells(solution) < 6000  # Cells of the pulse's size would number 350,000.


@pytest.mark.slow
def test_a_narrow_forcing_needs_small_cells_only_around_itself(tmp_path):
    scenario = in_a_wide_box([Bump("forcing", CENTRE, 2.0, 1.0, Signal(2.0, 0.8))], 600.0, 1.6)
    solution = trust_runs.solve(scenario, tmp_path)
    assert misfit(solution.traces.values, trust_exact.traces(scenario)) < 1e-3
    assert cells(solution) < 2000


def test_a_pulse_too_narrow_for_any_mesh_is_named(tmp_path):
    path = trust_runs.write_case(in_a_wide_box([Bump("u", CENTRE, 0.05)], 100.0, 0.5), tmp_path)
    with pytest.raises(lrnn.InputError, match=r"initial.u .* too narrow near \(17.* point source"):
        lrnn.load_case(path)


def wavenumbers_at(points, text):
    formula = Formula(text, "u", ("x", "y"))
    problem = lrnn.Problem(
        box("quadrilateral", 2), 1e-6, material=lrnn.Material(1.0), initial_u=formula
    )
    analysis = checked_task(problem, [[]], 1e-3, keep=[]).analysis
    return analysis.data_around(np.array(points)[:, None]).wavenumber


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_each_of_several_pulses_is_found_however_they_differ(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 12)
    centres = rng.uniform(0.02, 0.98, (count, 2))
    widths = 10 ** rng.uniform(-3.5, -2.3, count)
    bells = [
        f"{rng.uniform(0.1, 1)} * exp(-((x - {x})**2 + (y - {y})**2) / {width}**2)"
        for (x, y), width in zip(centres, widths, strict=True)
    ]
    found = wavenumbers_at(centres, f"cos(2 * x + y) * (1 + {' + '.join(bells)})")
    assert (found * widths > 1).all()


@pytest.mark.slow
def test_a_ring_is_followed_all_the_way_round_and_its_middle_is_not():
    angles = np.linspace(0, 2 * np.pi, 200)
    on_the_ring = 0.5 + 0.2 * np.column_stack([np.cos(angles), np.sin(angles)])
    text = "x + exp(-(sqrt((x - 0.5)**2 + (y - 0.5)**2) - 0.2)**2 / 0.002**2)"
    *along, middle = wavenumbers_at([*on_the_ring, [0.5, 0.5]], text)
    assert min(along) > 1 / 0.002 > 4 * middle


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_a_mesh_is_counted_before_it_is_built(cell_type, tmp_path, monkeypatch):
    scenario = in_a_wide_box([Bump("u", CENTRE, 20.0)], 50.0, 0.05)
    scenario.sides[0] = ("absorbing", "absorbing")
    built = []
    create = MeshArrays.create
    monkeypatch.setattr(
        MeshArrays, "create", lambda *a: built.append(len(a[0].cells)) or create(*a)
    )
    path = trust_runs.write_case(scenario, tmp_path)
    case = lrnn.load_case(path, [f"mesh.cell_type={cell_type}"], comm=MPI.COMM_SELF)
    assert built == [16**2, case.mesh_settings["cell_count"]]
    task = checked_task(case.problem, [[]], case.method.tolerance, keep=[])
    planned = plan_of(task, case.method).mesh_plan.census
    actual = Census.of(task.analysis)
    assert planned.total() == actual.total()
    assert planned.total(planned.open_facets) == pytest.approx(actual.total(actual.open_facets))
    assert planned.total(planned.sides**2) == pytest.approx(actual.total(actual.sides**2), rel=1e-2)


@pytest.mark.parametrize("method", [lrnn.Causal, lrnn.Harmonic])
@pytest.mark.parametrize(("count", "notes"), [(5, 0), (90, 1)])
def test_a_mesh_far_finer_than_the_waves_gets_a_note(method, count, notes):
    problem = shot(box("triangle", count), (1.0, 0.5, 0), [0.4, 0.3], [[0.9, 0.8]], 1.5, 3.0)
    plan = plan_of(checked_task(problem, [problem.sources], 1e-3, keep=[]), method())
    assert sum("finer than these waves need" in note for note in plan.notes) == notes


@pytest.mark.slow
@pytest.mark.parametrize(("longer", "method"), [(2.5, None), (1.0, lrnn.Harmonic(tolerance=1e-2))])
def test_a_graded_mesh_follows_a_change_of_the_record_or_the_method(longer, method, tmp_path):
    scenario = in_a_wide_box([Bump("u", CENTRE, 5.0)], 15.0, 0.01, tolerance=1e-2)
    case = lrnn.load_case(trust_runs.write_case(scenario, tmp_path))
    changed = replace(
        scenario,
        end=longer * scenario.end,
        receivers=CENTRE + longer * (scenario.receivers - CENTRE),
    )
    receivers = lrnn.Receivers(changed.receivers, changed.interval)
    problem = replace(case.problem, end=changed.end, receivers=receivers)
    traces = lrnn.solve(problem, method or case.method, keep=[]).traces
    assert misfit(traces.values, trust_exact.traces(changed)) < 1e-2


def test_an_absurd_layer_is_refused_before_it_is_counted_cell_by_cell(case_file):
    with pytest.raises(lrnn.InputError, match=r"thinner boundary\.layer"):
        lrnn.load_case(case_file(SQUARE), ["boundary.layer=1e30"])


@pytest.mark.slow
def test_a_forcing_in_a_few_cells_of_a_fine_mesh_is_not_thinned_away():
    mesh = box("quadrilateral", 30)
    patch = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    patch.interpolate(lambda x: 1.0 * (np.abs(x[:2] - [[0.4], [0.6]]) < 1 / 30).all(axis=0))
    rock = lrnn.Material(1.0)
    solution = lrnn.solve(
        lrnn.Problem(mesh, 0.2, material=rock, forcing=patch), lrnn.Harmonic(tolerance=0.1)
    )
    # Between Neumann sides, the mean of u obeys Newton's law.
    mass = fem.assemble_scalar(fem.form(solution.to_function(0.2) * ufl.dx))
    assert mass == pytest.approx((2 / 30) ** 2 * 0.2**2 / 2, rel=0.05)
