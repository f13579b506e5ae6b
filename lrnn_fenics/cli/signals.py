"""Ending a command on a signal: at once, with one line, and with no draft or process left.

Python runs a handler only when the main thread is between two statements, which a rank that waits
for a stopped one never is again. So a thread of its own hears the signal, and ends the process.
"""

import os
import signal
import threading
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import psutil

from lrnn_fenics.cli.streams import silence
from lrnn_fenics.machine.atomic import UNINTERRUPTED, remove_temporaries

if TYPE_CHECKING:
    from mpi4py import MPI

# From `kill`, a closed terminal, and the limits and warnings of batch systems.
_STOPPING = (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGXCPU, signal.SIGUSR2)
# Ignored, they become errors of the write that caused them, which a run may survive.
_IGNORED = (signal.SIGPIPE, signal.SIGXFSZ)
_DISMISSAL = 0


class SignalWatch:
    """Within its block, signal n ends the process with the status 128 + n.

    Args:
        remedy: The end of the line that it prints.
        owns_process: If not, Ctrl-C stays an exception, which the calling program outlives.
    """

    def __init__(self, remedy: str, owns_process: bool) -> None:
        self._remedy = remedy
        self._stopping = [*_STOPPING, signal.SIGINT] if owns_process else [*_STOPPING]
        self._world: MPI.Comm | None = None
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is not threading.main_thread():
            return self  # Only that one may handle signals.
        self._earlier = {n: signal.getsignal(n) for n in (*self._stopping, *_IGNORED)}
        self._others_children = set(psutil.Process().children(recursive=True))
        self._reader, self._writer = os.pipe()
        os.set_blocking(self._writer, False)
        self._earlier_wakeup = signal.set_wakeup_fd(self._writer)
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()
        self._take_signals()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._earlier:
            return
        os.write(self._writer, bytes([_DISMISSAL]))
        self._thread.join()  # After a signal it never returns, so no other error is reported.
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        signal.set_wakeup_fd(self._earlier_wakeup)
        os.close(self._reader)
        os.close(self._writer)

    def cover(self, world: "MPI.Comm") -> None:
        """End these ranks together, and take back the signals that MPI took. Collective."""
        self._world = world.Dup() if world.size > 1 else None
        self._take_signals()

    def _take_signals(self) -> None:
        for number, earlier in self._earlier.items():
            is_ignored = number in _IGNORED or earlier == signal.SIG_IGN  # As under nohup.
            signal.signal(number, signal.SIG_IGN if is_ignored else lambda *_: None)

    def _listen(self) -> None:
        while (number := os.read(self._reader, 1)[0]) != _DISMISSAL:
            if number in self._stopping:
                try:
                    self._stop(signal.Signals(number))
                finally:
                    os._exit(128 + number)

    def _stop(self, number: signal.Signals) -> None:
        UNINTERRUPTED.acquire()
        world = self._world
        if world is None or world.rank == 0:
            self._clear_up()
            # Open MPI sends SIGTERM when another rank aborts. One probe may not see its word.
            if world is None or not any(world.Iprobe() for _ in range(100)):
                self._say(number)
        if world is None:
            return
        from mpi4py import MPI

        from lrnn_fenics.machine.parallel import all_arrive

        # The first rank may be moving the drafts into place, so the others leave them until then.
        together = all_arrive(world)
        self._clear_up()
        if together:
            all_arrive(world)
        elif world.rank > 0:
            world.Isend(b"", dest=0).Test()  # That the line has been printed.
            self._say(number)
        time.sleep(0.2)  # Let the launcher pass the line on.
        if together and MPI.get_vendor()[0] == "Open MPI":
            return  # Its launcher passes on the status of an exit, and reports an abort at length.
        silence(2)  # MPICH would report a crash.
        world.Abort(128 + number)

    def _clear_up(self) -> None:
        remove_temporaries()
        # The baseline's compiler, say.
        for child in set(psutil.Process().children(recursive=True)) - self._others_children:
            with suppress(psutil.Error):
                child.terminate()

    def _say(self, number: signal.Signals) -> None:
        # Past `sys.stderr`, which the main thread may be using. A bar has left its line open.
        start = "\n" if os.isatty(2) else ""
        with suppress(OSError):
            os.write(2, f"{start}error: interrupted by {number.name}; {self._remedy}\n".encode())
