"""The default degree, cells and steps, from the scheme's errors for a plane wave.

In each radian of its journey a wave is delayed by (ωτ)² / 12 in time steps of τ, and advanced by
(p! / (2p)!)² (kh)²ᵖ / (4p + 2) in cells of side h and degree p. A long record therefore needs
smaller steps and cells than a short one of the same waves.
"""

from math import ceil, factorial, log10

import numpy as np
from scipy import special

from ipdg_cn import tuning
from lrnn_fenics.geometry.sampling import RockSamples, grid_spacing
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.analysis import TRACE_FLOOR, Analysis
from lrnn_fenics.methods.census import Census
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.scales import DataScales
from lrnn_fenics.problem.spectrum import Spectrum


def free_degree(tolerance: float, dim: int) -> int:
    """For a mesh that is made to suit it: one more for each digit."""
    digits = ceil(-log10(tolerance) - 1e-9)
    return min(digits + tuning.DEGREE_OVER_DIGITS, tuning.HIGHEST_FREE_DEGREE[dim])


def step_count(analysis: Analysis, census: Census) -> int:
    """Collective."""
    spectrum = analysis.spectrum
    end = analysis.problem.end
    flat = census.largest(census.data.highest_frequency(census.rock.fastest))
    # Other data act throughout the record, over which a growing error's mean is 1/√3 of its last.
    omega = max(_frequency(spectrum, 3), flat / 3 ** (1 / 6))
    radians = max(census.comm.allgather(_journey(census.rock.slowest, omega, end)))
    wanted = omega * end * np.sqrt(radians / (12 * tuning.STEP_SHARE * analysis.tolerance))
    return max(tuning.FEWEST_STEPS, ceil(wanted))


def cell_sizes(analysis: Analysis, samples: RockSamples, data: DataScales, degree: int) -> Floats:
    """The side that each cell should have."""
    p = degree
    rock = samples.slowest
    spectrum = analysis.spectrum
    tolerance = analysis.tolerance
    flat = data.highest_frequency(samples.fastest).max(initial=0)
    radians = _journey(rock, max(_frequency(spectrum, 2 * p + 1), flat), analysis.problem.end)
    dispersion = tuning.SIMPLEX_DISPERSION[analysis.problem.dim] * radians
    dispersion *= (factorial(p) / factorial(2 * p)) ** 2 / (4 * p + 2)
    # The first Legendre part of a wave that a cell leaves out, over (kh)ᵖ⁺¹.
    left_out = tuning.POINT_ERROR / (2 ** (p + 1) * special.factorial2(2 * p + 1))
    left_out /= np.sqrt(2 * p + 3)

    def per_length(constant: float, power: int, in_frequency: int, share: float) -> Floats:
        wavelet = np.abs(rock.wavenumber(1j * _frequency(spectrum, in_frequency)))
        wavenumber = np.maximum(wavelet, data.highest_wavenumber(rock))
        return wavenumber * (constant / (share * tolerance)) ** (1 / power)

    with np.errstate(divide="ignore"):
        sizes = 1 / np.maximum(
            per_length(dispersion, 2 * p, 2 * p + 1, tuning.DISPERSION_SHARE),
            per_length(left_out, p + 1, p + 1, tuning.APPROXIMATION_SHARE),
        )
    return np.where(samples.uniform, sizes, np.minimum(sizes, p * grid_spacing(analysis.problem)))


def _frequency(spectrum: Spectrum, power: int) -> float:
    """The one frequency that has the wavelets' error, if errors grow as this power of it."""
    energies = -np.diff(spectrum.tail**2)
    top = spectrum.frequencies[-1]
    mean = energies @ (spectrum.frequencies[1:] / top) ** (2 * power)
    return float(top * mean ** (0.5 / power))


def _journey(rock: Coefficients, omega: float, end: float) -> float:
    """The radians that a wave travels before the record ends, or it fades below every trace."""
    if not omega:
        return 0.0
    wavenumber = rock.wavenumber(1j * omega)
    loss = np.min(np.abs(wavenumber.real / np.abs(wavenumber)), initial=1.0)
    return float(omega * end / max(1.0, omega * end * loss / -np.log(TRACE_FLOOR)))
