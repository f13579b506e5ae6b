"""Noticing speeds in km/s on a mesh in metres, and the reverse, before they cost all the memory."""

import numpy as np

from lrnn_fenics.errors import warn_of_accuracy
from lrnn_fenics.methods.analysis import Analysis

# Real models are 0.3 to 300 wavelengths across, and their waves cross them 0.1 to 50 times. The
# wrong unit multiplies one of these by 1000 and divides the other, so both leave their range.
_FEW_CROSSINGS = 0.05
_MANY_CROSSINGS = 100.0
_FEW_WAVELENGTHS = 0.3
_MANY_WAVELENGTHS = 100.0
# Speeds in km/s are below this, those in m/s above; and the sizes of models in km and m likewise.
_BETWEEN_UNITS = 50.0
# Granite is 20 times as fast as air.
_LARGEST_CONTRAST = 300.0


def check_units(analysis: Analysis) -> None:
    """Warn if the speeds are out of all proportion to the mesh, or to each other. Collective."""
    problem = analysis.problem
    rock = analysis.rock
    size = float(np.ptp(analysis.box, axis=0).max())
    slowest = 1 / analysis.largest(1 / rock.slowest.speed)
    fastest = analysis.largest(rock.fastest.speed)

    omega = max((each.median_frequency(problem.end) for each in analysis.wavelets), default=0.0)
    rate = omega or 2 * np.pi / problem.end
    is_metres = size > _BETWEEN_UNITS
    is_metres_per_second = fastest > _BETWEEN_UNITS
    # Attenuation changes how fast a disturbance spreads.
    spread = analysis.largest(rate / np.abs(rock.fastest.wavenumber(1j * rate)))
    if is_metres and not is_metres_per_second:  # An η in m²/s would hide a speed in km/s.
        spread = min(spread, fastest)
    crossings = spread * problem.end / size
    wavelengths = size * omega / (2 * np.pi * spread)
    if omega:
        too_slow = crossings < _FEW_CROSSINGS and wavelengths > _MANY_WAVELENGTHS
        too_fast = crossings > _MANY_CROSSINGS and wavelengths < _FEW_WAVELENGTHS
    else:  # With no wavelet to go by, only the numbers themselves can confirm it.
        too_slow = crossings < _FEW_CROSSINGS / 5 and is_metres and not is_metres_per_second
        too_fast = crossings > 3 * _MANY_CROSSINGS and not is_metres

    facts = f"with speeds up to {fastest:.3g} in a mesh {size:.4g} across, waves"
    if too_slow:
        finding = (
            f"{facts} get only {100 * crossings:.1g}% of the way by t = {problem.end:g}; if the "
            "speeds are in km/s and the mesh is in metres, multiply the speeds by 1000"
        )
    elif too_fast and is_metres_per_second:
        finding = (
            f"{facts} cross it {crossings:,.0f} times by t = {problem.end:g}; if the speeds are "
            "in m/s and the mesh is in kilometres, divide the speeds by 1000"
        )
    elif fastest > _LARGEST_CONTRAST * slowest and slowest < _BETWEEN_UNITS < fastest:
        finding = (
            f"the speeds range from {slowest:.3g} to {fastest:.4g}; if some are in km/s and "
            "others in m/s, give them all in the mesh's unit"
        )
    else:
        return
    warn_of_accuracy(f"check the units: {finding}")
