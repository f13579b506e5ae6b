from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshes import scrambled

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.block_qr import BlockRow, plan_elimination, solve_damped
from lrnn_fenics.linalg.blocks import ABSENT, BlockMatrix, Layout
from lrnn_fenics.linalg.distribution import colour_blocks

seeds = given(seed=st.integers(0, 999))


@given(seed=st.integers(0, 999), threads=st.integers(1, 5), active=st.integers(0, 9))
def test_block_matrix_equals_the_dense_one(seed, threads, active):
    rng = np.random.default_rng(seed)
    count, width = 9, 11
    sizes = np.where(np.arange(count) < 5, width, rng.integers(1, width, count))
    layout, cells = Layout(sizes, rng.permutation(count)), np.arange(count)
    # The first five rows are alike, and share their storage.
    columns = np.where(
        cells[:, None] < 5, rng.integers(0, 5, (count, 3)), rng.integers(ABSENT, count, (count, 3))
    )
    labels = np.where(cells < 5, 0, cells)
    blocks = (
        rng.normal(size=(3, count, width, width))[:, labels]
        * (np.arange(width) < sizes[:, None])[..., None]
    )
    values = rng.normal(size=(2, count, width)) * (np.arange(width) < sizes[:, None])
    x, result, entries = layout.zeros(2), layout.zeros(2), layout.entries(cells, width)
    x[:, entries] = values
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", str(threads))
        patch.setattr("lrnn_fenics.linalg.blocks._LEAST_COST_FOR_A_THREAD", 1)
        matrix = BlockMatrix(layout, layout, cells, columns, labels, float)
        matrix.store(cells, list(blocks))
        matrix.apply(x, result, active=active)
    expected = np.einsum("kcij,sckj,ck->sci", blocks, values[:, columns], columns != ABSENT)
    assert result[:, entries] == pytest.approx(expected * (layout.place < active)[:, None])


@seeds
def test_neighbours_get_different_colours(seed):
    geometry = Geometry(scrambled("tetrahedron", 2, seed))
    neighbours = geometry.neighbours
    colours = colour_blocks(
        MPI.COMM_SELF, neighbours, geometry.original_index, geometry.with_ghosts
    )
    assert not ((colours[neighbours] == colours[:, None]) & (neighbours != ABSENT)).any()
    assert 0 <= colours.min() <= colours.max() <= 4


@seeds
def test_block_qr_minimises_the_damped_residual(seed):
    rng = np.random.default_rng(seed)
    widths, damping = rng.integers(1, 5, 7), 0.3
    starts, rows, dense = np.append(0, np.cumsum(widths)), [], []
    for height in rng.integers(1, 6, rng.integers(3, 20)):
        blocks = {j: rng.normal(size=(height, widths[j])) for j in rng.choice(7, 2, replace=False)}
        rows.append(BlockRow(blocks, rng.normal(size=(height, 2))))
        dense.append(np.hstack([blocks.get(j, np.zeros((height, widths[j]))) for j in range(7)]))
    order, _ = plan_elimination([(len(row.right), set(row.blocks)) for row in rows], widths)
    x = solve_damped(rows, widths, order, damping, lambda: None)
    a, b = np.vstack(dense), np.vstack([row.right for row in rows])
    expected = np.linalg.solve(a.T @ a + damping**2 * np.eye(starts[-1]), a.T @ b)
    assert np.vstack([x[j] for j in range(7)]) == pytest.approx(expected)
