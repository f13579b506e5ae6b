"""Random shots over rough grids, against spectral elements. `trust --grids` sweeps them."""

from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import ndimage

import lrnn_fenics as lrnn
from comparisons import spectral_elements
from lrnn_fenics.linalg.arrays import Floats

KINDS = ("noise", "smooth", "beds", "bodies")
_SHARE_OF_VARIANTS = 0.3
_ROCK_KEYS = ("speed", "gamma", "eta", "density")


@dataclass(frozen=True)
class GriddedShot:
    """A Ricker source in a box of walls. `rock` has ξ, γ, η and ρ at the grid's nodes."""

    kind: str
    rock: list[Floats]
    spacing: float
    field: str
    fixed: list[tuple[bool, bool]]
    source: Floats
    frequency: float
    receivers: Floats
    times: Floats
    tolerance: float

    def describe(self) -> str:
        wavelength = np.median(self.rock[0]) / self.frequency / self.spacing
        shape = " × ".join(map(str, self.rock[0].shape))
        words = [
            f"{shape} grid of {self.kind}",
            f"speeds {self.rock[0].max() / self.rock[0].min():.1f} times apart",
            f"{wavelength:.0f} intervals a wavelength",
            self.field if np.ptp(self.rock[3]) else f"{self.field} with one density",
        ]
        return "; ".join(words)

    def reference(self, degree: int = 5) -> Floats:
        def ricker(time: float) -> float:
            phase = (np.pi * (self.frequency * time - 1.5)) ** 2
            return float((1 - 2 * phase) * np.exp(-phase))

        return spectral_elements.traces(
            rock=self.rock,
            spacing=self.spacing,
            field=self.field,
            fixed=self.fixed,
            source=(self.source, ricker),
            receivers=self.receivers,
            times=self.times,
            degree=degree,
        )

    def solve(self, folder: Path) -> lrnn.Solution:
        """From a case file, which goes into `folder`."""
        size = self.spacing * (np.array(self.rock[0].shape) - 1)
        lines = [f'field = "{self.field}"', f"time.end = {self.times[-1]}"]
        lines += [f"mesh.box = {[[0.0] * len(size), size.tolist()]}"]
        lines += [f"method.tolerance = {self.tolerance}"]
        lines += [f"receivers.positions = {self.receivers.tolist()}"]
        lines += [f"receivers.interval = {self.times[1]}", "[[source]]"]
        lines += [f"position = {self.source.tolist()}", f"frequency = {self.frequency}"]
        for axis, ends in zip("xy", self.fixed, strict=False):
            for end, is_fixed in zip(("min", "max"), ends, strict=True):
                kind = "dirichlet" if is_fixed else "neumann"
                lines += ["[[boundary]]", f'on = "{axis}{end}"', f'type = "{kind}"']
        lines.append("[[material]]")
        for key, values in zip(_ROCK_KEYS, self.rock, strict=True):
            np.save(folder / f"{key}.npy", values)
            lines.append(f'{key} = {{ file = "{key}.npy", spacing = {self.spacing} }}')
        (folder / "case.toml").write_text("\n".join(lines), encoding="utf-8")
        case = lrnn.load_case(folder / "case.toml", comm=MPI.COMM_SELF)
        return lrnn.solve(case.problem, case.method, keep=[])


def draw(seed: int) -> GriddedShot:
    rng = np.random.default_rng(seed)
    kind = KINDS[rng.integers(len(KINDS))]
    is_line = rng.random() < 0.2
    spans = [(150, 500)] if is_line else [(36, 56), (22, 34)]
    shape = tuple(int(rng.integers(*span)) for span in spans)
    spacing, speed = [(20.0, 2500.0), (0.0125, 2.0), (1e-3, 3000.0)][rng.integers(3)]
    frequency = speed / spacing / rng.uniform(14, 34)
    omega = 2 * np.pi * frequency
    strength = rng.uniform(0.05, 0.2)
    speeds = speed * np.exp(strength * _pattern(rng, kind, shape))
    density = 2000 * np.exp(strength * rng.random() * _pattern(rng, kind, shape))
    gamma = np.full(shape, omega * rng.uniform(0.005, 0.05))
    eta = speed**2 / omega / rng.uniform(100, 1000) * np.exp(_pattern(rng, kind, shape) / 3)
    size = spacing * (np.array(shape) - 1)
    source, *others = rng.uniform(1.5 * spacing, size - 1.5 * spacing, (60, len(shape)))
    receivers = [point for point in others if np.linalg.norm(point - source) > 4 * spacing]
    end = 2.5 / frequency + size.max() / speed * rng.uniform(0.8, 1.3)
    shot = GriddedShot(
        kind=kind,
        rock=[speeds, gamma, eta, density],
        spacing=spacing,
        field=("displacement", "pressure")[rng.integers(2)],
        fixed=[(low, high) for low, high in (rng.random((len(shape), 2)) < 0.5).tolist()],
        source=source,
        frequency=frequency,
        receivers=np.array(receivers[:6]),
        times=np.linspace(0, end, int(12 * end * frequency)),
        tolerance=(1e-2, 3e-3, 1e-3)[rng.integers(3)],
    )
    if rng.random() < _SHARE_OF_VARIANTS:
        shot = _with_high_contrast(shot, rng.uniform(3, 5))
    if rng.random() < _SHARE_OF_VARIANTS:
        shot = _acoustic(shot)
    return shot


def _with_high_contrast(shot: GriddedShot, ratio: float) -> GriddedShot:
    """The slowest rock stays, and the fastest becomes `ratio` times as fast, as salt is."""
    speeds, *others = shot.rock
    logs = np.log(speeds / speeds.min())
    return replace(shot, rock=[speeds.min() * ratio ** (logs / logs.max()), *others])


def _acoustic(shot: GriddedShot) -> GriddedShot:
    """Undamped pressure, with one density."""
    speeds = shot.rock[0]
    lossless = np.zeros_like(speeds)
    return replace(shot, rock=[speeds, lossless, lossless, np.ones_like(speeds)], field="pressure")


def _pattern(rng: np.random.Generator, kind: str, shape: tuple[int, ...]) -> Floats:
    """Values that vary by about 1; by several times that at the edge of a body."""
    if kind == "beds":
        nodes = np.indices(shape)
        depths = nodes[-1] + rng.uniform(-0.4, 0.4) * nodes[0] * (len(shape) - 1) + shape[0]
        values = rng.normal(size=3 * sum(shape))[(depths / rng.uniform(1.5, 6)).astype(int)]
    else:
        values = ndimage.gaussian_filter(rng.normal(size=shape), 0.3 if kind == "noise" else 4)
    values = (values - values.mean()) / values.std()
    return 4.0 * (values > 0.6) if kind == "bodies" else values
