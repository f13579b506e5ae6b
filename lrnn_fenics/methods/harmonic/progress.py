"""One progress bar for all the stages of a run."""

import sys
import threading

from tqdm import tqdm

# Seconds between the bar's updates, when they go to a file.
_LOG_INTERVAL = 30


def cell_work(size: int) -> float:
    """About the seconds that setting up a cell with so many functions takes."""
    return 2e-4 + 1e-9 * size**3


def frequency_work(flops: float) -> float:
    return 1e-3 + flops / 1.2e10


class Progress:
    """Counts this rank's work. Stages that have not begun are allowed for by a guess."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._lock = threading.Lock()
        self._bar: tqdm | None = None

    def begin(self, stage: str, work: float, later: float = 0.0) -> None:
        if self._bar is None:
            pace = 0.1 if sys.stderr.isatty() else _LOG_INTERVAL
            self._bar = tqdm(
                bar_format="{l_bar}{bar}| {elapsed}, {remaining} left",
                total=1.0,
                delay=3,
                smoothing=0,
                disable=not self._shown,
                mininterval=pace,
                maxinterval=pace,
            )
        self._bar.total = self._bar.n + (work + later) * (1 + 1e-9) + 1e-9
        self._bar.set_description_str(stage, refresh=False)

    def advance(self, work: float) -> None:
        """Threads may call this side by side."""
        with self._lock:
            if self._bar is not None and self._shown:
                self._bar.update(min(work, self._bar.total - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.n = self._bar.total
            self._bar.close()
        self._bar = None
