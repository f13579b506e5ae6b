"""The TOML document of a case, with the command line's overrides."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.text import read_text

FORMAT = 1
_KEYS = (
    "format",
    "title",
    "field",
    "spreading",
    "exact",
    "forcing",
    "initial",
    "mesh",
    "material",
    "boundary",
    "time",
    "source",
    "plane_wave",
    "receivers",
    "survey",
    "method",
    "baseline",
    "output",
    "inversion",
)


def read_document(path: Path, overrides: Iterable[str]) -> Section:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        shown = ""
        if number := re.search(r"line (\d+)", str(error)):
            line = text.split("\n")[int(number[1]) - 1]
            shown = f": {line.strip()[:80]!r}"
        raise InputError(
            f"not valid TOML ({error}){shown}; use straight quotes round text, decimal points, "
            "and plain spaces"
        ) from None
    for override in overrides:
        _override(table, override)
    if table.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"format = {table['format']!r} is not known to this version, which reads {FORMAT}; "
            "upgrade lrnn-fenics"
        )
    return Section(table, "", _KEYS, path.parent)


def _override(table: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if not equals or not all(parts):
        raise InputError(f"--set {override!r} is not KEY=VALUE; write it like method.width=200")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        value = text
    node: Any = table
    for depth, part in enumerate(parts):
        where = ".".join(parts[:depth])
        is_last = depth == len(parts) - 1
        if isinstance(node, list) and len(node) == 1 and not part.isdecimal():
            node = node[0]
        if isinstance(node, list):
            if not part.isdecimal() or int(part) >= len(node):
                raise InputError(
                    f"--set {key}: {where} has {len(node)} entries; "
                    f"pick one, counting from 0, as in {where}[0]"
                )
            index: str | int = int(part)
        elif isinstance(node, dict):
            index = part
            node.setdefault(part, {})
        else:
            raise InputError(
                f"--set {key}: {where} is {node!r} and has no keys; set {where} itself"
            )
        if is_last:
            node[index] = value
        node = node[index]
