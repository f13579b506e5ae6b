"""The direct solver, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lrnn_fenics.linalg.frontal import FIXED, Factors, Leaf, Plan, pack
from lrnn_fenics.linalg.native import Cholesky


@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 9), st.integers(0, 30), st.integers(0))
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
    factors.factorise(coefficients)
    route = plan.route(scaled, wanted)

    matrix[fixed] = np.eye(count)[fixed]
    expected = np.linalg.solve(matrix, loads.T)[wanted]
    assert factors.solve(route, scaled)[route.rows[wanted]] == pytest.approx(expected, abs=1e-9)


def test_cholesky_solves_and_refuses_an_indefinite_matrix():
    root, loads = np.random.default_rng(0).normal(size=(2, 9, 9))
    factor = Cholesky(root @ root.T)
    assert root @ root.T @ factor.backward(factor.forward(loads[:, :4])) == pytest.approx(
        loads[:, :4]
    )
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(-root @ root.T)
