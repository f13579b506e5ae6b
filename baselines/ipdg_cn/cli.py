"""The `ipdg-cn` command."""

import argparse
from collections.abc import Sequence

import ipdg_cn
from lrnn_fenics.cli.commands import add_case_arguments
from lrnn_fenics.cli.reporting import reporting_errors
from lrnn_fenics.cli.streams import safe_streams


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="ipdg-cn", description=ipdg_cn.__doc__)
    add_case_arguments(parser)
    with safe_streams():
        options = parser.parse_args(arguments)

    def run() -> None:
        from ipdg_cn.options import PREFIX, unprefixed_solver_options
        from lrnn_fenics.cli.run import communicator, run_case

        case, settings = ipdg_cn.load_case(options.case, options.set, comm=communicator(options))
        case.remarks.extend(
            f"-{name} in PETSC_OPTIONS is ignored; the baseline's options begin with -{PREFIX}"
            for name in unprefixed_solver_options()
        )
        run_case(
            case,
            lambda shots, keep: ipdg_cn.solve_shots(
                case.problem, shots, keep=keep, progress=True, **settings
            ),
            options,
        )

    return reporting_errors(run, options, owns_process=arguments is None)
