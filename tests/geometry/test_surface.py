"""Points at and below curved ground."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from meshes import DIMENSION, box, scrambled

import lrnn_fenics as lrnn
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.methods.placement import place_points

CELL_TYPES = [name for name, dim in DIMENSION.items() if dim > 1]


def ground(places):
    """The depth of a hill and a valley."""
    return 0.06 * np.sin(6 * places[:, 0] + 1) * np.cos(2 * places[:, 1:].sum(axis=1))


def hilly(mesh, size=1.0, origin=0.0):
    x, dim = mesh.geometry.x, mesh.topology.dim
    x[:, dim - 1] += (1 - x[:, dim - 1]) * ground(x[:, : dim - 1])
    x[:, :dim] = origin + size * x[:, :dim]
    return mesh


def quadratic(cell_type, cells):
    space = fem.functionspace(box(cell_type, cells), ("Lagrange", 2))
    x = space.tabulate_dof_coordinates()[:, : DIMENSION[cell_type]]
    element = basix.ufl.element("Lagrange", cell_type, 2, shape=x.shape[1:])
    return dmesh.create_mesh(MPI.COMM_SELF, space.dofmap.list.astype(np.int64), element, x)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("size", "origin"), [(1e-3, 0.0), (4000.0, 5e5)])
def test_points_on_the_true_ground_end_up_in_the_mesh(cell_type, degree, size, origin):
    mesh = hilly((scrambled if degree == 1 else quadratic)(cell_type, 7), size, origin)
    geometry, told = Geometry(mesh), []
    places = np.random.default_rng(0).uniform(0, 1, (60, geometry.dim - 1))
    points = origin + size * np.column_stack([places, ground(places)])
    inside = search(geometry, points).found
    placed = place_points(geometry, points, "receiver", told.append)
    assert search(geometry, placed).found.all() and (placed[inside] == points[inside]).all()
    # Linear interpolation is off by h² f″ / 8, and quadratic by h³ f‴ / 125.
    bound = size * (1.5e-2 if degree == 1 else 1e-3)
    assert 0 < np.linalg.norm(placed - points, axis=1).max() < bound
    assert len(told) == 1 and told[0].startswith(f"{(~inside).sum()} of 60 receivers")

    buried = lrnn.below_surface(mesh, points[:, :-1], 0.1 * size)
    assert (buried[:, :-1] == points[:, :-1]).all()
    assert buried[:, -1] == pytest.approx(points[:, -1] + 0.1 * size, abs=bound, rel=0)
    assert search(geometry, lrnn.below_surface(mesh, points[:, :-1], 0)).found.all()
    points[7, -1] -= 0.15 * size
    with pytest.raises(lrnn.InputError, match=r"receiver 7 .* outside the mesh"):
        place_points(geometry, points, "receiver", told.append)


@given(st.floats(0, 1), st.floats(0, 0.5), st.booleans())
def test_depth_is_measured_from_the_straight_edges(x, depth, upward):
    nodes = np.linspace(0, 1, 6)
    top = 1 - depth if upward else np.interp(x, nodes, ground(nodes[:, None])) + depth
    point = lrnn.below_surface(hilly(box("triangle", 5)), [x], depth, upward=upward)
    assert point[0] == pytest.approx([x, top], abs=1e-9)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_flat_side_forgives_only_rounding(cell_type):
    geometry = Geometry(box(cell_type, 3))
    on_side = np.array([[0.4, 0.1, 1.0][-geometry.dim :]])
    up = np.eye(geometry.dim)[-1]
    assert place_points(geometry, on_side + 1e-5 * up, "source", str) == pytest.approx(on_side)
    with pytest.raises(lrnn.InputError, match="outside the mesh"):
        place_points(geometry, on_side + 3e-3 * up, "source", str)
    with pytest.raises(lrnn.InputError, match=r"point 0 .* beside the mesh"):
        lrnn.below_surface(geometry.mesh, on_side[:, :-1] + 1, 0.1)


def test_solve_moves_a_receiver_and_says_so():
    def traces(position):
        problem = lrnn.Problem(
            hilly(box("quadrilateral", 4)),
            0.2,
            material=lrnn.Material(1.0),
            initial_u=lambda x: 1 + 0 * x[0],
            initial_velocity=2.0,
            receivers=lrnn.Receivers(position, 0.1),
        )
        return lrnn.solve(problem, lrnn.Causal(width=20, activation="polynomial")).traces

    with pytest.warns(lrnn.AccuracyWarning, match="moved onto its surface"):
        moved = traces([[0.625, ground(np.array([[0.625]]))[0]]])
    edge = ground(np.array([[0.5], [0.75]])).mean()
    assert moved.positions[0] == pytest.approx([0.625, edge], abs=1e-3)
    assert moved.values[:, 0] == pytest.approx([1, 1.2, 1.4])
