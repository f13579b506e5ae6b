"""Solving at every frequency of a band. Ranks and threads share them out."""

import hashlib
import threading
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.progress import frequency_work
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.spectrum.band import Band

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
    with collective(comm):
        require_memory(
            8.0 * len(channels) * (system.size * columns + 6 * band.count * channels.shape[1]),
            f"keeping {len(channels):,} shots at {band.count:,} frequencies"
            + f", with {system.size:,} unknowns each," * fields,
            "keep only the traces (keep=[]) or a few times, or solve fewer shots at once",
        )
    route, solve = solver.solving(fields)
    excitations = solver.acquisition.excitations(band.exponents)
    spectra = np.zeros((band.count, *channels.shape), dtype=complex)
    weights = np.zeros((len(channels), solver.whole_route.shape[0], columns)) if fields else None
    files = _checkpoint_files(solver, band, fields, folder) if folder else []
    lock = threading.Lock()
    resumed = []

    def visit(k: int) -> None:
        result = _load(files[k]) if files else None
        if result is None:
            at = excitations[k]
            result = system.factorised(system.coefficients(at.s), route, partial(solve, at))
            if files:
                with atomic_file(files[k]) as draft, draft.open("wb") as file:
                    np.savez(file, spectra=result[0], unknowns=result[1][: None if fields else 0])
        else:
            resumed.append(k)
        spectra[k] = result[0]
        if weights is not None:
            with lock:
                pairs = result[1].T.copy()[..., None].view(float)
                if keep is None:
                    weights[..., 2 * k : 2 * k + 2] = pairs
                else:
                    weights[:] += pairs @ band.share(k, keep).T
        solver.progress.advance(frequency_work(system.plan.flops))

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
    return Sweep(spectra, weights, comm.allreduce(len(resumed)), files)


def _checkpoint_files(solver: Solver, band: Band, fields: bool, folder: Path) -> list[Path]:
    """Their names hold a digest of all that they depend on, so no other run reads them."""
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
    for matrix in (solver.loads, solver.readings):
        parts += [matrix.data, matrix.indices, matrix.indptr]
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes())
    with collective(comm):
        folder.mkdir(parents=True, exist_ok=True)
    if obsolete := list(folder.glob("harmonic-1-*.npz")):
        warnings.warn(
            f"{folder} has {len(obsolete)} checkpoints (harmonic-1-*) in spaces that this version "
            "no longer has; they are left alone, and those frequencies are solved again",
            stacklevel=2,
        )
    stem = f"harmonic-{CHECKPOINT_FORMAT}-{comm.bcast(digest.hexdigest()[:16])}"
    return [folder / f"{stem}-frequency{k}.npz" for k in range(band.count)]


def _load(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as archive:
            return archive["spectra"], archive["unknowns"]
    except Exception as error:  # zipfile and NumPy raise many kinds for a damaged file.
        warnings.warn(f"{path} is damaged ({error}); solving that frequency again", stacklevel=2)
        return None
