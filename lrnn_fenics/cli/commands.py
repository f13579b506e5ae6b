"""The `lrnn-fenics` command."""

import argparse
import atexit
import gc
import logging
import sys
import tomllib
import traceback
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

import lrnn_fenics
from lrnn_fenics.errors import NOTES, InputError, SolveError

EXAMPLES = Path(__file__).parents[1] / "examples"
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
# Each command's module and function. They need DOLFINx, so they are imported on use.
_CASE_COMMANDS = {
    "run": ("run", "run_networks"),
    "check": ("check", "check_case"),
    "gradient": ("inverse", "run_gradient"),
    "invert": ("inverse", "run_inversion"),
}


def add_case_arguments(parser: argparse.ArgumentParser, *, spread: bool = True) -> None:
    parser.add_argument("case", type=Path, help="a TOML case file")
    parser.add_argument("--out", type=Path, help="the output folder (default: out/CASE)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the file, as in method.tolerance=1e-4; may be repeated",
    )
    if not spread:
        parser.set_defaults(spread="cells")
        return
    parser.add_argument(
        "--spread",
        choices=("cells", "shots"),
        default="cells",
        help="what the ranks of mpirun share out (default: cells)",
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="lrnn-fenics", description=lrnn_fenics.__doc__)
    parser.add_argument("--version", action="version", version=lrnn_fenics.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a case file")
    add_case_arguments(run)
    run.add_argument(
        "--checkpoint",
        action="store_true",
        help="save the state in the output folder as the run goes, and resume from it",
    )
    check = commands.add_parser("check", help="read and draw a case file, without solving it")
    add_case_arguments(check, spread=False)
    gradient = commands.add_parser("gradient", help="differentiate the data's misfit by the rock")
    invert = commands.add_parser("invert", help="find the rock that fits the data")
    for command in (gradient, invert):
        add_case_arguments(command, spread=False)
        command.add_argument(
            "--observed",
            type=Path,
            required=True,
            metavar="DATA",
            help="a SEG-Y file, or a folder as `run` writes it",
        )
    invert.add_argument(
        "--iterations", type=int, metavar="N", help="over all stages together (default: 60)"
    )
    examples = commands.add_parser("examples", help="list the example cases, or copy them")
    examples.add_argument("folder", nargs="?", type=Path, help="where to copy them")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if options.command == "examples":
        try:
            _examples(options.folder)
        except OSError as error:
            print(f"error: cannot write to {options.folder} ({error.strerror})", file=sys.stderr)
            return BAD_INPUT
        return 0

    def run() -> None:
        module, function = _CASE_COMMANDS[options.command]
        command = getattr(import_module(f"lrnn_fenics.cli.{module}"), function)
        if arguments is None:  # The process is ours, and what it has imported is never garbage.
            gc.freeze()
        command(options)

    return reporting_errors(run, options)


def _examples(folder: Path | None) -> None:
    for path in sorted(EXAMPLES.glob("*.toml")):
        print(f"{path.name:22}{tomllib.loads(path.read_text(encoding='utf-8'))['title']}")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        for path in sorted(filter(Path.is_file, EXAMPLES.iterdir())):
            if not (target := folder / path.name).exists():
                target.write_bytes(path.read_bytes())
            elif target.read_bytes() != path.read_bytes():
                print(f"note: kept your own {target}", file=sys.stderr)
        print(f"copied to {folder}; try: lrnn-fenics run {folder / 'shot.toml'}")


def reporting_errors(run: Callable[[], None], options: argparse.Namespace) -> int:
    """Run, and turn warnings and errors into one line each, and into an exit status."""
    # Imports make objects by the million and no garbage, and the collector would visit them often.
    gc.set_threshold(200_000)
    # It would also visit them all several times on the way out, to free what the system will.
    atexit.register(gc.freeze)
    try:
        lrnn_fenics.require_dolfinx()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        return FAILED
    from mpi4py import MPI

    from lrnn_fenics.machine.parallel import end_all_ranks

    # Failures meet on a communicator of their own, where no pending message can be mistaken.
    world = MPI.COMM_WORLD.Dup()
    case = options.case
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said and (world.rank == 0 or options.spread == "shots"):
            said.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    notes = logging.StreamHandler(sys.stderr)
    notes.setFormatter(logging.Formatter("note: %(message)s"))
    NOTES.addHandler(notes)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            run()
    except InputError as error:
        status = BAD_INPUT
        message = f"{case}: {str(error).removeprefix(f'{case}: ')}"
    except SolveError as error:
        status = FAILED
        message = f"{case}: the solve failed: {error}"
    except MemoryError:
        status = FAILED
        message = f"{case}: out of memory; use fewer cells or a looser tolerance"
    except OSError as error:
        status = FAILED
        message = f"{case}: {error}; check the disk, and run again"
    except KeyboardInterrupt:
        status = INTERRUPTED
        message = "interrupted; earlier results are untouched"
    except Exception:
        status = FAILED
        message = f"a fault in lrnn-fenics; please report it\n{traceback.format_exc()}"
    else:
        return 0
    finally:
        NOTES.removeHandler(notes)
    return end_all_ranks(world, status, f"error: {message}")
