"""Random scenarios, each fixed by its seed. They are small, so that hundreds take minutes."""

from dataclasses import replace

import numpy as np

from comparisons.exact import Rock
from comparisons.trust_scenario import Bump, Drive, Scenario, Signal, Source
from lrnn_fenics.linalg.arrays import Floats

PUBLISHED = ("dg", "c0", "c1")
METHODS = {None: 62, "causal": 14, "harmonic": 13, "ipdg-cn": 8} | dict.fromkeys(PUBLISHED, 1)
# Typical speeds and frequencies: unitless; in km, m and ft; in a laboratory; in mm and µs.
_UNITS = ((1, 1), (2, 10), (2500, 30), (8000, 20), (3000, 2e5), (3, 1))
_DATA = {"source": 10, "sources": 2, "forcing": 2, "initial": 3, "boundary": 2}
# Of the problems in one and two dimensions: those with a narrow feature, or with a fine mesh.
_SHARE_OF_A_VARIANT = 0.1


def draw(seed: int, method: str | None = None) -> Scenario:
    """`method` replaces the one that the seed would choose."""
    drawn = _Draw(seed, method)
    variant = np.random.default_rng([seed, 1]).random() if drawn.has_variants else 1.0
    if variant < _SHARE_OF_A_VARIANT:
        return drawn.narrow_scenario()
    return drawn.scenario(on_a_fine_mesh=variant < 2 * _SHARE_OF_A_VARIANT)


def draw_with_layers(seed: int) -> Scenario:
    """One for a method that steps in time, with damping layers of a thickness that a user chose."""
    rng = np.random.default_rng(seed)
    while True:
        scenario = draw(int(rng.integers(2**32)), "ipdg-cn" if seed % 4 == 0 else "causal")
        if scenario.dim < 3 and "absorbing" in np.ravel(scenario.sides):
            layer = float(scenario.size.min() * rng.uniform(0.3, 1.5))
            return replace(scenario, cell_size=None, layer=layer)


