"""Shrinking a cell's interior once, for all frequencies.

It keeps the static response to each function of λ, and the block Lanczos sequence that inertia and
damping start from those. A trace's error goes as the square of where that sequence is cut.
"""

import numpy as np
from scipy.linalg import block_diag

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.native import Cholesky, eigh


def reduce_interior(
    terms: Floats,
    likelihood: Floats,
    loads: Floats,
    frequency: float,
    cut: float,
    is_proportional: bool,
) -> tuple[Floats, list[Floats]]:
    """The cell's unknowns as sums of fewer, (inside + λ, modes + λ), and the terms over those.

    Args:
        terms: The matrices that 1, s and s² multiply, with u's unknowns first. Any further ones
            are only projected.
        likelihood: How large a share of a wave's energy each function of λ may have.
        loads: Further columns (inside, k) whose responses matter: sources, receivers and forcing.
        frequency: The highest angular frequency that matters.
        is_proportional: The damping is nearly a sum of the other two terms, so it adds no modes.
    """
    inside = len(loads)
    stiffness = terms[0]
    powers = (2,) if is_proportional else (2, 1)
    factor = Cholesky(stiffness[:inside, :inside])
    coupling = factor.forward(stiffness[:inside, inside:])
    static = np.vstack([-factor.backward(coupling), np.eye(len(likelihood))])
    forces = [frequency**p * (terms[p] @ static) for p in powers]
    condensed = stiffness[inside:, inside:] - coupling.T @ coupling
    inertia = [forces[0]]
    energies = condensed.diagonal() + (static * forces[0]).sum(axis=0)
    scale = np.tile(likelihood / np.sqrt(energies), len(powers))
    block = factor.forward(np.hstack([np.hstack(forces)[:inside] * scale, loads]))
    sizes = np.linalg.norm(block[:, len(scale) :], axis=0)
    block[:, len(scale) :] /= np.where(sizes > 0, sizes, 1)

    directions = np.zeros((inside, 0))
    modes = np.zeros((inside, 0))
    while directions.shape[1] < inside:
        if directions.size:
            for _ in range(2):
                block -= directions @ (directions.T @ block)
        squares, vectors = eigh(block.T @ block)
        kept = squares > max(cut**2, 1e-13 * squares[-1])
        if not kept.any():
            break
        sizes = np.sqrt(squares[kept])
        new = block @ (vectors[:, kept] / sizes)
        shapes = factor.backward(new)
        directions = np.hstack([directions, new])
        modes = np.hstack([modes, shapes])
        forces = [frequency**p * (terms[p, :, :inside] @ shapes) for p in powers]
        inertia.insert(-1, forces[0])
        block = factor.forward(np.hstack([f[:inside] * np.minimum(sizes, 1) for f in forces]))
    on_facets = np.zeros((static.shape[1], modes.shape[1]))
    basis = np.hstack([np.vstack([modes, on_facets]), static])
    # The modes are orthogonal in energy to the static responses.
    elastic = block_diag(directions.T @ directions, condensed)
    damping = basis.T @ (terms[1] @ basis)
    mass = basis.T @ np.hstack(inertia) / frequency**2
    return basis, [elastic, damping, mass, *(basis.T @ (terms[3:] @ basis))]
