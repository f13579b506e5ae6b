"""The direct solver, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse

from lrnn_fenics.linalg import frontal
from lrnn_fenics.linalg.frontal import FIXED, Factors, Leaf, Plan, Products, pack
from lrnn_fenics.linalg.native import Cholesky

COEFFICIENTS = np.array([1, 0.3 + 2j, -4 + 1.2j, 2 + 1j, 0.5j, -1 + 1j])
"""They lie in one open half-plane, so no pivot vanishes; the pivots' real parts have both signs."""


@pytest.fixture(params=[1, 2, 4], ids=["portable", "avx2", "avx512"])
def each_instruction_set(request, monkeypatch):
    """Those that this processor has. Narrow ones leave more of the products to BLAS."""
    monkeypatch.setattr(frontal, "_BACKEND", np.append(frontal._BACKEND[:2], request.param))


def definite_terms(rng, count, size):
    return np.stack([a @ a.T / size + np.eye(size) for a in rng.normal(size=(count, size, size))])


def random_system(rng, shape, per_vertex, inside):
    """A plan, its leaves and the dense matrix, for cells on a grid with some rows dropped."""
    vertices = np.add(shape, 1)
    shared = np.arange(vertices.prod() * per_vertex).reshape(*vertices, per_vertex)
    count = shared.size + np.prod(shape) * inside
    matrix = np.zeros((count + 1, count + 1), dtype=complex)
    leaves = []
    for number, cell in enumerate(np.ndindex(shape)):
        own = shared.size + number * inside + np.arange(inside)
        dofs = np.append(shared[tuple(slice(i, i + 2) for i in cell)], own)
        # Two elements with the same unknowns, the second in another order and with gaps.
        other = np.where(rng.random(len(dofs)) < 0.2, -1, rng.permutation(dofs))
        terms = definite_terms(rng, rng.integers(3, 6), len(dofs))
        for first, rows in enumerate((dofs, other)):
            matrix[np.ix_(rows, rows)] += np.tensordot(COEFFICIENTS[first:][: len(terms)], terms, 1)
        leaves.append(Leaf(pack(terms), np.array([dofs, other]), np.arange(2)))
    centres = np.array(list(np.ndindex(shape)), dtype=float)
    plan = Plan(leaves, centres, np.ones_like(centres), np.zeros(count, dtype=bool))
    return plan, leaves, matrix[:-1, :-1]


def plan_of_grid(nx, ny, seed=None):
    """Cells with one unknown on each facet. A seed shuffles them, and jitters their centres."""
    cells = np.array(list(np.ndindex(nx, ny)))
    centres = cells.astype(float)
    if seed is not None:
        rng = np.random.default_rng(seed)
        cells = rng.permutation(cells)
        centres = cells + rng.uniform(-0.3, 0.3, cells.shape)
    midpoints = 2 * cells[:, None] + [[1, 0], [-1, 0], [0, 1], [0, -1]]
    facets, dofs = np.unique(midpoints.reshape(-1, 2), axis=0, return_inverse=True)
    terms = pack([np.eye(4)] * 3)
    leaves = [Leaf(terms, row[None], np.zeros(1, dtype=int)) for row in dofs.reshape(-1, 4)]
    return Plan(leaves, centres, np.ones_like(centres), np.zeros(len(facets), dtype=bool))


@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 9), st.integers(0, 30), st.integers(0))
@example(nx=3, ny=1, per_vertex=4, inside=0, seed=2)  # The same rows, but other pivots.
def test_a_pruned_solve_is_that_of_the_dense_matrix(nx, ny, per_vertex, inside, seed):
    rng, size = np.random.default_rng(seed), 4 * per_vertex + inside
    kinds = [np.stack([a @ a.T for a in rng.normal(size=(3, size, size))]) for _ in range(3)]
    packed, coefficients = [pack(kind) for kind in kinds], (0.3 + 2j) ** np.arange(3)
    shared = np.arange((nx + 1) * (ny + 1) * per_vertex).reshape(nx + 1, ny + 1, -1)
    count = shared.size + nx * ny * inside
    matrix, leaves = np.zeros((count, count), dtype=complex), []
    for number, (i, j) in enumerate(np.ndindex(nx, ny)):
        own = shared.size + number * inside + np.arange(inside)
        dofs, kind = np.append(own, shared[i : i + 2, j : j + 2]), rng.integers(3)
        matrix[np.ix_(dofs, dofs)] += np.tensordot(coefficients, kinds[kind], 1)
        leaves.append(Leaf(packed[kind], dofs[None], np.zeros(1, dtype=int)))
    centres, fixed = np.array(list(np.ndindex(nx, ny)), dtype=float), rng.random(count) < 0.1
    loads = rng.normal(size=(3, count)) * (rng.random((3, count)) < 0.05)
    wanted = rng.choice(count, 2)

    plan = Plan(leaves, centres, np.ones_like(centres), fixed)
    factors, scaled = Factors(plan), sparse.csr_array(loads * np.where(fixed, FIXED, 1))
    route = plan.route(scaled, wanted)
    factors.factorise(coefficients, route)

    matrix[fixed] = np.eye(count)[fixed]
    expected = np.linalg.solve(matrix, loads.T)[wanted]
    assert factors.solve(route, scaled)[route.rows[wanted]] == pytest.approx(expected, abs=1e-9)


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize(
    ("shape", "per_vertex", "inside", "width"),
    [
        ((1, 1), 1, 0, 1),
        ((5, 4), 1, 0, 2),
        ((4, 3), 3, 6, 7),
        ((7,), 5, 13, 13),
        ((2, 2, 2), 2, 3, 5),
        ((2, 1), 17, 101, 50),
    ],
)
def test_fronts_of_any_size_give_the_dense_solution(shape, per_vertex, inside, width):
    rng = np.random.default_rng(0)
    plan, _, matrix = random_system(rng, shape, per_vertex, inside)
    loads = sparse.csr_array(rng.normal(size=(width, plan.size, 2)) @ [1, 1j])
    factors = Factors(plan)
    factors.factorise(np.full(len(COEFFICIENTS), np.nan))  # It must leave no trace.
    factors.factorise(COEFFICIENTS)
    expected = np.linalg.solve(matrix, loads.toarray().T)
    np.testing.assert_allclose(factors.solve(plan.route(loads), loads), expected, atol=1e-12)


