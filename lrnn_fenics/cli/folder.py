"""The output folder, in which earlier results stay until all the new ones are ready."""

import argparse
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.atomic import (
    UNINTERRUPTED,
    borrowed,
    draft_path,
    remove_abandoned_drafts,
    sync,
    temporary,
)
from lrnn_fenics.machine.lock import locked
from lrnn_fenics.machine.parallel import collective

_LOCK = ".lrnn-fenics.lock"


def output_folder(options: argparse.Namespace) -> Path:
    return Path(options.out or Path("out", options.case.stem))


def require_writable(folder: Path) -> None:
    with _refusing(folder):
        existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
        tempfile.TemporaryFile(dir=existing).close()


@contextmanager
def _refusing(folder: Path) -> Iterator[None]:
    try:
        yield
    except BlockingIOError:
        raise InputError(
            f"another run is using the output folder {folder}; wait for it to end, or give "
            "another with --out"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write to the output folder {folder} ({error.strerror}); give another with "
            "--out"
        ) from error


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder, and clear what killed ones left. Collective."""
    world = MPI.COMM_WORLD
    with ExitStack() as stack:
        with collective(world), _refusing(folder):
            if world.rank == 0:
                require_writable(folder)
                stack.enter_context(_made(folder))
                is_locked = stack.enter_context(locked(folder / _LOCK))
                for place in (folder, folder / "checkpoints", *folder.glob("iterates/run-*")):
                    remove_abandoned_drafts(place, is_locked)
        if world.rank > 0:
            stack.enter_context(borrowed(folder / _LOCK))
        yield


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """A run that is refused leaves no empty folders."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for path in new:
                path.rmdir()


@contextmanager
def staged(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Yield a draft folder, whose contents move to `folder` if all goes well. Collective."""
    stage = comm.bcast(draft_path(folder, secrets.token_hex(4)))
    with temporary(stage) if comm.rank == 0 else borrowed(stage):
        with collective(comm), UNINTERRUPTED:
            if comm.rank == 0:
                remove_abandoned_drafts(folder)
                stage.mkdir(parents=True)
        yield stage
        comm.Barrier()
        with collective(comm):
            if comm.rank == 0:
                for path in stage.rglob("*"):
                    sync(path)
                with UNINTERRUPTED:
                    _publish(stage, folder)
                for path in (*folder.glob("shot-*/"), folder, folder.resolve().parent):
                    sync(path)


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
