"""Signals, full disks, other runs and odd terminals."""

import errno
import fcntl
import io
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from problems import LINE

import ipdg_cn.cli
from comparisons.runs import mpirun
from lrnn_fenics.cli import commands, folder, results
from lrnn_fenics.machine.atomic import atomic_file

pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")

# The command, but its first rank waits for ever in the middle of writing, with a child.
STALLING = """
import os, subprocess, sys, threading
from importlib import import_module
from lrnn_fenics.cli import reporting

def stall(*_):
    subprocess.Popen(["sleep", "100"])
    print(os.getpid(), flush=True)
    threading.Event().wait()

def start(start=reporting._start_dolfinx):
    start()
    import_module("lrnn_fenics.cli.results")._write_pictures = stall

reporting._start_dolfinx = start
sys.exit(import_module(sys.argv.pop(1)).main())
"""


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def hidden_files(out):
    return [path.name for path in out.rglob(".*")]


def traces(out):
    return np.loadtxt(out / "traces.csv", delimiter=",", skiprows=1)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def arguments(case_file, out):
    return [str(case_file(LINE)), "--out", str(out)]


@contextmanager
def stalled(*arguments, ranks=1, before=()):
    """Yield the launcher and the first rank."""
    command = [*before, *mpirun(ranks), sys.executable, "-c", STALLING, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, **pipes) as launcher:
        family = []
        try:
            line = launcher.stdout.readline()
            assert line, launcher.stderr.read()
            family = psutil.Process(launcher.pid).children(recursive=True)
            yield launcher, psutil.Process(int(line))
        finally:
            for process in (launcher, *family):
                with suppress(psutil.NoSuchProcess):
                    process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "number"),
    [
        (["lrnn_fenics.cli", "run"], signal.SIGTERM),
        (["lrnn_fenics.cli", "run"], signal.SIGXCPU),
        (["ipdg_cn.cli"], signal.SIGHUP),
    ],
)
def test_a_signal_ends_a_run_with_one_line_and_leaves_nothing(arguments, out, command, number):
    with stalled(*command, *arguments) as (run, _):
        assert hidden_files(out)
        run.send_signal(number)
        said = run.communicate(timeout=60)[1]  # A child that lived on would hold the pipes open.
    assert run.returncode == 128 + number
    assert said == f"error: interrupted by {number.name}; run the command again\n"
    assert not list(out.iterdir())


@pytest.mark.slow
def test_under_nohup_only_other_signals_end_a_run(arguments):
    with stalled("lrnn_fenics.cli", "run", *arguments, before=["nohup"]) as (run, *_):
        for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGXFSZ, signal.SIGTERM):
            run.send_signal(number)
        assert run.wait(timeout=60) == 128 + signal.SIGTERM


@pytest.mark.slow
@pytest.mark.parametrize("reached", ["both", "the waiting one"])
def test_a_signal_ends_ranks_that_wait_for_each_other(arguments, out, reached):
    with stalled("lrnn_fenics.cli", "run", *arguments, ranks=2) as (launcher, first):
        for rank in first.parent().children():
            if reached == "both" or rank != first:
                rank.terminate()
        said = launcher.communicate(timeout=60)[1]
    assert launcher.returncode == 128 + signal.SIGTERM
    assert said.count("interrupted by SIGTERM") == 1
    assert "PETSC" not in said and "Traceback" not in said
    assert not list(out.iterdir())


@pytest.mark.slow
def test_a_folder_belongs_to_one_run_until_that_is_killed(arguments, out, capsys):
    run_arguments = ["run", *arguments, "--checkpoint", "--set", "method.name=harmonic"]
    with stalled("lrnn_fenics.cli", *run_arguments) as (run, *_):
        in_use = hidden_files(out)
        assert commands.main(run_arguments) == 2
        assert ipdg_cn.cli.main(arguments) == 2
        assert capsys.readouterr().err.count("another run is using the output folder") == 2
        assert commands.main(["check", *arguments]) == 0
        assert hidden_files(out) == in_use
        run.kill()
        run.wait()
    saved = len(list(out.glob("checkpoints/*.npz")))
    (out / "checkpoints" / ".draft-of-another-host.npz").touch()
    assert commands.main(run_arguments) == 0
    diagnostics = json.loads((out / "summary.json").read_text())["diagnostics"]
    assert diagnostics["resumed_frequencies"] == saved > 0
    assert not hidden_files(out) and not (out / "checkpoints").exists()


