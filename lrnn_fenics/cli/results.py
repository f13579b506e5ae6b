"""The files that a run writes."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case import outputs
from lrnn_fenics.case.load import Case
from lrnn_fenics.cli.folder import staged
from lrnn_fenics.cli.summary import Record, shot_summary, survey_summary, write_summary
from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import side_by_side
from lrnn_fenics.methods.solution import Solution, Traces
from lrnn_fenics.output.paraview import write_series
from lrnn_fenics.output.segy import check_segy, write_segy
from lrnn_fenics.output.slices import Raster, Slice
from lrnn_fenics.output.survey import a_few
from lrnn_fenics.output.tables import write_traces


def _frames(case: Case) -> dict[str, Floats]:
    problem = case.problem
    return outputs.frames(case.outputs, problem.end, problem.dim, case.method, case.from_points)


def kept_times(case: Case) -> Floats | None:
    return outputs.kept_times(case.outputs, _frames(case))


def check_outputs(case: Case) -> None:
    """Refuse, before the solve, what could not be written after it."""
    receivers = case.problem.receivers
    shots = list(case.shots.values())
    if receivers is None:
        for name in ("segy", "gather"):
            if getattr(case.outputs, name):
                raise InputError(
                    f"output.{name} = true needs [receivers]; add some, or set it to false"
                )
        if case.from_points and not case.outputs.shows_field:
            raise InputError("this survey would record nothing; add [receivers]")
    elif case.outputs.segy:
        sources = (source.position for shot in shots for source in shot)
        positions = np.vstack([receivers.laid_out(shots)[0].positions, *sources])
        last = max(number or 0 for number in case.shots)
        samples = receivers.sample_count(case.problem.end)
        check_segy(receivers.interval, samples, positions, last, _ground(case, list(case.shots)))


def _ground(case: Case, numbers: Sequence[int | None]) -> list[float]:
    return [case.ground[number] if case.ground else 0.0 for number in numbers]


def write_results(
    case: Case, solutions: Mapping[int | None, Solution], folder: Path, world: MPI.Comm
) -> list[Record]:
    """Write the folder, and return all shots' records on the first rank. Collective.

    Args:
        solutions: By shot number; this rank's share, if the ranks of `world` share out the shots.
    """
    comm = case.problem.mesh.comm
    with staged(folder, world) as stage:
        records = [Record(number, each.traces, each.report) for number, each in solutions.items()]
        is_shared_out = comm.size < world.size
        # A rank with shots of its own must tell the others if it fails.
        with collective(world) if is_shared_out else nullcontext():
            with collective(comm):
                if comm.rank == 0:
                    side_by_side(lambda record: _write_table(record, stage), records)
            for record in records:
                _write_shot(case, solutions[record.number], record, _shot_folder(record, stage))
        if is_shared_out:
            records = [record for share in world.gather(records) or () for record in share]
            records.sort(key=lambda record: record.number or 0)
        if None not in case.shots:
            shots = list(case.shots.values())
            raster = Raster(case.problem, shots, case.corners, case.upward) if records else None
            with collective(world):
                if world.rank == 0 and raster:
                    _write_survey(case, records, raster.model, stage)
    return records


def _shot_folder(record: Record, stage: Path) -> Path:
    return stage if record.number is None else stage / f"shot-{record.number}"


def _write_table(record: Record, stage: Path) -> None:
    """It runs on any thread, so it must not call MPI."""
    folder = _shot_folder(record, stage)
    folder.mkdir(exist_ok=True)
    write_traces(record.traces, folder / "traces.csv")


def _write_shot(case: Case, solution: Solution, record: Record, folder: Path) -> None:
    comm = solution.mesh.comm
    frames = _frames(case)
    sources = case.shots[record.number]
    if case.outputs.paraview:
        write_series(
            solution, frames.pop("paraview"), folder / "paraview", case.problem.coefficients
        )
    if case.outputs.solution:
        from lrnn_fenics.output.storage import save_solution  # h5py is slow to import.

        save_solution(solution, folder / "solution.h5")
    slices = {}
    if frames:
        raster = Raster(case.problem, [sources], case.corners, case.upward)
        slices = {name: raster.with_field(solution, times) for name, times in frames.items()}
    with collective(comm):
        if comm.rank == 0:
            _write_pictures(case, record.traces, slices, folder)
            if not case.from_points:
                if case.outputs.segy and record.traces is not None:
                    write_segy(
                        record.traces,
                        folder / "gather.segy",
                        source=sources[0].position if sources else None,
                        shot=record.number,
                        upward=case.upward,
                        ground=_ground(case, [record.number]),
                    )
                write_summary(shot_summary(case, record), folder)


def _write_pictures(
    case: Case, traces: Traces | None, slices: dict[str, Slice], folder: Path
) -> None:
    if not slices and not case.outputs.gather:
        return
    from lrnn_fenics.output import plots  # Matplotlib is slow to import, and one rank needs it.

    if "overview" in slices:
        plots.overview(case.title, slices["overview"], traces).savefig(folder / "overview.png")
    if "snapshots" in slices:
        plots.snapshots(case.title, slices["snapshots"]).savefig(folder / "snapshots.png")
    if "animation" in slices:
        plots.save_animation(case.title, slices["animation"], folder / "animation.gif")
    if case.outputs.gather and traces is not None:
        plots.gather(case.title, traces).savefig(folder / "gather.png")


def _write_survey(case: Case, records: Sequence[Record], view: Slice, folder: Path) -> None:
    from lrnn_fenics.output import plots

    numbers = [r.number or 0 for r in records]
    traces = [r.traces for r in records]
    if case.outputs.segy:
        write_segy(
            [t for t in traces if t],
            folder / "survey.segy",
            source=[case.shots[number][0].position for number in numbers],
            shot=numbers,
            upward=case.upward,
            ground=_ground(case, numbers),
        )
    figure = plots.survey(case.title, view, a_few(numbers, traces))
    figure.savefig(folder / "overview.png", pil_kwargs={"compress_level": 1})
    write_summary(survey_summary(case, records), folder)
