"""Lines on standard error that show how an inversion or a migration is getting on."""

import sys
import time

# Seconds between lines that are not needed, on a terminal and in a log.
_PAUSES = {True: 2.0, False: 60.0}


class ProgressLog:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._last_line = ""
        self._start = self._last_time = time.monotonic()

    def is_due(self) -> bool:
        return self._shown and time.monotonic() - self._last_time > _PAUSES[sys.stderr.isatty()]

    def note(self, remark: str) -> None:
        if self._shown:
            print(f"note: {remark}", file=sys.stderr, flush=True)

    def __call__(self, line: str) -> None:
        if self._shown and line != self._last_line:
            self._last_time = time.monotonic()
            self._last_line = line
            print(f"[{self._last_time - self._start:4.0f} s] {line}", file=sys.stderr, flush=True)
