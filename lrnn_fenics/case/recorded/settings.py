"""The keys of `[survey]`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrnn_fenics.case.section import Section
from lrnn_fenics.formats.gathers import Gathers, find_files
from lrnn_fenics.formats.gathers.codes import COMPONENTS, METRES
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints

_KEYS = (
    "file",
    "start",
    "towards",
    "datum",
    "vertical",
    "unit",
    "header_unit",
    "shots",
    "component",
    "delay",
)


@dataclass(frozen=True)
class Settings:
    """None stands for a key that is left out. Lengths are in the headers' unit.

    Attributes:
        direction: The unit vector of x on the map.
        component: A trace identification code.
        pressure: The case's field is a pressure.
    """

    section: Section
    files: list[Path]
    start: Floats | None
    direction: Floats | None
    datum: float | None
    vertical: str
    unit: str | None
    header_unit: str | None
    component: int | None
    delay: float | None
    pressure: bool

    @classmethod
    def read(cls, document: Section) -> "Settings":
        section = document.section("survey", _KEYS)
        start = _on_map(section, "start") if "start" in section else None
        vertical = "elevation"
        if "vertical" in section:
            vertical = section.choice("vertical", ("elevation", "depth", "y"))
        return cls(
            section=section,
            files=_files(section),
            start=start,
            direction=_direction(section, start) if "towards" in section else None,
            datum=section.number("datum") if "datum" in section else None,
            vertical=vertical,
            unit=_unit(section, "unit"),
            header_unit=_unit(section, "header_unit"),
            component=_component(section) if "component" in section else None,
            delay=section.number("delay") if "delay" in section else None,
            pressure=document.table.get("field") == "pressure",
        )

    def scale(self, data: Gathers, remarks: list[str]) -> float:
        """The factor from the headers' lengths to the mesh's."""
        theirs = self.header_unit or data.unit or "m"
        if data.unit and data.unit != theirs:
            remarks.append(f"survey.header_unit = {theirs!r} overrides the headers' {data.unit!r}")
        if data.down and not self.header_unit:  # `run` writes the model's own unit.
            return 1.0
        if not self.unit and theirs != "m":
            remarks.append(
                f"the headers' lengths are in {theirs.replace('ft', 'feet')}, and the mesh's are "
                'taken to be too; if they are not, give their unit, as in survey.unit = "m"'
            )
        return METRES[theirs] / METRES[self.unit or theirs]

    def chosen(self, numbers: Ints) -> Flags:
        """Which of the shots with these numbers `survey.shots` takes."""
        section = self.section
        known = f"the data's {len(numbers)} shots are numbered {numbers.min()} to {numbers.max()}"
        given = section.table.get("shots", {})
        if isinstance(given, dict):
            span = section.section("shots", ("first", "last", "every"))
            first = span.count("first", 0) if "first" in span else numbers.min()
            last = span.count("last", 0) if "last" in span else numbers.max()
            within = np.sort(numbers[(numbers >= first) & (numbers <= last)])
            wanted = within[:: span.count("every") if "every" in span else 1]
        else:
            wanted = section.array("shots").ravel()
            if len(absent := wanted[~np.isin(wanted, numbers)]):
                raise section.error("shots", f"has {absent[0]:g}, but {known}; choose among them")
        if not len(wanted):
            raise section.error("shots", f"leaves no shot; {known}")
        return np.isin(numbers, wanted)


def _files(section: Section) -> list[Path]:
    given = section.get("file")
    names = given if isinstance(given, list) else [given]
    if not all(isinstance(name, str) for name in names):
        raise section.error("file", "is not a name, a pattern or a list of them; use quotes")
    with section.blame("file"):
        return find_files(names, section.folder)


def _on_map(section: Section, key: str) -> Floats:
    """One number is an x, for headers that give the distance along the line."""
    values = section.array(key).ravel()
    if len(values) not in (1, 2):
        raise section.error(key, "is not a point on the map; give its x and y")
    return np.append(values, 0.0)[:2]


def _direction(section: Section, start: Floats | None) -> Floats:
    if start is None:
        raise section.error("towards", "has no meaning without survey.start; add that")
    along = _on_map(section, "towards") - start
    if not along.any():
        raise section.error("towards", "is survey.start itself; give a point further along x")
    return along / np.linalg.norm(along)


def _unit(section: Section, key: str) -> str | None:
    return section.choice(key, METRES) if key in section else None


def _component(section: Section) -> int:
    given = section.get("component")
    return given if type(given) is int else COMPONENTS[section.choice("component", COMPONENTS)]
