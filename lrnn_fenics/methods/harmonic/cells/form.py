"""A cell's hybrid DG form, term by term. With M = ξ² + ηs, it is

    ∫ m (s² + γs) u v + m M ∇u·∇v − ∮ m M (∂ₙu (v − μ) + ∂ₙv (u − λ) − α (u − λ)(v − μ)),

which is three real matrices times 1, s and s². The unknowns are those of u, and then those of λ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cells.integrals import FacetTable, Tables
from lrnn_fenics.methods.harmonic.domain.moduli import (
    FRICTION,
    MASS,
    STIFFNESS,
    VISCOSITY,
    Patch,
    Rock,
)

POWER_OF_S = {STIFFNESS: 0, FRICTION: 1, VISCOSITY: 1, MASS: 2}


@dataclass(frozen=True)
class Face:
    """One facet of a cell. Tables are (points, functions).

    Attributes:
        columns: The cell's unknowns that reach the facet: some of u's, and then some of λ's.
        values: u's functions.
        slopes: Their derivatives ∂ₙ.
        hats: λ's functions.
        closeness: The inverse of the cell's height over the facet.
        kappa: Robin's κ; 0 elsewhere.
        absorbs: Whether it has the first-order absorbing condition.
    """

    patch: Patch
    values: Floats
    slopes: Floats
    closeness: Floats
    rock: Rock
    columns: Ints
    hats: Floats
    kappa: Floats
    absorbs: bool

    @cached_property
    def jump(self) -> Floats:
        """u − λ, over `columns`; likewise `slope` is ∂ₙu, and `trace` is λ."""
        return np.hstack([self.values, -self.hats])

    @cached_property
    def slope(self) -> Floats:
        return np.hstack([self.slopes, 0 * self.hats])

    @cached_property
    def trace(self) -> Floats:
        return np.hstack([0 * self.values, self.hats])


def outward(patch: Patch, normal: Floats) -> tuple[Floats, Floats]:
    """Unit normals (n or 1, dim), and the length of the gradient of the reference height."""
    gradients = normal @ np.linalg.inv(patch.jacobians)
    lengths = np.linalg.norm(gradients, axis=1)
    return gradients / lengths[:, None], lengths


def face_tables(
    facet: FacetTable, patch: Patch, normal: Floats
) -> tuple[Patch, Floats, Floats, Floats]:
    """The first attributes of a `Face`, which cells of one shape share."""
    normals, closeness = outward(patch, normal)
    directions = np.linalg.solve(patch.jacobians, normals[..., None])
    return (
        patch,
        facet.table[0],
        (directions.swapaxes(0, 1) * facet.table[1:]).sum(axis=0),
        closeness,
    )


def stable_penalty(tables: Tables, rock: Rock, faces: list[Face]) -> float:
    """α over the closeness: the space's trace constant, times the rock's contrast."""
    softest = rock.samples[STIFFNESS].min()
    contrast = max(face.rock.mean[STIFFNESS].max() for face in faces) / softest
    return tuning.PENALTY * tables.trace_constant * max(1.0, contrast)


def volume_term(tables: Tables, patch: Patch, rock: Rock, row: int) -> Floats:
    """The integral over the cell that one of the moduli multiplies."""
    if row in (MASS, FRICTION):
        return tables.mass(patch.weights * rock.mean[row])
    return tables.stiffness(rock.conductance(row, patch))


def face_term(face: Face, row: int, penalty: float) -> Floats:
    """The integral over a facet that the stiffness or the viscosity multiplies."""
    weights = (face.patch.weights * face.rock.mean[row])[:, None]
    half = face.jump.T @ (
        weights * (penalty * face.closeness[:, None] / 2 * face.jump - face.slope)
    )
    term = half + half.T
    if face.kappa.any():
        term += face.trace.T @ (weights * face.kappa[:, None] * face.trace)
    return term


def absorbing_term(face: Face) -> Floats:
    """∮ m ξ λ μ, which s multiplies."""
    impedance = np.sqrt(face.rock.mean[MASS] * face.rock.mean[STIFFNESS])
    return face.trace.T @ ((face.patch.weights * impedance)[:, None] * face.trace)


def sensitivities(
    tables: Tables,
    patch: Patch,
    rock: Rock,
    faces: list[Face],
    penalty: float,
    basis: Floats,
    products: Floats,
) -> list[Floats]:
    """The derivatives of Σ products · matrices by the rock's samples: the cell's, then each face's.

    Args:
        basis: The cell's unknowns, from the reduced ones in which the symmetric `products`
            (3, reduced, reduced) are given.
    """
    fields = tables.evaluate(basis[: tables.space.size])
    values, slopes = fields[:, 0], fields[:, 1:]
    by_mean = np.zeros((4, len(values)))
    for row in (MASS, FRICTION):
        by_mean[row] = patch.weights * np.vecdot(values @ products[POWER_OF_S[row]], values)
    flat = slopes.reshape(-1, slopes.shape[2])
    by_conductance = np.stack([(flat @ p).reshape(slopes.shape) @ slopes.mT for p in products[:2]])
    found = [rock.pull_back(patch, by_mean, by_conductance)]
    for face in faces:
        jump, slope, trace = (t @ basis[face.columns] for t in (face.jump, face.slope, face.trace))
        flux = penalty * face.closeness[:, None] * jump - 2 * slope
        squares = np.vecdot(trace @ products[:2], trace)
        by_mean = np.zeros((4, len(jump)))
        by_mean[STIFFNESS:] = np.vecdot(jump @ products[:2], flux) + face.kappa * squares
        if face.absorbs:
            ratio = np.sqrt(face.rock.mean[MASS] / face.rock.mean[STIFFNESS])
            by_mean[[MASS, STIFFNESS]] += squares[1] / 2 * np.stack([1 / ratio, ratio])
        shape = face.rock.samples.shape
        found.append(np.broadcast_to((face.patch.weights * by_mean / shape[2])[..., None], shape))
    return found
