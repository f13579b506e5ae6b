"""A folder of named sets of arrays, in which interrupted work is kept."""

import errno
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.atomic import atomic_file

type Arrays = dict[str, np.ndarray]

_postponed: ContextVar[list[Path] | None] = ContextVar("postponed", default=None)


class Store:
    """Each set is the file NAME.npz, and is written whole or not at all. Nothing is collective."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._has_warned = False

    def create(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self._warn(error)
                return
            raise InputError(
                f"cannot make the checkpoint folder {self.folder} ({error.strerror}); "
                "choose another"
            ) from error

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def names(self, pattern: str) -> list[str]:
        return [path.stem for path in self.folder.glob(f"{pattern}.npz")]

    def save(self, name: str, arrays: Mapping[str, Any]) -> bool:
        """Whether it could. A full disk costs a warning, and not the work that was to be kept."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_file(self.path(name)) as draft, draft.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
        except OSError as error:
            self._warn(error)
            return False
        return True

    def _warn(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"cannot save the state in {self.folder} ({error.strerror or error}); the run goes "
                "on, but may not resume from here; make room for it, and for the results",
                stacklevel=3,
            )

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


def discard(checkpoints: Iterable[Path]) -> None:
    """Remove those of a finished solve, unless `keeping_checkpoints` postpones that."""
    if (postponed := _postponed.get()) is not None:
        postponed.extend(checkpoints)
        return
    for path in checkpoints:
        with suppress(OSError):  # One that stays does no harm, and the solve must not be lost.
            path.unlink()


@contextmanager
def keeping_checkpoints() -> Iterator[None]:
    """For a block that solves and then saves the results: they go only if it ends normally."""
    postponed: list[Path] = []
    token = _postponed.set(postponed)
    try:
        yield
    finally:
        _postponed.reset(token)
    discard(postponed)
