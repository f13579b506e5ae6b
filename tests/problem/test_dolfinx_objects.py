"""Meshes, tags and functions as DOLFINx programs have them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from meshes import box, side_tags

import lrnn_fenics as lrnn

ROCK = lrnn.Material(1.0)


def left_half():
    whole = box("triangle", (4, 2), (2.0, 1.0))
    cells = dmesh.locate_entities(whole, 2, lambda x: x[0] < 1.001)
    return whole, dmesh.create_submesh(whole, 2, cells)[0]


def test_a_submesh_is_solved_and_saved_like_any_mesh(tmp_path):
    problem = lrnn.Problem(
        left_half()[1], 0.3, material=ROCK, initial_u=lambda x: np.cos(np.pi * x[0])
    )
    lrnn.save_solution(lrnn.solve(problem), tmp_path / "a.h5")
    points = np.random.default_rng(0).random((9, 2))
    values = lrnn.load_solution(tmp_path / "a.h5").evaluate(0.3, points)
    assert values == pytest.approx(np.cos(0.3 * np.pi) * np.cos(np.pi * points[:, 0]), abs=3e-3)


def test_tags_of_another_mesh_are_refused():
    whole, half = left_half()
    cells = np.arange(8, dtype=np.int32)
    with pytest.raises(lrnn.InputError, match="cell_tags belong to another mesh"):
        lrnn.Problem(half, 1, material={0: ROCK}, cell_tags=dmesh.meshtags(whole, 2, cells, 0))
    with pytest.raises(lrnn.InputError, match="facet_tags belong to another mesh"):
        sides = {1: lrnn.Dirichlet()}
        lrnn.Problem(half, 1, material=ROCK, boundaries=sides, facet_tags=side_tags(whole))
    with pytest.raises(lrnn.InputError, match="cells that the mesh does not have"):
        lrnn.Problem(half, 1, material={0: ROCK}, cell_tags=dmesh.meshtags(half, 2, cells + 1, 0))


def test_a_function_on_the_parent_mesh_is_refused():
    whole, half = left_half()
    foreign = fem.Function(fem.functionspace(whole, ("P", 1)))
    for parts in (
        {"initial_u": foreign},
        {"forcing": 2 * foreign},
        {"exact": lrnn.ExactSolution(foreign, 0, [0, 0])},
    ):
        with pytest.raises(lrnn.InputError, match="lives on another mesh"):
            lrnn.Problem(half, 1, material=ROCK, **parts)


def test_what_cannot_be_evaluated_is_refused_by_name():
    mesh = box("triangle", 1)
    points = basix.ufl.quadrature_element("triangle", degree=2)
    mixed = basix.ufl.mixed_element([points, basix.ufl.element("P", "triangle", 1)])
    pair = fem.Function(fem.functionspace(mesh, mixed))
    for value, complaint in [
        (fem.Function(fem.functionspace(mesh, points)), "quadrature element"),
        (pair.sub(0), "quadrature element"),
        (2 * pair.sub(0), "quadrature element"),
        (ufl.SpatialCoordinate(mesh), "no scalar"),
        (ufl.CellDiameter(mesh), "UFL expression with a CellDiameter.*interpolate"),
        (pair.sub(1).dx(0), "UFL expression with a Grad"),
        (fem.Constant(mesh, np.ones(2)), "one real number"),
    ]:
        for use in (lrnn.Material, lrnn.Dirichlet):
            with pytest.raises(lrnn.InputError, match=complaint):
                use(value)
    assert lrnn.Dirichlet(ufl.as_ufl(2.5)).value.constant == 2.5


def test_ufl_expressions_are_evaluated_exactly():
    mesh = box("quadrilateral", 1)
    x, constant = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.array([2.0, 3.0]))
    vector = fem.Function(fem.functionspace(mesh, ("P", 2, (2,))))
    vector.interpolate(lambda x: np.stack([x[0] * x[1], x[1] ** 2]))
    points = np.random.default_rng(0).random((1, 9, 2))
    a, b = points[0].T
    for expression, expected in [
        (1 + 0.2 * x[1], 1 + 0.2 * b),
        (2 * constant[1], 6 + 0 * a),
        (ufl.exp(-ufl.inner(x, x)) / ufl.sqrt(2 + x[0]), np.exp(-a * a - b * b) / (2 + a) ** 0.5),
        (ufl.conditional(ufl.And(x[0] < 0.5, x[1] > 0.2), 3, 1), 1 + 2 * ((a < 0.5) & (b > 0.2))),
        (ufl.variable(ufl.sin(x[0] * x[1])).dx(0) + 2 ** -x[1], b * np.cos(a * b) + 2**-b),
        (ufl.max_value(ufl.dot(constant, vector), 1), np.maximum(2 * a * b + 3 * b**2, 1)),
    ]:
        problem = lrnn.Problem(mesh, 1, material=lrnn.Material(expression))
        assert problem.coefficients(points, np.array([0])).speed[0] == pytest.approx(expected)
