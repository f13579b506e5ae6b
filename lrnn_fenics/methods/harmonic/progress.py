"""One progress bar for all the stages of an attempt."""

import threading
from collections.abc import Mapping

from tqdm import tqdm

from lrnn_fenics.machine.progress import progress_bar


class Progress:
    """Counts this rank's work. Without any stages, it shows nothing.

    Args:
        stages: The seconds that each is expected to take, in order.
    """

    def __init__(self, stages: Mapping[str, float] | None = None) -> None:
        self._stages = stages or {}
        self._lock = threading.Lock()
        self._bar: tqdm | None = None
        self._step = 0.0
        self._stop = 0.0
        if self._stages:
            self._bar = progress_bar(
                bar_format="{l_bar}{bar}| {elapsed}, {remaining} left",
                total=sum(self._stages.values()) * (1 + 1e-9),
                smoothing=0,
            )

    def begin(self, stage: str, steps: int) -> None:
        """A stage that will call `advance` about so many times."""
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)
            self._bar.update(self._stop - self._bar.n)
            self._step = self._stages[stage] / max(steps, 1)
            self._stop += self._stages[stage]

    def advance(self, steps: int = 1) -> None:
        """Threads may call this side by side."""
        with self._lock:
            if self._bar is not None:
                self._bar.update(min(steps * self._step, self._stop - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.n = self._bar.total
            self._bar.close()
