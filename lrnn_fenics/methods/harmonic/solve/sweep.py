"""Solving at every frequency of a band. Ranks and threads share them out."""

import hashlib
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.progress import frequency_work
from lrnn_fenics.methods.harmonic.solve.solver import Level
from lrnn_fenics.methods.harmonic.spectrum.band import Band

CHECKPOINT_FORMAT = 1


@dataclass(frozen=True)
class Sweep:
    """The result of a sweep.

    Attributes:
        spectra: (frequencies, shots, heard).
        weights: (shots, rows of the level's whole route, k), as a `HarmonicField` has them.
        resumed: How many frequencies came from checkpoints.
        files: The checkpoints, to be removed when the run is done.
    """

    spectra: np.ndarray
    weights: Floats | None
    resumed: int
    files: list[Path]


def sweep(level: Level, band: Band, keep: Floats | None, folder: Path | None) -> Sweep:
    """The field is kept at the times `keep`, or at all times. Collective."""
    comm, system, heard = level.job.whole.comm, level.system, level.job.heard
    fields = keep is None or len(keep) > 0
    columns = 2 * band.count if keep is None else len(keep)
    with collective(comm):
        require_memory(
            8.0 * len(heard) * (system.size * columns + 6 * band.count * heard.shape[1]),
            f"keeping {len(heard):,} shots at {band.count:,} frequencies"
            + f", with {system.size:,} unknowns each," * fields,
            "keep only the traces (keep=[]) or a few times, or solve fewer shots at once",
        )
    solve, excitations = level.solver(fields), level.excitations(band.exponents)
    spectra = np.zeros((band.count, *heard.shape), dtype=complex)
    weights = np.zeros((len(heard), level.whole_route.shape[0], columns)) if fields else None
    files = _checkpoint_files(level, band, fields, folder) if folder else []
    lock, resumed = threading.Lock(), []

    def visit(k: int) -> None:
        result = _load(files[k]) if files else None
        if result is None:
            at = excitations[k]
            result = system.factorised(system.coefficients(at.s), lambda f: solve(at, f))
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
        system.scene.progress.advance(frequency_work(system.plan.flops))

    with collective(comm):
        threaded(visit, range(comm.rank, band.count, comm.size))
    for array in (spectra, weights):
        if array is not None and comm.size > 1:
            for part in array:
                comm.Allreduce(MPI.IN_PLACE, part)
    if weights is not None and keep is None:
        for rows in chunks(np.arange(weights.shape[1]), 1e6 / band.count / len(heard)):
            weights.view(complex)[:, rows] = band.amplitudes(weights.view(complex)[:, rows].T).T
    return Sweep(spectra, weights, comm.allreduce(len(resumed)), files)


def _checkpoint_files(level: Level, band: Band, fields: bool, folder: Path) -> list[Path]:
    """Their names hold a digest of all that they depend on, so no other run reads them."""
    comm, digest = level.job.whole.comm, hashlib.sha256(level.system.digest())
    parts = [level.job.heard, level.near.differences, level.source_rock, np.array(fields)]
    for matrix in (level.loads, level.readings):
        parts += [matrix.data, matrix.indices, matrix.indptr]
    drive = level.job.drive
    parts += [drive.shots, drive.places, level.system.coefficients(band.exponents[-1])]
    parts += [
        drive.source_strengths(band.exponents, level.wavelets),
        drive.data_strengths(band.exponents),
    ]
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes())
    with collective(comm):
        folder.mkdir(parents=True, exist_ok=True)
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
