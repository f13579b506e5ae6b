"""Cell sizes and slab lengths for the methods that step in time."""

import numpy as np

from lrnn_fenics.errors import format_point
from lrnn_fenics.geometry.sampling import RockSamples, grid_spacing
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.diagnosis import narrow_data
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.scales import DataScales

# Radians across a cell, at the highest frequency of the wavelets and of the other data.
_WAVELET_PHASE = {1: 14.0, 2: 12.0, 3: 10.0}
_DATA_PHASE = {1: 8.0, 2: 5.0, 3: 3.5}
# A wave crosses this many cells in a slab. More would cost more sweeps than it saves slabs.
_COURANT = 0.8


def highest_wavenumber(analysis: Analysis, rock: Coefficients, data: DataScales) -> Floats:
    """That of the shortest wave that matters, in each rock; 0 if nothing moves."""
    of_wavelets = np.abs(rock.wavenumber(1j * analysis.spectrum.highest))
    return np.maximum(of_wavelets, data.highest_wavenumber(rock))


def cell_sizes(analysis: Analysis, rock: RockSamples, data: DataScales) -> Floats:
    """The side of the cheapest space-time cells. The width sees to the tolerance."""
    dim = analysis.problem.dim
    tolerance = analysis.tolerance
    of_wavelets = np.abs(rock.slowest.wavenumber(1j * analysis.spectrum.highest))
    per_length = np.maximum(
        of_wavelets / _WAVELET_PHASE[dim], data.highest_wavenumber(rock.slowest) / _DATA_PHASE[dim]
    )
    with np.errstate(divide="ignore"):
        sizes = min(1.0, (tolerance / 1e-3) ** (0.03 * (dim - 1))) / per_length
    # Gridded rock has kinks at its nodes, and the more there are in a cell the less degree helps.
    intervals = 2 if tolerance < 3e-4 else 4
    if dim == 1 or tolerance < 3e-5:
        intervals = 1
    in_rough_rock = np.minimum(sizes / 2, intervals * grid_spacing(analysis.problem))
    return np.where(rock.uniform, sizes, in_rough_rock)


def slab_count(analysis: Analysis, census: Census) -> int:
    """Enough slabs for the highest frequency, and for the sweeps to converge. Collective."""
    rock = census.rock.fastest
    rate = max(
        analysis.spectrum.highest / _WAVELET_PHASE[census.dim],
        census.largest(census.data.highest_frequency(rock)) / _DATA_PHASE[census.dim],
    )
    if census.dim > 1 and rate > 0:
        # Damping slows the spread of a disturbance over one slab.
        speeds = rock.speed / np.sqrt(1 + rock.gamma / (8 * rate))
        # On a needlessly fine mesh, long slabs and a direct solver are the cheaper way.
        rate = np.clip(census.mean(speeds / census.sides) / _COURANT, rate, 6 * rate)
    return max(1, int(np.ceil(analysis.problem.end * rate - 1e-6)))


def unresolved(analysis: Analysis, duration: float, degrees: Ints) -> list[str]:
    """Warnings, if the degrees (cells, 2) in time and space miss the waves. Collective.

    A wave needs π unknowns for each wavelength, or each period, to be seen at all.
    """
    geometry = analysis.geometry
    sides = 2 * np.linalg.norm(geometry.jacobians, axis=1).max(axis=1, initial=0)
    wavenumbers = highest_wavenumber(analysis, analysis.rock.slowest, analysis.data)
    highest = np.maximum(
        analysis.spectrum.highest, analysis.data.highest_frequency(analysis.rock.fastest)
    )
    in_space = sides * wavenumbers / 2 / degrees[:, 1]
    in_time = highest * duration / 2 / degrees[:, 0]
    findings = []
    if in_space.max(initial=0) > 1:
        cell = in_space.argmax()
        wavelength = 2 * np.pi / wavenumbers[cell]
        findings.append(
            f"too few cells per wavelength: the cell at {format_point(geometry.centres[cell])} is "
            f"{sides[cell]:.3g} across and the shortest wavelength there is {wavelength:.3g}, "
            f"which makes {wavelength / sides[cell]:.2g} cells per wavelength; use cells of "
            f"{sides[cell] / in_space[cell] / 1.5:.2g} or less, or a larger width or degree"
        )
        if analysis.data.wavenumber[cell] > analysis.data_map.background:
            findings[-1] += f". Or else: {narrow_data(analysis)}"
    if in_time.max(initial=0) > 1:
        findings.append(
            f"too few slabs or steps per period: one lasts {duration:.3g} and the shortest period "
            f"is {2 * np.pi / highest.max():.3g}; use {1.5 * in_time.max():.2g} times as many"
        )
    return next(filter(None, geometry.comm.allgather(findings)), [])
