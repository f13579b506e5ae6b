"""Noticing speeds in km/s on a mesh in metres, and the reverse, before they cost all the memory."""

import warnings
from collections.abc import Sequence

import numpy as np

from lrnn_fenics.errors import AccuracyWarning
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import bounding_box
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

# Real models are 0.3 to 300 wavelengths across, and their waves cross them 0.1 to 50 times. The
# wrong unit multiplies one of these by 1000 and divides the other, so both leave their range.
_FEW_CROSSINGS, _MANY_CROSSINGS = 0.05, 100.0
_FEW_WAVELENGTHS, _MANY_WAVELENGTHS = 0.3, 100.0
# Speeds in km/s are below this, those in m/s above; and the sizes of models in km and m likewise.
_BETWEEN_UNITS = 50.0
# Granite is 20 times as fast as air.
_LARGEST_CONTRAST = 300.0


def check_units(problem: Problem, geometry: Geometry, sources: Sequence[PointSource]) -> None:
    """Warn if the speeds are out of all proportion to the mesh, or to each other. Collective."""
    low, high = bounding_box(geometry)
    size, cells = float((high - low).max()), np.arange(geometry.owned)
    with collective(geometry.comm):
        sampled = problem.coefficients(geometry.centres[cells, None], cells)
    parts = geometry.comm.allgather(np.stack([sampled.speed, sampled.gamma, sampled.eta]))
    rock = Coefficients(*np.concatenate(parts, axis=1))
    slowest, fastest = rock.speed.min(), rock.speed.max()

    wavelets = {source.wavelet for source in sources}
    omega = max((wavelet.median_frequency(problem.end) for wavelet in wavelets), default=0.0)
    rate = omega or 2 * np.pi / problem.end
    is_metres, is_metres_per_second = size > _BETWEEN_UNITS, fastest > _BETWEEN_UNITS
    # Attenuation changes how fast a disturbance spreads.
    spread = rate / np.abs(rock.wavenumber(1j * rate)).min()
    if is_metres and not is_metres_per_second:  # An η in m²/s would hide a speed in km/s.
        spread = min(spread, fastest)
    crossings, wavelengths = spread * problem.end / size, size * omega / (2 * np.pi * spread)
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
    warnings.warn(f"check the units: {finding}", AccuracyWarning, stacklevel=2)
