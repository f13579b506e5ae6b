"""The output folder of a run."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.load import Case
from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.solution import Solution, Traces
from lrnn_fenics.output.paraview import write_series
from lrnn_fenics.output.segy import check_segy, write_segy
from lrnn_fenics.output.slices import Slice, take_slice
from lrnn_fenics.output.storage import save_solution
from lrnn_fenics.output.versions import versions

FORMAT = 1
_OVERVIEW_FRAMES, _SNAPSHOT_FRAMES = 4, 6


def _frames(case: Case) -> dict[str, Floats]:
    """The times at which each output shows the field."""
    outputs, end = case.outputs, case.problem.end
    frames = {"overview": np.linspace(0, end, _OVERVIEW_FRAMES + 1)[1:]}
    if outputs.snapshots:
        frames["snapshots"] = np.linspace(0, end, _SNAPSHOT_FRAMES + 1)[1:]
    series = np.linspace(0, end, outputs.frames)
    return frames | {name: series for name in ("animation", "paraview") if getattr(outputs, name)}


def snapshot_times(case: Case) -> Floats:
    return np.unique(np.concatenate(list(_frames(case).values())))


def check_outputs(case: Case, folder: Path) -> None:
    """Refuse, before the solve, what could not be written after it."""
    receivers = case.problem.receivers
    for name in ("segy", "gather"):
        if getattr(case.outputs, name) and receivers is None:
            raise InputError(
                f"output.{name} = true needs [receivers]; add some, or set it to false"
            )
    if case.outputs.segy and receivers is not None:
        for number, sources in case.shots.items():
            positions = np.vstack([receivers.positions, *(source.position for source in sources)])
            check_segy(
                receivers.interval, receivers.sample_count(case.problem.end), positions, number
            )
    existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the output folder {folder} ({error.strerror}); give another with "
            "--out"
        ) from error


def write_results(case: Case, solution: Solution, folder: Path) -> None:
    """Write the files of a case's one shot. Earlier ones stay until all are ready. Collective."""
    comm, frames = solution.mesh.comm, _frames(case)
    with _staged(folder, comm) as stage:
        if case.outputs.paraview:
            write_series(solution, frames.pop("paraview"), stage / "paraview")
        if case.outputs.solution:
            save_solution(solution, stage / "solution.h5")
        slices = {name: take_slice(case, solution, times) for name, times in frames.items()}
        with collective(comm):
            if comm.rank == 0:
                _write_traces(solution.traces, stage / "traces.csv")
                _write_pictures(case, solution.traces, slices, stage)
                if case.outputs.segy and solution.traces is not None:
                    ((number, sources),) = case.shots.items()
                    position = sources[0].position if sources else None
                    write_segy(solution.traces, stage / "gather.segy", position, shot=number or 0)
                _write_summary(case, solution, stage)


@contextmanager
def _staged(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    name = None
    with collective(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            name = tempfile.mkdtemp(prefix=".draft-", dir=folder)
    stage = Path(comm.bcast(name))
    try:
        yield stage
        with collective(comm):
            # The summary goes last: it says which files belong to the run.
            drafts = sorted(stage.iterdir(), key=lambda p: p.name == "summary.json") if name else []
            for draft in drafts:
                if draft.is_dir() and (folder / draft.name).exists():
                    (folder / draft.name).replace(stage / f"old-{draft.name}")
                draft.replace(folder / draft.name)
    finally:
        if name:
            shutil.rmtree(stage, ignore_errors=True)


def _write_traces(traces: Traces | None, path: Path) -> None:
    table = np.zeros((0, 1)) if traces is None else np.column_stack([traces.times, traces.values])
    header = ",".join(["t", *(f"r{index}" for index in range(table.shape[1] - 1))])
    np.savetxt(path, table, fmt="%.12e", delimiter=",", header=header, comments="")


def _write_pictures(
    case: Case, traces: Traces | None, slices: dict[str, Slice], stage: Path
) -> None:
    from lrnn_fenics.output import (
        plots,  # Matplotlib is slow to import, and only one rank needs it.
    )

    plots.overview(case.title, slices["overview"], traces).savefig(stage / "overview.png")
    if "snapshots" in slices:
        plots.snapshots(case.title, slices["snapshots"]).savefig(stage / "snapshots.png")
    if "animation" in slices:
        plots.save_animation(case.title, slices["animation"], stage / "animation.gif")
    if case.outputs.gather and traces is not None:
        plots.gather(case.title, traces).savefig(stage / "gather.png")


def _write_summary(case: Case, solution: Solution, stage: Path) -> None:
    report, ((number, sources),) = solution.report, case.shots.items()
    summary = {
        "format": FORMAT,
        "title": case.title,
        "shot": number,
        "sources": [source.position.tolist() for source in sources],
        "receivers": [] if solution.traces is None else solution.traces.positions.tolist(),
        "settings": {
            "mesh": case.mesh_settings,
            "time": {"end": solution.end},
            "method": report.settings,
            "ranks": solution.mesh.comm.size,
        },
        "versions": versions(),
        "unknowns": report.unknowns,
        "seconds": report.seconds,
        **({"errors": report.errors} if report.errors else {}),
        "error_estimate": report.error_estimate,
        "diagnostics": report.diagnostics,
        "files": sorted(path.name for path in stage.iterdir()),
    }
    text = json.dumps(summary, indent=2, default=lambda scalar: scalar.item())
    (stage / "summary.json").write_text(text + "\n", encoding="utf-8")
