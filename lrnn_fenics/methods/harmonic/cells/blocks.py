"""Each cell's matrices as the solver gets them: reduced, packed, and shared where they can be."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.errors import SolveError, format_point
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.linalg.frontal import pack
from lrnn_fenics.linalg.reduction import reduce_interior
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cells.assembly import assemble, kinds
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.problem.moduli import FRICTION, MASS, STIFFNESS, VISCOSITY, wavenumber_squared

# More loads than this in a cell are mixed into this many, which span nearly the same.
_MOST_LOADS = 64
# A check reduces cells with more inner functions than this.
_LARGEST_UNREDUCED = 700


@dataclass(frozen=True)
class Block:
    """A cell's matrices.

    Attributes:
        terms: Packed, over `modes` inner unknowns and then those of λ.
        basis: The cell's unknowns from those. None if they are the same, or if none is needed.
    """

    terms: Floats
    modes: int
    basis: Floats | None


def make_blocks(
    domain: Domain,
    discretisation: Discretisation,
    loads: Mapping[int, Floats],
    needs_basis: Flags,
    anchors: Mapping[int, Block],
    progress: Progress,
) -> dict[int, Block]:
    """A block for each cell that this rank owns.

    Args:
        loads: For some cells, columns whose responses the reduction must keep.
        anchors: Earlier blocks, whose bases are to be kept.
    """
    skeleton = discretisation.skeleton
    smallest = _smallest_reduced(domain, discretisation)

    def is_reduced(cell: int) -> bool:
        return skeleton.layout(cell).element.inner >= smallest

    def make(cell: int, terms: Floats, rock: list[Floats]) -> Block:
        layout = skeleton.layout(cell)
        progress.advance(len(members[cell]))
        if not is_reduced(cell):
            return Block(pack(terms), layout.element.inner, None)
        basis = anchors[cell].basis if cell in anchors else None
        if basis is not None:
            return replace(anchors[cell], terms=pack(basis.T @ (terms @ basis)))
        basis, reduced = _reduce(domain, discretisation, cell, terms, rock, loads.get(cell))
        modes = basis.shape[1] - len(layout.orders)
        is_needed = needs_basis[members[cell]].any()
        return Block(pack(reduced), modes, basis if is_needed else None)

    loaded = {cell for cell in loads if is_reduced(cell)}
    members = kinds(domain, discretisation, domain.mine, apart=loaded)
    made = assemble(domain, discretisation, members, make)
    return {cell: block for first, block in made.items() for cell in members[first]}


def _smallest_reduced(domain: Domain, discretisation: Discretisation) -> float:
    """The fewest inner functions with which a cell is reduced."""
    if not discretisation.is_check:
        return tuning.SMALLEST_REDUCED
    firsts = kinds(domain, discretisation, np.flatnonzero(domain.active))
    elements = [discretisation.skeleton.layout(cell).element for cell in firsts]
    inner, sizes = np.transpose(sorted((each.inner, each.size) for each in elements))
    is_beyond = (np.cumsum(12.0 * sizes**2) > tuning.UNREDUCED_BYTES) | (inner > _LARGEST_UNREDUCED)
    if not is_beyond.any():
        return np.inf
    return max(tuning.SMALLEST_REDUCED, inner[is_beyond.argmax()])


def _reduce(
    domain: Domain,
    discretisation: Discretisation,
    cell: int,
    terms: Floats,
    rock: list[Floats],
    loads: Floats | None,
) -> tuple[Floats, list[Floats]]:
    geometry = domain.whole.geometry
    layout = discretisation.skeleton.layout(cell)
    omega = discretisation.frequency
    loads = np.zeros((layout.element.inner, 0)) if loads is None else loads
    if loads.shape[1] > _MOST_LOADS:
        loads = loads @ np.random.default_rng(0).normal(size=(loads.shape[1], _MOST_LOADS))
    square = wavenumber_squared(domain.slowest[:, cell], 1j * omega)
    phase = np.abs(square) ** 0.5 * geometry.radii[cell]
    losses = rock[FRICTION] / rock[MASS] / omega, rock[VISCOSITY] / rock[STIFFNESS] * omega
    # Uniform cells mostly share their reduction, so a finer cut costs them little.
    cut = discretisation.cut / (4 if domain.rock.uniform[cell] else 1)
    try:
        return reduce_interior(
            terms=terms,
            likelihood=np.minimum(1, max(phase, 2) / layout.orders) ** 2,
            loads=loads,
            frequency=omega,
            cut=cut,
            is_proportional=all(loss.std() < cut for loss in losses),
        )
    except np.linalg.LinAlgError as error:
        centre = format_point(geometry.centres[cell])
        raise SolveError(f"the cell at {centre} is too distorted; mend the mesh there") from error
