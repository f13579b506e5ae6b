"""The output folder, in which earlier results stay until all the new ones are ready."""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.parallel import collective


def output_folder(options: argparse.Namespace) -> Path:
    return Path(options.out or Path("out", options.case.stem))


def require_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the output folder {folder} ({error.strerror}); give another with "
            "--out"
        ) from error


@contextmanager
def staged(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Yield a draft folder, whose contents move to `folder` if all goes well. Collective."""
    name = None
    with collective(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            name = tempfile.mkdtemp(prefix=".draft-", dir=folder)
    stage = Path(comm.bcast(name))
    try:
        yield stage
        with collective(comm):
            if name:
                _publish(stage, folder)
    finally:
        if name:
            shutil.rmtree(stage, ignore_errors=True)


def _publish(stage: Path, folder: Path) -> None:
    # The summary goes last: it says which files belong to the run.
    for draft in sorted(stage.iterdir(), key=lambda path: path.name == "summary.json"):
        target = folder / draft.name
        if draft.name.startswith("shot-") and target.is_dir():
            _publish(draft, target)  # The user's own files in there stay.
            continue
        if draft.is_dir() and target.exists():
            target.replace(stage / f"old-{draft.name}")
        draft.replace(target)
