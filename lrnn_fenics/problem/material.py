"""The coefficients ξ, γ and η, and the density."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError, format_point, require_number
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.fields import Field, FieldLike, as_field

# ξ in km/s, γ in 1/s and η in km²/s, as in Sun and Wang's examples.
ROCKS = {"dry-sandstone": (1.19, 56.0, 5.6e-8), "water-saturated": (1.47, 90.0, 2e-7)}
UNITS_PER_KILOMETRE = {"km": 1.0, "m": 1e3, "ft": 1e3 / 0.3048}
FIELDS = ("displacement", "pressure")


@dataclass(frozen=True)
class Coefficients:
    """ξ, γ, η and ρ at a set of points."""

    speed: Floats
    gamma: Floats
    eta: Floats
    density: Floats = attribute(default_factory=lambda: np.ones(()))

    def __getitem__(self, index: Ints | int | slice) -> "Coefficients":
        density = np.broadcast_to(self.density, self.speed.shape)
        return Coefficients(self.speed[index], self.gamma[index], self.eta[index], density[index])

    def weight(self, kind: str) -> Floats:
        """m in m (u_tt + γu_t) − div(m F(u)) = m f, for one of FIELDS."""
        return 1 / (self.density * self.speed**2) if kind == "pressure" else self.density

    def wavenumber(self, s: np.ndarray | complex) -> np.ndarray:
        """κ such that exp(st − κx) solves the equation, with Re κ ≥ 0 where Re s ≥ 0."""
        return np.sqrt(s + 0j) * np.sqrt((s + self.gamma + 0j) / (self.speed**2 + s * self.eta))


class Material(Editable):
    """A rock. Each coefficient is a number, a callable f(x) or a `fem.Function`.

    Args:
        speed: The wave speed ξ, above 0.
        gamma: The diffusive attenuation γ.
        eta: The viscous attenuation η.
        quality: A quality factor Q, in place of `eta`: η = ξ² / (2π · reference_frequency · Q).
        reference_frequency: The frequency at which `quality` holds, in cycles per unit of time.
        density: ρ, above 0. Only its contrasts matter.
    """

    _rank = 0

    def __init__(
        self,
        speed: FieldLike,
        gamma: FieldLike = 0.0,
        eta: FieldLike | None = None,
        *,
        quality: FieldLike | None = None,
        reference_frequency: float | None = None,
        density: FieldLike = 1.0,
    ) -> None:
        if quality is not None and eta is not None:
            raise InputError("eta and quality both set the viscous attenuation; give one of them")
        if (quality is None) != (reference_frequency is None):
            raise InputError("quality and reference_frequency go together; give both or neither")
        if reference_frequency is not None:
            require_number("reference_frequency", reference_frequency, above=0)
        self._reference_frequency = reference_frequency
        given = {"speed": speed, "gamma": gamma, "density": density}
        if quality is None:
            given["eta"] = 0.0 if eta is None else eta
        else:
            given["quality"] = quality
        self.given = {name: as_field(v, name, timed=False) for name, v in given.items()}
        self.check()

    def _arguments(self) -> dict[str, Any]:
        viscous = {"eta": None, "quality": None, "reference_frequency": self._reference_frequency}
        return viscous | self.given

    def check(self) -> None:
        """Refuse constants of the wrong sign. Other fields are checked where they are sampled."""
        for name, field in self.given.items():
            if field.constant is not None:
                _check_sign(name, field, np.asarray(field.constant), None)

    @classmethod
    def rock(cls, name: str, length_unit: str, *, density: FieldLike = 1.0) -> "Material":
        """A preset, "dry-sandstone" or "water-saturated", in seconds and "km", "m" or "ft"."""
        if name not in ROCKS:
            raise InputError(f"rock = {name!r} is unknown; choose from {', '.join(ROCKS)}")
        if length_unit not in UNITS_PER_KILOMETRE:
            known = ", ".join(UNITS_PER_KILOMETRE)
            raise InputError(f"length_unit = {length_unit!r} is unknown; choose from {known}")
        speed, gamma, eta = ROCKS[name]
        scale = UNITS_PER_KILOMETRE[length_unit]
        return cls(speed * scale, gamma, eta * scale**2, density=density)

    @property
    def rank(self) -> int:
        """Its place among a case's entries, by which regions are ordered."""
        return self._rank

    def ranked(self, rank: int) -> "Material":
        other = copy(self)
        other._rank = rank
        return other

    def state(self) -> list[np.ndarray]:
        """All but its fields that can change its values."""
        return [np.array(self._reference_frequency or 0.0)]

    @property
    def fields(self) -> tuple[Field, ...]:
        """The data that the coefficients come from."""
        return tuple(self.given.values())

    @property
    def regions(self) -> Sequence["Material"]:
        """The plain materials that it is made of."""
        return (self,)

    def split(self, x: Floats, cells: Ints) -> Iterator[tuple["Material", Flags, Floats]]:
        """Each of `regions`, which of the points (n, dim) it holds, and where it is sampled."""
        yield self, np.ones(len(x), dtype=bool), x

    def of_regions(self, regions: Mapping[int, "Material"]) -> "Material":
        """The same arrangement of other plain materials, given by the `id` of the present ones."""
        return regions[id(self)]

    def swapped(self, swaps: Mapping[tuple[str, int], Field]) -> "Material":
        """A copy with other fields, given by the name and the `id` of the present ones."""
        other = copy(self)
        given = {name: swaps.get((name, id(f)), f) for name, f in self.given.items()}
        vars(other).update(given=given)
        other.check()
        return other

    def by_given(self, rock: Coefficients, by_rock: Coefficients) -> dict[str, Floats]:
        """Derivatives by each of `given`, from those by the coefficients where they are `rock`."""
        derivatives = dict(vars(by_rock))
        if self._reference_frequency is not None:
            by_log_eta = rock.eta * by_rock.eta
            omega = 2 * np.pi * self._reference_frequency
            derivatives["speed"] = by_rock.speed + 2 * by_log_eta / rock.speed
            derivatives["quality"] = -by_log_eta * omega * rock.eta / rock.speed**2
        return derivatives

    def sample(self, x: Floats, cells: Ints) -> Coefficients:
        """Checked values at points (..., dim) in `cells` (...)."""
        values = {name: field(0.0, x, cells) for name, field in self.given.items()}
        for name, field in self.given.items():
            if field.constant is None:
                _check_sign(name, field, values[name], x)
        if self._reference_frequency is not None:
            omega = 2 * np.pi * self._reference_frequency
            values["eta"] = values["speed"] ** 2 / (omega * values.pop("quality"))
        return Coefficients(**values)


def _check_sign(name: str, field: Field, values: Floats, x: Floats | None) -> None:
    may_vanish = name in ("gamma", "eta")
    bad = values < 0 if may_vanish else values <= 0
    if bad.any():
        at = np.unravel_index(np.argmax(bad), bad.shape)
        where = "" if x is None else f" at x = {format_point(x[at])}"
        bound = "0 or more" if may_vanish else "above 0"
        raise InputError(f"{field.name} is {values[at]:.6g}{where}; {name} must be {bound}")
