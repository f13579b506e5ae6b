import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshes import DIMENSION, box, scrambled

from lrnn_fenics import InputError
from lrnn_fenics.geometry.cells import NO_NEIGHBOUR, Geometry
from lrnn_fenics.geometry.locate import locate

cell_types = pytest.mark.parametrize("cell_type", DIMENSION)
seeds = st.integers(0, 1000)


@cell_types
@given(seed=seeds)
def test_divergence_theorem_holds_on_each_cell(cell_type, seed):
    geometry = Geometry(scrambled(cell_type, 2, seed))
    cells = np.arange(geometry.owned)
    inside = geometry.cell_rule(cells, 4)
    outflow = 0
    for facet in range(geometry.reference.facet_count):
        rule = geometry.facet_rule(cells, facet, 4)
        outflow += (rule.weights * (rule.points**2 * rule.normals).sum(axis=-1)).sum(axis=1)
    assert inside.weights.sum() == pytest.approx(1)
    assert outflow == pytest.approx((inside.weights * 2 * inside.points.sum(axis=-1)).sum(axis=1))


@cell_types
@given(seed=seeds)
def test_both_sides_of_a_facet_see_the_same_points(cell_type, seed):
    geometry = Geometry(scrambled(cell_type, 2, seed))
    for facet in range(geometry.reference.facet_count):
        cells = np.flatnonzero(geometry.neighbours[:, facet] != NO_NEIGHBOUR)
        points = geometry.facet_rule(cells, facet, 3).points
        others = np.repeat(geometry.neighbours[cells, facet], points.shape[1])
        seen = geometry.pull_back(others, points.reshape(-1, geometry.dim))
        assert np.abs(geometry.reference.heights(seen).max(axis=1)).max(initial=0) < 1e-10


@cell_types
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_a_point_counts_once_in_any_units(cell_type, size):
    geometry = Geometry(box(cell_type, 2, size))
    points = size * np.outer([0, 0.5, 1, 0.3], np.ones(geometry.dim))
    location = locate(geometry, points, "receiver")
    assert np.bincount(location.points, location.shares) == pytest.approx(1)
    with pytest.raises(InputError, match=r"receiver 2 .* outside the mesh"):
        locate(geometry, 1.0001 * points, "receiver")


def test_translated_cells_share_a_shape():
    assert Geometry(box("quadrilateral", 7, 0.3)).shapes.max() == 0
    assert Geometry(box("tetrahedron", 3, 1400.0)).shapes.max() == 5
    assert Geometry(scrambled("quadrilateral", 3)).shapes.max() == 8


def test_a_folded_cell_is_refused():
    mesh = box("quadrilateral", 2)
    mesh.geometry.x[np.all(mesh.geometry.x[:, :2] == 0.5, axis=1), 0] = 1.4
    with pytest.raises(InputError, match="flat or folded"):
        Geometry(mesh)
