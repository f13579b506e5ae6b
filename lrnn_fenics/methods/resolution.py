"""Cell sizes and slab lengths that suit a problem's waves."""

import warnings
from collections.abc import Iterable

import numpy as np

from lrnn_fenics.errors import AccuracyWarning, format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import bounding_box
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource
from lrnn_fenics.problem.spectrum import Spectrum, measure_spectrum

# The part of a wavelet that lies above its "highest" frequency.
WAVELET_LEVEL = 1e-2
# Half of its energy lies above the frequency of this level.
TYPICAL_LEVEL = 0.5**0.5
# Radians across a cell, at the highest frequency of the wavelets and of the other data.
_WAVELET_PHASE = {1: 14.0, 2: 12.0, 3: 10.0}
_DATA_PHASE = {1: 8.0, 2: 5.0, 3: 3.5}
# A wave crosses this many cells in a slab. More would cost more sweeps than it saves slabs.
_COURANT = 0.8
# A trace weaker than this part of its shot's strongest is measured against that floor.
TRACE_FLOOR = 1e-3


def problem_spectrum(
    problem: Problem, geometry: Geometry, sources: Iterable[PointSource], tolerance: float
) -> Spectrum:
    """The same spectrum on every rank. Collective."""
    box, comm = bounding_box(geometry), geometry.comm
    radius = max(comm.allgather(geometry.radii.max(initial=0)))
    spectrum = None
    with collective(comm):
        if comm.rank == 0:
            spectrum = measure_spectrum(problem, sources, box, radius, min(tolerance, 1e-3) / 10)
    return comm.bcast(spectrum)


def shortest_wavelength(spectrum: Spectrum, rock: Coefficients) -> Floats:
    """The shortest wave that matters, in each rock; infinite if nothing moves."""
    wavelet = np.abs(rock.wavenumber(1j * spectrum.wavelet_limit(WAVELET_LEVEL)))
    with np.errstate(divide="ignore"):
        return 2 * np.pi / np.maximum(wavelet, spectrum.flat_wavenumber(rock))


def cell_sizes(spectrum: Spectrum, medium: Medium, tolerance: float) -> Floats:
    """The side of the cheapest cells in each cell's rock. The width sees to the tolerance."""
    dim, rock = medium.dim, medium.slowest
    wavelet = np.abs(rock.wavenumber(1j * spectrum.wavelet_limit(WAVELET_LEVEL)))
    per_length = np.maximum(
        wavelet / _WAVELET_PHASE[dim], spectrum.flat_wavenumber(rock) / _DATA_PHASE[dim]
    )
    with np.errstate(divide="ignore"):
        sizes = min(1.0, (tolerance / 1e-3) ** (0.03 * (dim - 1))) / per_length
    # Gridded rock has kinks at its nodes, and the more there are in a cell the less degree helps.
    intervals = 1 if dim == 1 or tolerance < 3e-5 else 2 if tolerance < 3e-4 else 4
    return np.where(medium.uniform, sizes, np.minimum(sizes / 2, intervals * medium.spacing))


def slab_count(spectrum: Spectrum, geometry: Geometry, medium: Medium, end: float) -> int:
    """Enough slabs for the highest frequency, and for the sweeps to converge. Collective."""
    dim, comm, owned = geometry.dim, geometry.comm, slice(geometry.owned)
    flat = spectrum.flat_frequency(medium.fastest).max(initial=0)
    rate = max(
        spectrum.wavelet_limit(WAVELET_LEVEL) / _WAVELET_PHASE[dim],
        max(comm.allgather(flat)) / _DATA_PHASE[dim],
    )
    if dim > 1 and rate > 0:
        sides = 2 * np.abs(np.linalg.det(geometry.jacobians[owned])) ** (1 / dim)
        # Damping slows the spread of a disturbance over one slab.
        speeds = medium.fastest.speed[owned] / np.sqrt(1 + medium.fastest.gamma[owned] / (8 * rate))
        total, count = comm.allreduce(np.array([(speeds / sides).sum(), geometry.owned]))
        # On a needlessly fine mesh, long slabs and a direct solver are the cheaper way.
        rate = np.clip(total / count / _COURANT, rate, 6 * rate)
    return max(1, int(np.ceil(end * rate - 1e-6)))


def warn_if_unresolved(
    spectrum: Spectrum, geometry: Geometry, medium: Medium, duration: float, degrees: Ints
) -> None:
    """Warn if polynomials of the degrees (cells, 2), in time and space, miss the waves. Collective.

    A wave needs π unknowns for each wavelength, or each period, to be seen at all.
    """
    sides = 2 * np.linalg.norm(geometry.jacobians, axis=1).max(axis=1, initial=0)
    wavelengths = shortest_wavelength(spectrum, medium.slowest)
    highest = np.maximum(
        spectrum.wavelet_limit(WAVELET_LEVEL), spectrum.flat_frequency(medium.fastest)
    )
    in_space = np.pi * sides / wavelengths / degrees[:, 1]
    in_time = highest * duration / 2 / degrees[:, 0]
    findings = []
    if in_space.max(initial=0) > 1:
        cell = in_space.argmax()
        findings.append(
            f"too few cells per wavelength: the cell at {format_point(geometry.centres[cell])} is "
            f"{sides[cell]:.3g} across and the shortest wavelength there is "
            f"{wavelengths[cell]:.3g}, which makes {wavelengths[cell] / sides[cell]:.2g} cells "
            f"per wavelength; use cells of {sides[cell] / in_space[cell] / 1.5:.2g} or less, or a "
            "larger width or degree"
        )
    if in_time.max(initial=0) > 1:
        findings.append(
            f"too few slabs or steps per period: one lasts {duration:.3g} and the shortest period "
            f"is {2 * np.pi / highest.max():.3g}; use {1.5 * in_time.max():.2g} times as many"
        )
    for finding in next(filter(None, geometry.comm.allgather(findings)), []):
        warnings.warn(finding, AccuracyWarning, stacklevel=2)
