"""The [output] table of a case."""

from dataclasses import dataclass, fields

from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import require_count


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
    frames = section.table.get("frames", Outputs.frames)
    require_count("output.frames", frames, 2)
    if frames > 10_000:
        raise section.error("frames", "is too many; give at most 10000")
    return Outputs(
        **{name: section.flag(name) for name in names if name != "frames"}, frames=frames
    )
