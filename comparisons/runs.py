"""Running one case: in this process, in another, as a command, or in Devito."""

import json
import os
import pickle
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import ipdg_cn
import lrnn_fenics
from comparisons.records import Row
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import thread_count
from lrnn_fenics.methods.solution import Solution


def overrides(settings: Mapping[str, Any]) -> list[str]:
    return [f"{key}={json.dumps(value)}" for key, value in settings.items()]


def misfit(traces: Floats, reference: Floats) -> float:
    """The worst receiver's relative L² error."""
    errors = np.linalg.norm(traces - reference, axis=0) / np.linalg.norm(reference, axis=0)
    return float(errors.max())


def solve_case(case: Path, settings: Mapping[str, Any], reference: Floats | None = None) -> Row:
    """Errors, time and unknowns. `gib` is the peak memory of this process so far."""
    with warnings.catch_warnings(action="ignore", category=lrnn_fenics.AccuracyWarning):
        loaded = lrnn_fenics.load_case(case, overrides(settings))
        return summarise(lrnn_fenics.solve(loaded.problem, loaded.method, keep=[]), reference)


def solve_baseline(
    case: Path, settings: Mapping[str, Any], reference: Floats | None, ranks: int
) -> Row:
    """The same for the baseline, with the compilation of its forms left out of `seconds`."""
    if ranks > 1:
        row = run_command(case, settings, reference, baseline=True, ranks=ranks, threads=1)
    else:
        with warnings.catch_warnings(action="ignore", category=lrnn_fenics.AccuracyWarning):
            loaded, chosen = ipdg_cn.load_case(case, overrides(settings))
            row = summarise(ipdg_cn.solve(loaded.problem, keep=[], **chosen), reference)
    return row | {"seconds": row["seconds"] - row["parts"]["compile"]}


def summarise(solution: Solution, reference: Floats | None) -> Row:
    traces = solution.traces.values if solution.traces else None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _row(vars(solution.report), traces, reference, peak)


def mpirun(ranks: int) -> list[str]:
    """The launcher that goes with this Python's MPI; none for one rank."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpirun", path=path) or "mpirun", "-n", str(ranks)] if ranks > 1 else []


def launch(command: Sequence[Any], threads: int | None = None) -> tuple[float, int]:
    """The command's seconds by the clock, and the peak memory of its largest process in KiB."""
    variables = dict(os.environ) | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    with tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        process = subprocess.Popen(command, env=variables, stdout=messages, stderr=messages)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            messages.seek(0)
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{messages.read()}")
    return time.perf_counter() - start, usage.ru_maxrss


def in_own_process(
    function: Callable[..., Row], *arguments: Any, ranks: int = 1, threads: int | None = None
) -> Row:
    """The function's result on the first rank, and `gib`, the largest process's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        call = Path(folder, "call")
        result = Path(folder, "result")
        call.write_bytes(pickle.dumps((function, arguments)))
        command = [*mpirun(ranks), sys.executable, "-m", "comparisons.runs", call, result]
        _, peak = launch(command, threads)
        return pickle.loads(result.read_bytes()) | {"gib": peak / 2**20}


def call_devito(python: Path, job: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Run devito_peer.py, on as many threads as our methods get."""
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "job.npz"), Path(folder, "result.npz")
        np.savez(files[0], allow_pickle=False, **job)
        launch([python, "-m", "comparisons.devito_peer", *files], thread_count())
        return dict(np.load(files[1]))


def run_command(
    case: Path,
    settings: Mapping[str, Any],
    reference: Floats | None = None,
    *,
    baseline: bool = False,
    ranks: int = 1,
    threads: int | None = None,
) -> Row:
    """The same through the command line. `gib` is the peak memory of the largest process."""
    command = [sys.executable, "-m", *(["ipdg_cn"] if baseline else ["lrnn_fenics", "run"])]
    command = [*mpirun(ranks), *command]
    with tempfile.TemporaryDirectory() as out:
        command += [str(case), "--out", out, *(f"--set={text}" for text in overrides(settings))]
        _, peak = launch(command, threads)
        summary = json.loads(Path(out, "summary.json").read_text(encoding="utf-8"))
        traces = None
        if reference is not None:
            traces = np.loadtxt(Path(out, "traces.csv"), delimiter=",", skiprows=1, ndmin=2)[:, 1:]
    return _row(summary, traces, reference, peak)


def _row(report: Row, traces: Floats | None, reference: Floats | None, peak_kib: int) -> Row:
    row = dict(report.get("errors") or {})
    if reference is not None and traces is not None:
        row["misfit"] = misfit(traces, reference)
    return row | {
        "estimate": report["error_estimate"],
        "seconds": report["seconds"]["total"],
        "parts": {part: round(value, 3) for part, value in report["seconds"].items()},
        "unknowns": report["unknowns"],
        "gib": peak_kib / 2**20,
    }


def _answer(call: Path, result: Path) -> None:
    """The other end of `in_own_process`."""
    function, arguments = pickle.loads(call.read_bytes())
    row = function(*arguments)
    if MPI.COMM_WORLD.rank == 0:
        result.write_bytes(pickle.dumps(row))


if __name__ == "__main__":
    _answer(*map(Path, sys.argv[1:]))