def test_a_factorisation_for_one_route_refuses_a_longer_one():
    plan, _, matrix = random_system(np.random.default_rng(1), (4, 4), 2, 3)
    loads = sparse.csr_array(np.eye(1, plan.size))
    route = plan.route(loads, np.array([1]))
    factors = Factors(plan)
    factors.factorise(COEFFICIENTS, route)
    assert factors.solve(route, loads)[route.rows[1]] == pytest.approx(np.linalg.inv(matrix)[1, 0])
    with pytest.raises(ValueError, match="not been factorised for this route"):
        factors.solve(plan.route(loads), loads)


def test_leaves_with_the_same_terms_are_twins_only_if_their_pivots_agree():
    terms = definite_terms(np.random.default_rng(2), 3, 12)
    packed = pack(terms)
    dofs = np.array([np.r_[8 * i + 4 : 8 * i + 12, 8 * i : 8 * i + 4] for i in range(6)])
    leaves = [Leaf(packed, row[None], np.zeros(1, dtype=int)) for row in dofs]
    fixed = np.arange(dofs.max() + 1) == dofs[3, 0]
    centres = np.arange(6.0)[:, None]
    plan = Plan(leaves, centres, np.ones_like(centres), fixed)
    matrix = np.zeros((plan.size, plan.size), dtype=complex)
    for row in dofs:
        matrix[np.ix_(row, row)] += np.tensordot(COEFFICIENTS[:3], terms, 1)
    matrix[fixed] = np.eye(plan.size)[fixed]

    # The route passes through the last of the three twins, but the first holds their panel.
    wanted = dofs[4, :1]
    loads = np.eye(plan.size)[wanted]
    route = plan.route(sparse.csr_array(loads), wanted)
    factors = Factors(plan)
    factors.factorise(COEFFICIENTS, route)
    found = factors.solve(route, sparse.csr_array(loads))[route.rows[wanted]]
    assert found == pytest.approx(np.linalg.solve(matrix, loads.T)[wanted])

    copies = [Leaf(packed.copy(), leaf.dofs, leaf.coefficients) for leaf in leaves]
    saved = Plan(copies, centres, np.ones_like(centres), fixed).flops - plan.flops
    assert saved == pytest.approx(2 * 8 * (12**3 - 8**3) / 6)


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize(("inside", "width"), [(1, 1), (6, 7), (63, 70)])
def test_products_are_derivatives_by_the_terms(inside, width):
    rng = np.random.default_rng(3)
    plan, leaves, _ = random_system(rng, (2, 2), 1, inside)
    x, y = rng.normal(size=(2, plan.size + 1, width, 2)) @ [1, 1j]
    x[-1] = y[-1] = 0  # For the dropped rows.
    products = Products(leaves, plan.route(sparse.csr_array((width, plan.size))))
    products.add(COEFFICIENTS, x[:-1], y[:-1])
    for number, leaf in enumerate(leaves):
        expected = sum(
            np.multiply.outer(COEFFICIENTS[first:][: leaf.terms.shape[1]], x[rows] @ y[rows].T).real
            for first, rows in enumerate(leaf.dofs)
        )
        np.testing.assert_allclose(
            products.of_leaf(number), (expected + expected.mT) / 2, atol=1e-11
        )


@pytest.mark.parametrize("seed", [None, 0])
def test_the_first_separator_of_a_strip_goes_straight_across(seed):
    root_size = plan_of_grid(21, 6, seed).nodes[-1, 0]
    assert root_size == 6


def test_the_work_on_a_square_of_n_by_n_cells_grows_as_n_cubed():
    # A banded elimination would grow sixteenfold.
    assert plan_of_grid(48, 48).flops < 10 * plan_of_grid(24, 24).flops


def test_cholesky_solves_and_refuses_an_indefinite_matrix():
    root, loads = np.random.default_rng(0).normal(size=(2, 9, 9))
    factor = Cholesky(root @ root.T)
    assert root @ root.T @ factor.backward(factor.forward(loads[:, :4])) == pytest.approx(
        loads[:, :4]
    )
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(-root @ root.T)