def test_a_file_system_without_locks_does_not_stop_a_run(out, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    out.mkdir()
    (out / ".draft-of-another-host").mkdir()
    with folder.claimed(out):
        (out / "result").touch()
    assert sorted(path.name for path in out.iterdir()) == [".draft-of-another-host", "result"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "count"), [("harmonic", "resumed_frequencies"), ("causal", "resumed_at_slab")]
)
def test_a_full_disk_loses_no_solve(arguments, out, monkeypatch, capsys, method, count):
    run = ["run", *arguments, "--checkpoint", "--set", f"method.name={method}"]
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full_disk)
        assert commands.main(run) == 0
    assert capsys.readouterr().err.count("warning: cannot save the state") == 1
    unbroken = traces(out)

    with monkeypatch.context() as patch:
        patch.setattr(results, "write_summary", full_disk)
        assert commands.main(run) == 1
    assert capsys.readouterr().err.endswith(
        "free some space, and run the same command again to resume\n"
    )
    assert not hidden_files(out)

    assert commands.main(run) == 0
    assert json.loads((out / "summary.json").read_text())["diagnostics"][count] > 0
    assert np.array_equal(traces(out), unbroken)
    assert not (out / "checkpoints").exists()


def test_results_reach_the_disk_before_they_get_their_names(out, monkeypatch):
    synced = []
    monkeypatch.setattr(folder, "sync", lambda path: synced.append((path, (out / "a").exists())))
    with folder.staged(out, MPI.COMM_SELF) as stage:
        (stage / "a").touch()
    assert (stage / "a", False) in synced and (out, True) in synced


def test_the_next_writer_removes_a_killed_ones_draft(tmp_path):
    script = """if True:
        import os, pathlib, sys
        from lrnn_fenics.machine.atomic import atomic_file
        with atomic_file(pathlib.Path(sys.argv[1])) as draft:
            draft.touch()
            os._exit(0)
    """
    subprocess.run([sys.executable, "-c", script, tmp_path / "a"], check=True)
    assert hidden_files(tmp_path)
    with atomic_file(tmp_path / "a") as outer:
        outer.touch()
        with atomic_file(tmp_path / "b") as inner:
            inner.touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "check"])
def test_any_title_and_path_can_be_shown(case_file, tmp_path, monkeypatch, capsys, command):
    path = case_file('title = "γ 地震 \\u001b[2J \\u0000"\n' + LINE)
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert commands.main([command, str(path), "--out", str(tmp_path / "é")]) == 0
    shown = terminal.buffer.getvalue()
    assert shown.startswith(rb"\u03b3 \u5730\u9707 \x1b[2J \x00") and rb"\xe9" in shown
    assert capsys.readouterr().err.count("font") == 1


@pytest.mark.slow
def test_a_path_that_the_locale_cannot_decode_is_written_to(case_file, tmp_path):
    out = tmp_path / "é"
    command = [sys.executable, "-m", "lrnn_fenics", "run", case_file(LINE), "--out", out]
    variables = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(command, env=variables, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert (out / "summary.json").exists()


@pytest.mark.slow
def test_a_closed_pipe_costs_only_the_lines(arguments, out):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "lrnn_fenics", "run", *arguments]
    with open(writer, "wb") as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE)
    assert done.returncode == 128 + signal.SIGPIPE
    assert done.stderr.startswith(b"error: cannot print") and done.stderr.count(b"\n") == 1
    assert (out / "summary.json").exists()
