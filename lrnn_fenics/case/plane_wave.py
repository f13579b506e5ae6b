"""The [plane_wave] of a case."""

from collections.abc import Sequence

from lrnn_fenics.case.section import Section
from lrnn_fenics.case.sides import Side
from lrnn_fenics.case.survey import read_wavelet
from lrnn_fenics.problem.plane_wave import PlaneWave

_NUMBERS = ("angle", "azimuth", "amplitude")


def read_plane_wave(document: Section, sides: Sequence[Side]) -> PlaneWave | None:
    if "plane_wave" not in document:
        return None
    for side in sides:
        if getattr(side.condition, "layer", 0):
            raise side.section.error("layer", "would move the plane wave's entry; delete it")
    section = document.section("plane_wave", (*_NUMBERS, "wavelet", "frequency", "delay"))
    numbers = {key: section.number(key) for key in _NUMBERS if key in section}
    with section.blame():
        return PlaneWave(read_wavelet(section), **numbers)
