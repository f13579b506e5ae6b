"""Running a command so that whatever ends it gives one line and an exit status."""

import argparse
import atexit
import errno
import gc
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import lrnn_fenics
from lrnn_fenics.cli.signals import SignalWatch
from lrnn_fenics.cli.streams import SafeStream, safe_streams
from lrnn_fenics.errors import NOTES, InputError, SolveError

FAILED = 1
BAD_INPUT = 2
_NO_ROOM = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space within your quota",
    errno.EFBIG: "raise the limit on a file's size (ulimit -f)",
}


def reporting_errors(
    run: Callable[[], None], options: argparse.Namespace, owns_process: bool = False
) -> int:
    """Run with the output folder to itself, and return the exit status.

    Args:
        owns_process: It was started as a command, and not called by another program.
    """
    # Imports make objects by the million and no garbage, and the collector would visit them often.
    gc.set_threshold(200_000)
    # It would also visit them all several times on the way out, to free what the system will.
    atexit.register(gc.freeze)
    with safe_streams() as output:
        with SignalWatch(_again(options), owns_process) as watch:
            try:
                _start_dolfinx()
            except ImportError as error:
                print(f"error: {error}", file=sys.stderr)
                return FAILED
            from mpi4py import MPI

            from lrnn_fenics.machine.parallel import end_all_ranks

            # Failures meet on a communicator of their own, where no other message is pending.
            world = MPI.COMM_WORLD.Dup()
            watch.cover(world)
            failure = _failure_of(run, options, speaks=world.rank == 0 or options.spread == "shots")
        if failure is None:
            return status_of_output(output)
        status, message = failure
        return end_all_ranks(world, status, f"error: {message}")


def status_of_output(output: SafeStream) -> int:
    """For a command that has done its work, but whose lines may have been lost."""
    output.flush()
    if output.failure is None:
        return 0
    cause = output.failure.strerror
    print(f"error: cannot print to standard output ({cause}); all else is done", file=sys.stderr)
    return 128 + signal.SIGPIPE if isinstance(output.failure, BrokenPipeError) else FAILED


def _start_dolfinx() -> None:
    """Without PETSc's handler, which reports every signal as a crash."""
    given = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler 1 {given or ''}"
    try:
        lrnn_fenics.require_dolfinx()
    finally:
        del os.environ["PETSC_OPTIONS"]
        if given is not None:
            os.environ["PETSC_OPTIONS"] = given


def _again(options: argparse.Namespace) -> str:
    if getattr(options, "checkpoint", False) or getattr(options, "command", None) == "invert":
        return "run the same command again to resume"
    return "run the command again"


def _failure_of(
    run: Callable[[], None], options: argparse.Namespace, speaks: bool
) -> tuple[int, str] | None:
    """The status and the message, if it fails."""
    case = options.case
    try:
        from lrnn_fenics.cli.folder import claimed, output_folder

        # `check` adds only its picture, so it may go beside a run.
        is_check = getattr(options, "command", None) == "check"
        claim = nullcontext() if is_check else claimed(output_folder(options))
        with _printing_remarks(speaks), claim:
            run()
    except InputError as error:
        return BAD_INPUT, f"{case}: {str(error).removeprefix(f'{case}: ')}"
    except SolveError as error:
        return FAILED, f"{case}: the solve failed: {error}"
    except MemoryError:
        return FAILED, f"{case}: out of memory; use fewer cells or a looser tolerance"
    except OSError as error:
        remedy = _NO_ROOM.get(error.errno or 0, "check the disk")
        return FAILED, f"{case}: {error}; {remedy}, and {_again(options)}"
    except ModuleNotFoundError as error:
        return FAILED, f"{error}; install lrnn-fenics again, with its dependencies"
    except ImportError as error:
        return FAILED, str(error)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT, f"interrupted; {_again(options)}"
    except Exception:
        return FAILED, f"a fault in lrnn-fenics; please report it\n{traceback.format_exc()}"
    return None


@contextmanager
def _printing_remarks(speaks: bool) -> Iterator[None]:
    """Print each note as a line; and each warning too, once, on a rank that `speaks`."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = str(message)
        if text.startswith(("Glyph ", "Matplotlib currently does not support")):  # One per letter.
            text = "the pictures' font lacks some of the title's characters; give another title"
        if speaks and text not in said:
            said.add(text)
            print(f"warning: {text}", file=sys.stderr, flush=True)

    notes = logging.StreamHandler(sys.stderr)
    notes.setFormatter(logging.Formatter("note: %(message)s"))
    NOTES.addHandler(notes)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        NOTES.removeHandler(notes)
