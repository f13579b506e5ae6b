"""A case's survey, from the headers of its gathers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrnn_fenics.case.recorded.frequency import signal_frequency
from lrnn_fenics.case.section import Section
from lrnn_fenics.case.survey import Survey
from lrnn_fenics.formats.gathers import read_gathers
from lrnn_fenics.problem.sources import PlacedReceivers, PointSource, Ricker


@dataclass(frozen=True)
class Recorded:
    files: list[Path]
    end: float


def read_recorded(document: Section) -> tuple[Survey, Recorded]:
    section = document.section("survey", ("file", "start", "towards"))
    data = read_gathers(section.file("file"))
    start = section.point("start", 2)
    along = section.point("towards", 2) - start
    along /= np.linalg.norm(along)
    apart = data.receivers[:, :2] - data.sources[:, :2]
    numbers, first = np.unique(data.shots, return_index=True)
    origins = np.column_stack([(data.sources[:, :2] - start) @ along, data.sources[:, 2]])[first]
    offsets = (np.sign(apart @ along) * np.linalg.norm(apart, axis=1)).reshape(len(first), -1)
    points = np.stack([origins[:, :1] + offsets, data.receivers[:, 2].reshape(offsets.shape)], 2)
    wavelet = Ricker(signal_frequency(data.values[::5], data.interval))
    shots = [[PointSource(origin, wavelet)] for origin in origins]
    survey = Survey(
        shots=dict(zip(numbers.tolist(), shots, strict=True)),
        receivers=PlacedReceivers(shots, points, data.interval),
        from_points=True,
        source_depths=[],
        receiver_depth=None,
        upward=None,
    )
    return survey, Recorded([section.file("file")], data.interval * (data.values.shape[1] - 1))
