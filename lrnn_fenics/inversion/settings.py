"""What an inversion varies, and how."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, require_count, require_number
from lrnn_fenics.inversion.parameters import ROCK_PARAMETERS
from lrnn_fenics.problem.sources import finite_array


@dataclass(frozen=True, kw_only=True)
class Inversion:
    """The settings of `invert`. The defaults hold in any units.

    Args:
        parameters: Those that vary, of "speed", "gamma", "eta" or "quality", and "density".
        iterations: Of L-BFGS-B, over all stages together.
        frequencies: The highest of each stage, in cycles per unit of time. By default they rise
            through the band that the wavelet and the data share.
        bounds: The least and the greatest value, by parameter. By default speed and density stay
            within a factor of 2 of the start's range, Q within one of 10, and γ and η at 0 or more.
        fixed: By parameter, flags in its shape for the values that keep their start.
        water: Rock that starts with this speed or less keeps all its values.
        smoothing: The standard deviation of the Gaussian that smooths changes to a grid, in
            wavelengths; one number, or one for each axis.
        depth_scaling: Changes to a grid grow as this power of the depth below, or height above,
            the nearest source or receiver. The last axis is depth.
        damping: The data are weighted by exp(−damping · t / end), which hides the record's cut.
        tolerance: That of the solves, in place of the method's own.
    """

    parameters: Sequence[str] = ("speed",)
    iterations: int = 60
    frequencies: Sequence[float] | None = None
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fixed: Mapping[str, ArrayLike] = field(default_factory=dict)
    water: float | None = None
    smoothing: float | Sequence[float] = 0.07
    depth_scaling: float = 2.0
    damping: float = 5.0
    tolerance: float = 1e-2

    def __post_init__(self) -> None:
        names = [self.parameters] if isinstance(self.parameters, str) else self.parameters
        known = (*ROCK_PARAMETERS, "wavelet")
        if not isinstance(names, Sequence) or not names or any(n not in known for n in names):
            raise InputError(
                f"parameters = {self.parameters!r} is not valid; list some of {', '.join(known)}"
            )
        object.__setattr__(self, "parameters", tuple(dict.fromkeys(names)))
        require_count("iterations", self.iterations)
        require_number("depth_scaling", self.depth_scaling, at_least=0)
        require_number("damping", self.damping, above=0)
        require_number("tolerance", self.tolerance, above=0)
        if self.water is not None:
            require_number("water", self.water, above=0)
        if (finite_array("smoothing", self.smoothing) < 0).any():
            raise InputError(f"smoothing = {self.smoothing} is too small; give 0 or more")
        if self.frequencies is not None:
            tops = finite_array("frequencies", self.frequencies)
            if tops.ndim != 1 or not len(tops) or tops.min() <= 0:
                raise InputError(
                    f"frequencies = {self.frequencies} is not valid; list the highest of each "
                    "stage, above 0 and from low to high"
                )
        for key in ("bounds", "fixed"):
            given = getattr(self, key)
            if not isinstance(given, Mapping) or any(n not in self.parameters for n in given):
                raise InputError(
                    f"{key} goes by the names of parameters that vary; give it for "
                    f"{', '.join(self.parameters)}, or add to `parameters`"
                )
        for name, pair in self.bounds.items():
            _check_bounds(name, pair)


def _check_bounds(name: str, pair: Sequence[float]) -> None:
    values = finite_array(f"the bounds of {name}", pair)
    may_vanish = name in ("gamma", "eta")
    is_range = values.shape == (2,) and values[0] < values[1]
    if not is_range or values[0] < 0 or (values[0] == 0 and not may_vanish):
        raise InputError(
            f"the bounds of {name}, {pair}, are not valid; give the least and then the greatest "
            f"value, both {'0 or more' if may_vanish else 'above 0'}"
        )
