"""The spaces and the form in single cells, against mathematics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DIMENSION, box, scrambled
from problems import shot

import lrnn_fenics as lrnn
from lrnn_fenics.features.integrals import VALUES, DenseIntegrals
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.methods.harmonic.cells.assembly import assemble, batches
from lrnn_fenics.methods.harmonic.solve.formulation import formulate
from lrnn_fenics.methods.solve import checked_task


def discretised(mesh, material, frequency=1.0, **settings):
    dim, method = mesh.topology.dim, lrnn.Harmonic(**settings)
    problem = shot(mesh, material, [0.4] * dim, [[0.6] * dim], 2.0, frequency)
    task = checked_task(problem, [problem.sources], method.tolerance, keep=[])
    formulation = formulate(task, varying=False)
    return formulation.domain, formulation.discretiser(method).discretise(method.tolerance)


def condensed_stiffness(domain, discretisation):
    """Of the first cell, over λ."""
    stiffness = assemble(domain, discretisation, [0], lambda _, terms, __: terms[0].copy())[0]
    inner = discretisation.skeleton.layout(0).element.inner
    response = np.linalg.solve(stiffness[:inner, :inner], stiffness[:inner, inner:])
    return stiffness[inner:, inner:] - stiffness[inner:, :inner] @ response


@pytest.mark.parametrize("cell_type", list(DIMENSION))
def test_in_one_rock_any_field_is_continuous_across_facets(cell_type):
    mesh = scrambled(cell_type, 2, distortion=0)
    domain, discretisation = discretised(mesh, (1.0, 0, 0), 0.2, width=35)
    geometry, skeleton, rng = (
        domain.whole.geometry,
        discretisation.skeleton,
        np.random.default_rng(0),
    )
    on_facets = rng.normal(size=skeleton.size)

    def field(cell, points):
        layout = skeleton.layout(cell)
        unknowns = np.append(rng.normal(size=layout.element.inner), on_facets[skeleton.dofs[cell]])
        inside = geometry.pull_back(np.full(len(points), cell), points)
        return layout.element.values(inside) @ layout.expansion @ unknowns

    for cell, facet in np.argwhere(geometry.neighbours >= 0):
        points = geometry.facet_rule(np.array([cell]), facet, 3).points[0]
        other = geometry.neighbours[cell, facet]
        assert field(cell, points) == pytest.approx(field(other, points), abs=1e-3)


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexahedron"])
def test_integrating_axis_by_axis_is_integrating_point_by_point(cell_type):
    domain, discretisation = discretised(box(cell_type, 1), (1.0, 0, 0), 0.5, width=35)
    shared, rng = batches(domain, discretisation, [0])[0].shared, np.random.default_rng(0)
    dense = DenseIntegrals(shared.rule, shared.element.tabulate, 99)
    factor = rng.normal(size=(2, len(shared.rule.weights)))
    products = rng.normal(size=(2, shared.element.size, shared.element.size))
    for pair in ((VALUES, VALUES), (0, 1), (1, 1)):
        matrices = shared.integrals.gram([(factor, *pair)])
        assert matrices == pytest.approx(dense.gram([(factor, *pair)]), abs=1e-10)
        pulled_back = shared.integrals.pull_back(products, *pair)
        assert np.vdot(pulled_back, factor) == pytest.approx(np.vdot(products, matrices))


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(5, 60))
def test_a_rough_rod_is_exactly_as_stiff_as_its_springs_in_series(seed, nodes):
    speeds = np.random.default_rng(seed).uniform(1, 2, nodes)
    material = lrnn.Material(lrnn.Grid(speeds, 1 / (nodes - 1)))
    stiffness = condensed_stiffness(*discretised(box("interval", 1), material, width=5))
    compliance = np.mean(1 / (speeds[1:] * speeds[:-1]))  # ∫ c⁻² where c is linear.
    assert stiffness * compliance == pytest.approx(np.array([[1, -1], [-1, 1]]), rel=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from(["quadrilateral", "triangle"]), st.booleans())
def test_at_any_contrast_only_a_constant_has_no_energy(seed, cell_type, is_layered):
    speeds = 10 ** np.random.default_rng(seed).uniform(0, 1, (1 if is_layered else 12, 12))
    material = lrnn.Material(lrnn.Grid(np.broadcast_to(speeds, (12, 12)), 1 / 11))
    stiffness = condensed_stiffness(*discretised(box(cell_type, 1), material, width=28))
    energies = np.linalg.eigvalsh(stiffness)
    assert abs(energies[0]) < 1e-9 * energies[-1]
    assert energies[1] > 1e-4 * energies[-1]


@pytest.mark.parametrize("period", [2, 3, 8])
def test_fine_beds_are_found_beside_a_smooth_change_along_them(period):
    x, depth = np.indices((41, 161))
    speeds = np.where(depth % period, 1.0, 2.0) * (1 + 0.2 * (x / 40 - 0.5) ** 2)
    material = lrnn.Material(lrnn.Grid(speeds, (1 / 40, 1 / 160)))
    domain, _ = discretised(box("quadrilateral", 1), material)
    assert domain.rock.layering[0] == pytest.approx(np.diag([0, 1]), abs=0.01)


@pytest.mark.parametrize("splits", [2, 3])
@pytest.mark.parametrize("cell_type", list(DIMENSION))
def test_cut_cells_fill_the_mesh_and_meet_each_other(cell_type, splits):
    part = Geometry(scrambled(cell_type, 2))
    whole = WholeMesh(part, splits)
    volumes = whole.geometry.cell_rule(np.arange(whole.geometry.count), 3).weights.sum(axis=1)
    expected = part.cell_rule(np.arange(part.count), 3).weights.sum(axis=1)
    assert np.bincount(whole.local, volumes) == pytest.approx(expected)
    is_outer = whole.on_facets((part.neighbours < 0).astype(int), inside=0)
    assert np.array_equal(is_outer, whole.geometry.neighbours < 0)
