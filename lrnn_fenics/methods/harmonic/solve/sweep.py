"""Solving at every frequency of a band. Ranks and threads share them out."""

import hashlib
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.store import Store
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.laplace.band import Band

CHECKPOINT_FORMAT = 2


@dataclass(frozen=True)
class Sweep:
    """The result of a sweep.

    Attributes:
        spectra: (frequencies, shots, channels).
        weights: (shots, rows of the solver's whole route, k), as a `HarmonicField` has them.
        resumed: How many frequencies came from checkpoints.
        files: The checkpoints, to be removed when the run is done.
    """

    spectra: np.ndarray
    weights: Floats | None
    resumed: int
    files: list[Path]


def sweep(solver: Solver, band: Band, keep: Floats | None, folder: Path | None) -> Sweep:
    """The field is kept at the times `keep`, or at all times. Collective."""
    system = solver.system
    comm = system.domain.whole.comm
    channels = solver.acquisition.channels
    fields = keep is None or len(keep) > 0
    columns = 2 * band.count if keep is None else len(keep)
    route, solve = solver.solving(fields)
    excitations = solver.acquisition.excitations(band.exponents)
    spectra = np.zeros((band.count, *channels.shape), dtype=complex)
    weights = np.zeros((len(channels), solver.whole_route.shape[0], columns)) if fields else None
    store = Store(folder) if folder else None
    names = _checkpoint_names(solver, band, fields, store) if store else []
    lock = threading.Lock()
    resumed = []

    def visit(k: int) -> None:
        saved = store.load(names[k]) if store else None
        if saved is None:
            result = solver.response(excitations[k], route, solve)
            if store:
                unknowns = result[1] if fields else result[1][:0]
                store.save(names[k], {"spectra": result[0], "unknowns": unknowns})
        else:
            result = saved["spectra"], saved["unknowns"]
            resumed.append(k)
        spectra[k] = result[0]
        if weights is not None:
            with lock:
                pairs = result[1].T.copy()[..., None].view(float)
                if keep is None:
                    weights[..., 2 * k : 2 * k + 2] = pairs
                else:
                    weights[:] += pairs @ band.share(k, keep).T
        solver.progress.advance()

    with collective(comm):
        threaded(visit, range(comm.rank, band.count, comm.size))
    system.release()
    for array in (spectra, weights):
        if array is not None and comm.size > 1:
            for part in array:
                comm.Allreduce(MPI.IN_PLACE, part)
    if weights is not None and keep is None:
        for rows in chunks(np.arange(weights.shape[1]), 1e6 / band.count / len(channels)):
            weights.view(complex)[:, rows] = band.amplitudes(weights.view(complex)[:, rows].T).T
    files = [store.path(name) for name in names] if store else []
    return Sweep(spectra, weights, comm.allreduce(len(resumed)), files)


def _checkpoint_names(solver: Solver, band: Band, fields: bool, store: Store) -> list[str]:
    """They hold a digest of all that they depend on, so no other run reads them."""
    acquisition = solver.acquisition
    comm = solver.system.domain.whole.comm
    digest = hashlib.sha256(solver.system.digest())
    parts = [
        np.array(fields),
        acquisition.channels,
        acquisition.sources.shots,
        acquisition.sources.places,
        acquisition.sources.strengths(band.exponents),
        acquisition.data.strengths(band.exponents),
        solver.near.differences,
        solver.source_rock,
        solver.system.coefficients(band.exponents[-1]),
    ]
    receivers = solver.system.domain.problem.receivers
    if solver.strike.nodes or (receivers and receivers.records != "u"):
        rule = [*solver.strike.nodes, *solver.strike.weights, solver.strike.shortest]
        parts.append(solver.heeded)
        parts.append(np.append(rule, solver.gains(band.exponents[-1])))
    if solver.incoming is not None:
        parts.append(solver.loads_at(acquisition.excitations(band.exponents[1:2])[0]).data)
    for matrix in (solver.loads, solver.readings):
        parts += [matrix.data, matrix.indices, matrix.indptr]
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes())
    with collective(comm):
        store.create()
    if obsolete := store.names("harmonic-1-*"):
        warnings.warn(
            f"{store.folder} has {len(obsolete)} checkpoints (harmonic-1-*) in spaces that this "
            "version no longer has; they are left alone, and those frequencies are solved again",
            stacklevel=2,
        )
    stem = f"harmonic-{CHECKPOINT_FORMAT}-{comm.bcast(digest.hexdigest()[:16])}"
    return [f"{stem}-frequency{k}" for k in range(band.count)]
