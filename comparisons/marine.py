"""The marine survey that the races share: its case file, its error, and its rock on other grids."""

import argparse
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

from comparisons.records import EXAMPLES, Row
from lrnn_fenics.formats.grids.layout import Hints
from lrnn_fenics.formats.grids.reader import read_grid
from lrnn_fenics.linalg.arrays import Floats

# A trace weaker than this part of its shot's strongest is measured against that.
_FAINTEST = 1e-3
_SOURCE_DEPTH = 50.0
_RECEIVER_DEPTH = 110.0


@dataclass(frozen=True, kw_only=True)
class LowPass:
    """A windowed sinc: its samples in a cell, its reach in cells, and its Kaiser window's shape."""

    samples: int = 4
    reach: int = 4
    window: float = 5.0

    def weights(self) -> Floats:
        taps = self.samples * self.reach
        sinc = np.sinc(np.arange(-taps, taps + 1) / self.samples)
        kernel = sinc * np.kaiser(2 * taps + 1, self.window)
        return kernel / kernel.sum()


_SHORT_FILTER = LowPass()


@dataclass(frozen=True)
class Survey:
    """Shots and fixed receivers under a free surface, in metres and seconds.

    Attributes:
        speeds: (x, depth), interpolated linearly. Beyond `size`, the rock goes on as at its edge.
        densities: On the same grid; by default, the rock has one density.
    """

    speeds: Floats
    spacing: float
    size: tuple[float, float]
    frequency: float
    end: float
    shots: int = 48
    channels: int = 96
    gamma: float = 0.3
    eta: float = 600.0
    densities: Floats | None = None

    @classmethod
    def of(cls, options: argparse.Namespace) -> Self:
        if options.quick:
            return cls.small()
        hints = Hints(
            2, tuple(options.shape) if options.shape else None, np.full(2, options.spacing)
        )
        speeds = read_grid(options.grid, hints).values.astype(float)
        size = options.size or [options.spacing * (count - 1) for count in speeds.shape]
        return cls(speeds, options.spacing, (size[0], size[1]), options.frequency, options.end)

    @classmethod
    def small(cls) -> Self:
        """A corner of the generated model, with its sea floor and a fault."""
        speeds = np.load(EXAMPLES / "marine_speed.npy")[40:91, :31].astype(float)
        return cls(speeds, 20.0, (1000.0, 600.0), 5.0, 1.2, shots=4, channels=8)

    def undamped(self) -> Self:
        return replace(self, gamma=0.0, eta=0.0)

    def acoustic(self) -> Self:
        """Undamped, with Gardner's density below the water."""
        densities = np.where(self.speeds > self.speeds[0, 0], 310 * self.speeds**0.25, 1030.0)
        return replace(self.undamped(), densities=densities)

    def enlarged(self, factor: float) -> Self:
        """With this many times the area, filled by reflection."""
        extra = [(0, int(np.ceil(count * (np.sqrt(factor) - 1)))) for count in self.speeds.shape]
        width, depth = (self.spacing * round(s * factor**0.5 / self.spacing) for s in self.size)
        return replace(self, speeds=np.pad(self.speeds, extra, "reflect"), size=(width, depth))

    def window(self, width: float, depth: float) -> Self:
        """The top of the model's middle, at most this large and on whole intervals of the grid."""
        columns, rows = (np.minimum([width, depth], self.size) / self.spacing + 1e-6).astype(int)
        first = int(self.size[0] / self.spacing - columns) // 2
        part = np.s_[first : first + columns + 1, : rows + 1]
        return replace(
            self,
            speeds=self.speeds[part],
            densities=None if self.densities is None else self.densities[part],
            size=(float(self.spacing * columns), float(self.spacing * rows)),
        )

    @property
    def is_damped(self) -> bool:
        """The field is then a displacement, and otherwise a pressure."""
        return self.gamma > 0 or self.eta > 0

    @property
    def wavelength(self) -> float:
        """In the slowest rock, at the wavelet's peak."""
        return float(self.speeds.min() / self.frequency)

    @property
    def delay(self) -> float:
        return 1.5 / self.frequency

    @property
    def interval(self) -> float:
        return max(1, int(40 / self.frequency)) / 1000

    @property
    def times(self) -> Floats:
        return self.interval * np.arange(int(self.end / self.interval + 1e-6) + 1)

    @property
    def sources(self) -> Floats:
        return np.linspace([230, _SOURCE_DEPTH], [self.size[0] - 170, _SOURCE_DEPTH], self.shots)

    @property
    def receivers(self) -> Floats:
        ends = [155, _RECEIVER_DEPTH], [self.size[0] - 145, _RECEIVER_DEPTH]
        return np.linspace(*ends, self.channels)

    @property
    def sampled(self) -> list[int]:
        """The shots whose errors are measured: one at the line's end, and one near its middle."""
        return [0, int(0.55 * self.shots)]

    @property
    def digest(self) -> str:
        """It keeps the saved results of one survey from those of another."""
        parts = (np.asarray(0 if v is None else v, float).tobytes() for v in vars(self).values())
        return hashlib.sha256(b"".join(parts)).hexdigest()[:8]

    def write(self, folder: Path, shots: Sequence[int] | None = None) -> Path:
        """A case file, of all shots or only of these."""
        rock = [f"gamma = {self.gamma}", f"eta = {self.eta}"]
        for name, values in (("speed", self.speeds), ("density", self.densities)):
            if values is not None:
                np.save(folder / f"{name}.npy", values)
                rock.append(f'{name} = {{ file = "{name}.npy", spacing = {self.spacing} }}')
        sources = self.sources if shots is None else self.sources[list(shots)]
        lines = [
            f'field = "{"displacement" if self.is_damped else "pressure"}"',
            f"mesh = {{ box = [[0.0, 0.0], {json.dumps(self.size)}] }}",
            f"material = [{{ {', '.join(rock)} }}]",
            'boundary = [{ on = "ymin", type = "dirichlet" },',
            '    { on = ["xmin", "xmax", "ymax"], type = "absorbing" }]',
            f"time = {{ end = {self.end} }}",
            f"source = [{{ positions = {sources.tolist()}, frequency = {self.frequency}, "
            f"delay = {self.delay} }}]",
            f"receivers = {{ positions = {self.receivers.tolist()}, interval = {self.interval} }}",
            'method = { name = "harmonic" }',
        ]
        (folder / "survey.toml").write_text("\n".join(lines), encoding="utf-8")
        return folder / "survey.toml"

    def resampling(
        self, axis: int, nodes: Floats, low_pass: LowPass = _SHORT_FILTER
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Two matrices along an axis: from our grid to fine samples, and on to evenly spaced nodes.

        The second keeps only what the nodes can carry. Finite differences are several times more
        accurate in such rock than in rock that is sampled, or averaged over their cells.
        """
        step = (nodes[1] - nodes[0]) / low_pass.samples
        taps = low_pass.samples * low_pass.reach
        fine = nodes[0] + step * np.arange(-taps, low_pass.samples * (len(nodes) - 1) + taps + 1)
        # Above the free surface lies the rock's image.
        place = (np.abs(fine) if axis else fine).clip(0, self.size[axis]) / self.spacing
        left = place.astype(int).clip(max=self.speeds.shape[axis] - 2)
        linear = _banded(left, np.column_stack([left + 1 - place, place - left]))
        linear.resize(len(fine), self.speeds.shape[axis])
        weights = np.tile(low_pass.weights(), (len(nodes), 1))
        return linear, _banded(low_pass.samples * np.arange(len(nodes)), weights)


class PointSurvey(Survey):
    """The same with point sources, over rock that does not vary along the strike."""

    @property
    def sampled(self) -> list[int]:
        """Only the shot with the longest offsets, since each is a run in 3-D for Devito."""
        return [0]

    @property
    def digest(self) -> str:
        return f"{super().digest}-spherical"

    def write(self, folder: Path, shots: Sequence[int] | None = None) -> Path:
        path = super().write(folder, shots)
        text = path.read_text(encoding="utf-8")
        path.write_text(f'spreading = "spherical"\n{text}', encoding="utf-8")
        return path


def _banded(first: np.ndarray, weights: Floats) -> sparse.csr_array:
    """Each row has its weights from its first column on."""
    rows, offsets = np.indices(weights.shape).reshape(2, -1)
    return sparse.csr_array((weights.ravel(), (rows, first[rows] + offsets)))


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--grid", type=Path, default=EXAMPLES / "marine_speed.npy", help="speeds in m/s, x first")
    add("--shape", type=int, nargs=2, help="of a raw file")
    add("--spacing", type=float, default=20.0, help="in metres")
    add("--size", type=float, nargs=2, help="the width and depth to use; by default, all")
    add("--frequency", type=float, default=6.0, help="the Ricker wavelet's peak")
    add("--end", type=float, default=2.4, help="the record's length in seconds")


def default_survey() -> Survey:
    """That of the options' defaults."""
    parser = argparse.ArgumentParser()
    add_options(parser)
    return Survey.of(parser.parse_args([], argparse.Namespace(quick=False)))


def name_of(options: argparse.Namespace) -> str:
    """What the names of results and tables end with, for a grid of the user's."""
    if options.grid.parent == EXAMPLES:
        return ""
    return "-" + "".join(c if c.isalnum() else "-" for c in options.grid.stem)


def trace_sizes(reference: Floats) -> Floats:
    """What the errors of traces (shots, times, receivers) are relative to."""
    sizes = np.linalg.norm(reference, axis=1)
    return np.maximum(sizes, _FAINTEST * sizes.max(axis=1, keepdims=True))


def trace_errors(traces: Floats, reference: Floats) -> Floats:
    return np.linalg.norm(traces - reference, axis=1) / trace_sizes(reference)


def worst_trace(traces: Floats, reference: Floats) -> float:
    return float(trace_errors(traces, reference).max())


def frontier(rows: Sequence[Row], name: str = "error") -> list[Row]:
    """From the quickest on, the rows that are more accurate than all quicker ones."""
    best: list[Row] = []
    for row in sorted(rows, key=lambda row: row["seconds"]):
        best += [row] if not best or row[name] < best[-1][name] else []
    return best


def seconds_to(rows: Sequence[Row], target: float, name: str = "error") -> tuple[float, str]:
    """The time in which a setting between or beyond those tried would just reach an error.

    A coarse ladder of settings would otherwise count against the peer.
    """
    best = frontier(rows, name)
    reached = next((i for i, row in enumerate(best) if row[name] <= target), None)
    if reached == 0:
        return best[0]["seconds"], "measured"
    if len(best) < 2:
        return np.nan, "not reached"
    used = best[-4:] if reached is None else best[reached - 1 : reached + 1]
    errors, times = np.log([[row[name], row["seconds"]] for row in used]).T
    slope = np.polyfit(errors, times, 1)[0]
    seconds = float(np.exp(times[-1] + slope * (np.log(target) - errors[-1])))
    if reached is None:
        return seconds, f"extrapolated, as error ∝ time^{1 / slope:.2f}"
    return seconds, "interpolated"