class _Draw:
    """Lengths are drawn in wavelengths, and times in periods."""

    def __init__(self, seed: int, method: str | None) -> None:
        self._rng = np.random.default_rng(seed)
        drawn = self._pick(METHODS)
        self._method = method or drawn
        self._is_published = self._method in PUBLISHED
        self._is_baseline = self._method == "ipdg-cn"
        dims = {1: 80, 2: 20} if self._is_baseline else {1: 48, 2: 48, 3: 4}
        self._dim = 1 if self._is_published else self._pick(dims)
        speed, frequency = _UNITS[self._rng.integers(len(_UNITS))]
        self._speed = speed * self._between(0.7, 1.4)
        self._period = self._between(0.7, 1.4) / frequency
        self._wavelength = self._speed * self._period
        self._is_small = (
            self._dim == 3 or self._is_published or (self._is_baseline and self._dim > 1)
        )
        self.has_variants = not (self._is_small or self._is_baseline)

    def _pick[T](self, odds: dict[T, int]) -> T:
        shares = np.array(list(odds.values())) / sum(odds.values())
        return list(odds)[self._rng.choice(len(odds), p=shares)]

    def _between(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(low * (high / low) ** self._rng.random())

    def _chance(self, probability: float) -> bool:
        return bool(self._rng.random() < probability)

    def narrow_scenario(self) -> Scenario:
        """A narrow bump in a wide plane, on a broad one or alone, and receivers near it."""
        self._dim = 2
        wavelength = self._wavelength
        role = self._pick({"u": 2, "velocity": 1, "forcing": 2})
        size = wavelength * np.array([self._between(3.5, 6), self._between(3.5, 5)])
        if role == "forcing":
            width = wavelength / self._between(30, 300)
            signal = Signal(1 / self._period, 1.6 * self._period)
            offsets = wavelength * self._rng.uniform(0.2, 1.2, 4)
            start = signal.delay + self._period
        else:
            width = wavelength / self._between(20, 100)
            signal = None
            offsets = width * self._rng.uniform(2, 7, 4)
            start = 3 * width / self._speed
        centre = size / 2 + wavelength * self._rng.uniform(-0.5, 0.5, 2)
        data: list[Source | Bump | Drive] = [Bump(role, centre, width, 1.0, signal)]
        if role != "forcing" and self._chance(0.7):
            data.append(Bump(role, size / 2, size.min() / 9.5, self._between(0.1, 3)))
        angles = self._rng.uniform(0, 2 * np.pi, 4)
        end = start + offsets.max() / self._speed
        rocks, field = self._rocks(1)
        return Scenario(
            size=size,
            sides=self._sides("initial"),
            rocks=rocks,
            interfaces=[],
            data=data,
            receivers=centre + (offsets * np.array([np.cos(angles), np.sin(angles)])).T,
            end=end,
            interval=end / 150,
            field=field,
            tolerance=self._pick({1e-2: 1, 3e-3: 1, 1e-3: 2}),
            method=self._method,
            kind="narrow forcing" if signal else "narrow initial",
        )

    def scenario(self, on_a_fine_mesh: bool) -> Scenario:
        dim = self._dim
        wavelength = self._wavelength
        from_rest = {kind: odds for kind, odds in _DATA.items() if kind != "initial"}
        kind = self._pick(from_rest if self._method == "harmonic" else _DATA)
        if self._is_baseline and dim > 1:  # Other data take it too long there.
            kind = "source"
        has_bumps = kind in ("forcing", "initial")
        spans: list[tuple[float, float]] = [(3, 14)] if dim == 1 else [(2, 5.5), (1.6, 3)]
        if self._is_small:
            spans = [(1.5, 2.2)] * dim
        size = wavelength * np.array([self._between(*span) for span in spans])
        count = 1 if has_bumps else self._pick({1: 5, 2: 3, 3: 2})
        interfaces = self._interfaces(size[-1], count - 1)
        data, start = self._data(kind, size, interfaces)
        receivers = np.array([self._place(size, interfaces, data) for _ in range(4)])
        rocks, field = self._rocks(count)
        # From the time at which the farthest receiver hears the start, to several times that.
        origin = getattr(data[0], "position", getattr(data[0], "centre", None))
        offsets = receivers[:, -1:] if origin is None else receivers - origin
        journey = np.linalg.norm(offsets, axis=1).max() / self._speed + 1.2 * self._period
        end = start + journey * self._between(1, 5 if dim == 1 and not self._is_small else 1.4)
        highest = max(d.signal.highest if d.signal else self._speed / d.width for d in data)  # type: ignore[union-attr]
        samples = int(np.ceil(end * highest * self._between(2.5, 6)))
        scenario = Scenario(
            size,
            self._sides(kind),
            rocks,
            interfaces,
            data,
            receivers,
            end,
            end / samples,
            field,
            kappa=self._between(1, 20) / wavelength,
            tolerance=self._tolerance(),
            method=self._method,
            kind=kind,
        )
        has_own_mesh = not (self._is_baseline or self._is_published) and self._chance(0.2)
        if not (has_own_mesh or on_a_fine_mesh):
            return scenario
        # The manual's advice: about a wavelength, and less where the data are finer.
        finest = min(
            [wavelength * min(r[0] for r in rocks) / self._speed, 5 * self._speed / highest]
        )
        cell_size = finest * self._between(0.5, 1)
        if on_a_fine_mesh:
            cells = self._between(100, 3000) if dim == 1 else self._between(25, 60)
            cell_size = min(cell_size / 2, size.prod() ** (1 / dim) / cells)
            scenario = replace(scenario, kind=f"{kind} on a fine mesh")
        return replace(scenario, cell_size=cell_size, simplices=dim == 2 and self._chance(0.5))

    def _tolerance(self) -> float:
        if self._is_baseline and self._dim > 1:
            return 1e-2
        if self._is_small:
            return self._pick({1e-2: 2, 3e-3: 1})
        if self._dim == 1 and not self._is_baseline:
            return self._pick({1e-2: 1, 1e-3: 3, 1e-4: 2, 1e-5: 1})
        return self._pick({1e-2: 3, 3e-3: 2, 1e-3: 4, 2e-4: int(not self._is_baseline)})

    def _sides(self, kind: str) -> list[tuple[str, str]]:
        walls = {"dirichlet": 1, "neumann": 1}
        odds = self._pick({"open": 4, "surface": 3, "closed": 2, "mixed": 2})
        choices = {"closed": walls, "mixed": walls | {"absorbing": 2}}.get(odds, {"absorbing": 1})
        sides = [(self._pick(choices), self._pick(choices)) for _ in range(self._dim)]
        if kind == "boundary":
            sides[:-1] = [("neumann", "neumann")] * (self._dim - 1)
        if odds == "surface" or kind == "boundary":
            elastic = {"robin": int(kind not in ("forcing", "initial"))}
            sides[-1] = (self._pick({"dirichlet": 4, "neumann": 2} | elastic), sides[-1][1])
        return sides

    def _interfaces(self, depth: float, count: int) -> list[float]:
        """A second interface makes a bed, which may be thin."""
        first = depth * self._rng.uniform(0.35, 0.65)
        thickness = min(self._wavelength * self._between(0.05, 1.5), 0.2 * depth)
        return [first, first + thickness][:count]

    def _rocks(self, count: int) -> tuple[list[Rock], str]:
        omega = 2 * np.pi / self._period
        rocks = []
        damping = self._pick({"none": 3, "gamma": 2, "eta": 2, "both": 3, "wet": 2})
        has_weight = not self._is_published and self._chance(0.6)
        for index in range(count):
            speed = self._speed * (self._between(0.75, 2) if index else 1)
            gamma = omega * self._between(*((0.2, 1.2) if damping == "wet" else (0.005, 0.15)))
            eta = speed**2 / omega / self._between(10, 300)
            gamma = gamma * (damping not in ("none", "eta"))
            eta = eta * (damping in ("eta", "both"))
            rocks.append((speed, gamma, eta, self._between(1000, 2800) if has_weight else 1.0))
        return list(rocks), "pressure" if has_weight and self._chance(0.6) else "displacement"

    def _place(
        self, size: Floats, interfaces: list[float], data: list[Source | Bump | Drive]
    ) -> Floats:
        """Anywhere, and often just under the top; but not on an interface or next to a source."""
        margin = 0.06 * self._wavelength
        sources = [d for d in data if isinstance(d, Source)]
        while True:
            point = self._rng.uniform(margin, size - margin)
            if self._dim > 1 and self._chance(0.4):
                point[-1] = self._wavelength * self._between(0.08, 0.4)
            gaps = [abs(point[-1] - depth) / margin for depth in interfaces]
            gaps += [float(np.linalg.norm(point - s.position)) / (5 * margin) for s in sources]
            if min(gaps, default=1) >= 1:
                return point

    def _signal(self, shortness: float = 1.0, wait: float = 0.0) -> Signal:
        period = self._period / shortness
        if self._is_small or self._chance(0.8):
            return Signal(1 / period, wait + period * self._between(1.5, 2))
        width = period * self._between(0.4, 1.5 if self._dim == 1 else 0.6)
        return Signal(self._between(1, 1.5) / period, wait + 4.5 * width, width)

    def _data(
        self, kind: str, size: Floats, interfaces: list[float]
    ) -> tuple[list[Source | Bump | Drive], float]:
        """The data, and the time at which the last of them peaks."""
        # A weak and narrow second feature, which a survey of the data can overlook.
        has_detail = self._dim == 1 and not self._is_small and self._chance(0.5)
        narrowness = self._between(1.5, 2.5 if self._is_baseline else 12)
        faintness = self._between(0.03, 1)
        first = self._signal()
        data = list[Source | Bump | Drive]()
        late = self._signal(narrowness, first.delay + self._period * self._between(1, 4))
        if kind in ("source", "sources"):
            data.append(Source(self._place(size, interfaces, []), first, self._between(1e-3, 1e6)))
            if kind == "sources":
                second = late if has_detail else self._signal(wait=self._period / 2)
                amplitude = -faintness * getattr(data[0], "amplitude", 1.0)
                data.append(Source(self._place(size, interfaces, data), second, amplitude))
        elif kind == "boundary":
            half_waves = self._rng.integers(1 + int(size[0] / self._wavelength)) * (self._dim > 1)
            data.append(Drive(first, float(np.pi * half_waves / size[0])))
            data += [Drive(late)] * has_detail
        else:
            role = "forcing" if kind == "forcing" else self._pick({"u": 2, "velocity": 1})
            width = min(self._wavelength * self._between(0.2, 0.45), size.min() / 9.5)
            parts = [(width, 1.0, first), (width / narrowness, faintness, late)]
            for scale, amplitude, signal in parts[: 1 + has_detail]:
                centre = self._rng.uniform(4.6 * scale, size - 4.6 * scale)
                data.append(Bump(role, centre, scale, amplitude, signal if role == kind else None))
        return data, max(datum.signal.delay if datum.signal else 0.0 for datum in data)
