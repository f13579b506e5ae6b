"""The `lrnn-fenics` command."""

import argparse
import gc
import sys
import tomllib
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import lrnn_fenics
from lrnn_fenics.cli.reporting import BAD_INPUT, reporting_errors, status_of_output
from lrnn_fenics.cli.reporting import FAILED as FAILED
from lrnn_fenics.cli.streams import safe_streams
from lrnn_fenics.machine.atomic import atomic_file

EXAMPLES = Path(__file__).parents[1] / "examples"
# Each command's module and function. They need DOLFINx, so they are imported on use.
_CASE_COMMANDS = {
    "run": ("run", "run_networks"),
    "check": ("check", "check_case"),
    "gradient": ("inverse", "run_gradient"),
    "invert": ("inverse", "run_inversion"),
    "image": ("inverse", "run_migration"),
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
    check = commands.add_parser("check", help="read and draw a case file, and its recorded data")
    gradient = commands.add_parser("gradient", help="differentiate the data's misfit by the rock")
    invert = commands.add_parser("invert", help="find the rock that fits the data")
    image = commands.add_parser("image", help="migrate the data in the case's rock")
    for command in (check, gradient, invert, image):
        add_case_arguments(command, spread=False)
        command.add_argument(
            "--observed",
            type=Path,
            metavar="DATA",
            help="recorded gathers, or a folder as `run` writes it (default: survey.file)",
        )
    invert.add_argument(
        "--iterations", type=int, metavar="N", help="over all stages together (default: 60)"
    )
    image.add_argument(
        "--iterations",
        type=int,
        default=0,
        metavar="N",
        help="of least-squares migration (default: 0, for reverse-time migration)",
    )
    examples = commands.add_parser("examples", help="list the example cases, or copy them")
    examples.add_argument("folder", nargs="?", type=Path, help="where to copy them")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    with safe_streams() as output:
        options = _parser().parse_args(arguments)
        if options.command == "examples":
            try:
                _examples(options.folder)
            except OSError as error:
                cause = error.strerror
                print(f"error: cannot write to {options.folder} ({cause})", file=sys.stderr)
                return BAD_INPUT
            return status_of_output(output)

    def run() -> None:
        module, function = _CASE_COMMANDS[options.command]
        command = getattr(import_module(f"lrnn_fenics.cli.{module}"), function)
        if arguments is None:  # The process is ours, and what it has imported is never garbage.
            gc.freeze()
        command(options)

    return reporting_errors(run, options, owns_process=arguments is None)


def _examples(folder: Path | None) -> None:
    for path in sorted(EXAMPLES.glob("*.toml")):
        print(f"{path.name:22}{tomllib.loads(path.read_text(encoding='utf-8'))['title']}")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        for path in sorted(filter(Path.is_file, EXAMPLES.iterdir())):
            if not (target := folder / path.name).exists():
                with atomic_file(target) as draft:  # Half a copy would pass for the user's own.
                    draft.write_bytes(path.read_bytes())
            elif target.read_bytes() != path.read_bytes():
                print(f"note: kept your own {target}", file=sys.stderr)
        print(f"copied to {folder}; try: lrnn-fenics run {folder / 'shot.toml'}")
