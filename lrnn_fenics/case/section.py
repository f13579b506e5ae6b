"""Typed access to the tables of a case file, with errors that name the key."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrnn_fenics.case.formula import Formula
from lrnn_fenics.errors import InputError, require_count, require_number
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.fields import Constant, Field
from lrnn_fenics.problem.sources import finite_array


def suggestion(word: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), 1)
    choices = f"Choose from {', '.join(known)}"
    return f"did you mean {nearest[0]}? {choices}" if nearest else choices


class Section:
    """One table, whose keys must be among `known`. `name` is its dotted path."""

    def __init__(self, table: Any, name: str, known: Collection[str], folder: Path) -> None:
        if not isinstance(table, dict):
            raise InputError(f"{name} = {table!r} is not a table; give it keys: {', '.join(known)}")
        self.table: dict[str, Any] = table
        self.name = name
        self.folder = folder
        for key in table:
            if key not in known:
                raise InputError(f"unknown key {self.path(key)}; {suggestion(key, known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def error(self, key: str, complaint: str) -> InputError:
        shown = repr(self.table[key])
        shown = shown if len(shown) <= 80 else shown[:77] + "..."
        return InputError(f"{self.path(key)} = {shown} {complaint}")

    @contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Put this table's name, or a key's, before the errors of a block."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(self.name):
                raise
            raise InputError(f"{self.path(key) if key else self.name}: {error}") from error

    def get(self, key: str) -> Any:
        if key not in self.table:
            raise InputError(f"{self.path(key)} is missing; add it")
        return self.table[key]

    def exclude(self, key: str, *others: str) -> None:
        """Refuse `key` together with any of `others`."""
        for other in others:
            if key in self and other in self:
                raise InputError(f"{self.path(key)} and {self.path(other)} clash; keep one of them")

    def section(self, key: str, known: Collection[str]) -> "Section":
        return Section(self.table.get(key, {}), self.path(key), known, self.folder)

    def sections(self, key: str, known: Collection[str]) -> list["Section"]:
        """An array of tables, or one table."""
        tables = self.table.get(key, [])
        if not isinstance(tables, list):
            return [self.section(key, known)]
        return [
            Section(t, f"{self.path(key)}[{i}]", known, self.folder) for i, t in enumerate(tables)
        ]

    def number(
        self, key: str, *, above: float | None = None, at_least: float | None = None
    ) -> float:
        require_number(self.path(key), self.get(key), above=above, at_least=at_least)
        return float(self.table[key])

    def count(self, key: str, at_least: int = 1) -> int:
        require_count(self.path(key), self.get(key), at_least)
        return int(self.table[key])

    def counts(self, key: str, length: int) -> tuple[int, ...]:
        """One whole number for each axis, or one for all."""
        given = self.get(key)
        values = given if isinstance(given, list) else [given] * length
        if len(values) != length:
            raise self.error(key, f"has {len(values)} entries; give one for each of {length} axes")
        for value in values:
            require_count(self.path(key), value)
        return tuple(values)

    def array(self, key: str) -> Floats:
        def is_numeric(value: Any) -> bool:
            if isinstance(value, list):
                return all(map(is_numeric, value))
            return type(value) in (int, float)

        if not is_numeric(self.get(key)):
            raise self.error(key, "is not made of numbers; write them without quotes")
        return finite_array(self.path(key), self.table[key])

    def point(self, key: str, dim: int) -> Floats:
        values = self.array(key)
        if values.ndim > 1 or values.size != dim:
            raise self.error(key, f"does not fit a {dim}-D mesh; give a list of {dim} numbers")
        return values.reshape(dim)

    def text(self, key: str) -> str:
        if not isinstance(self.get(key), str):
            raise self.error(key, "is not text; put it in quotes")
        return str(self.table[key])

    def flag(self, key: str) -> bool:
        if not isinstance(self.table.get(key, False), bool):
            raise self.error(key, "is not valid; give true or false")
        return bool(self.table.get(key, False))

    def choice(self, key: str, known: Collection[str]) -> str:
        if self.text(key) not in known:
            raise self.error(key, f"is unknown; {suggestion(self.table[key], known)}")
        return str(self.table[key])

    def file(self, key: str) -> Path:
        return self.folder / self.text(key)

    def field(self, key: str, variables: tuple[str, ...]) -> Field:
        """A number or a formula; 0 if the key is left out."""
        value = self.table.get(key, 0.0)
        if isinstance(value, str):
            return Formula(value, self.path(key), variables)
        return Constant(value, self.path(key))
