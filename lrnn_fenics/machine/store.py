"""A folder of named sets of arrays, in which interrupted work is kept."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.atomic import atomic_file

type Arrays = dict[str, np.ndarray]


class Store:
    """Each set is the file NAME.npz, and is written whole or not at all. Nothing is collective."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def create(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make the checkpoint folder {self.folder} ({error.strerror}); "
                "choose another"
            ) from error

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def names(self, pattern: str) -> list[str]:
        return [path.stem for path in self.folder.glob(f"{pattern}.npz")]

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        with atomic_file(self.path(name)) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)

    def load(self, name: str) -> Arrays | None:
        """None if there is no such set, or, with a warning, if it is damaged."""
        path = self.path(name)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return dict(archive)
        except Exception as error:  # zipfile and NumPy raise many kinds for a damaged file.
            warnings.warn(f"{path} is damaged ({error}); that work is done again", stacklevel=2)
            return None
