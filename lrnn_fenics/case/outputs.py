"""The [output] table of a case."""

from dataclasses import dataclass, fields

import numpy as np

from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import require_count
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.base import Method

_OVERVIEW_FRAMES = 4
_SNAPSHOT_FRAMES = 6


@dataclass(frozen=True)
class Outputs:
    """The files that a case asks for, beyond the summary, the traces and the overview."""

    segy: bool = False
    gather: bool = False
    snapshots: bool = False
    paraview: bool = False
    animation: bool = False
    solution: bool = False
    frames: int = 41

    @property
    def shows_field(self) -> bool:
        return self.snapshots or self.paraview or self.animation or self.solution


def read_outputs(document: Section) -> Outputs:
    names = [field.name for field in fields(Outputs)]
    section = document.section("output", names)
    count = section.table.get("frames", Outputs.frames)
    require_count("output.frames", count, 2)
    if count > 10_000:
        raise section.error("frames", "is too many; give at most 10000")
    return Outputs(**{name: section.flag(name) for name in names if name != "frames"}, frames=count)


def frames(
    outputs: Outputs, end: float, dim: int, method: Method, is_survey: bool
) -> dict[str, Floats]:
    """The times at which each of a shot's outputs shows the field."""
    times = {}
    if not is_survey:
        # In 3-D the harmonic method pays dearly for each cell that a kept field has reached.
        last = end / 2 if dim == 3 and method.name == "harmonic" else end
        times["overview"] = np.linspace(0, last, _OVERVIEW_FRAMES + 1)[1:]
    if outputs.snapshots:
        times["snapshots"] = np.linspace(0, end, _SNAPSHOT_FRAMES + 1)[1:]
    for name in ("animation", "paraview"):
        if getattr(outputs, name):
            times[name] = np.linspace(0, end, outputs.frames)
    return times


def kept_times(outputs: Outputs, shown: dict[str, Floats]) -> Floats | None:
    """The times at which outputs with these `frames` need the field, or None for all."""
    return None if outputs.solution else np.unique(np.hstack([[], *shown.values()]))
