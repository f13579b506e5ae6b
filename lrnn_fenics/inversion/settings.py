"""What an inversion varies, and how."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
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
        damping: The data are weighted by exp(−damping · t / end). By default it is the least, from
            3 on, with which the record's end hardly counts.
        tolerance: That of the solves, in place of the method's own.
        source: What is fitted of each shot's source: nothing if it is "given", its "gain", or to
            "estimate" its wavelet. By default that is estimated if the case gives none, and else
            the gain is fitted if shots have five traces or more.
        band: The lowest and the highest frequency to compare. By default, where the data's signal
            stands above their noise.
        offsets: The least and the greatest distance from the source of the traces to fit.
        drop: The numbers of "shots" and of "channels" to leave out, and pairs of both as "traces".
        mute: Pairs of an offset and a time, "before" or "after" which nothing is fitted.
        screen: Repair spikes, and leave out traces that are unlike their neighbours.
        held_out: The part of the traces that is not fitted, and tests the result.
        misfit: "squares", or "robust" to let large residuals count less.
        total_variation: The weight of a penalty that favours sharp edges over ripples.
    """

    parameters: Sequence[str] = ("speed",)
    iterations: int = 60
    frequencies: Sequence[float] | None = None
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fixed: Mapping[str, ArrayLike] = field(default_factory=dict)
    water: float | None = None
    smoothing: float | Sequence[float] = 0.07
    depth_scaling: float = 2.0
    damping: float | None = None
    tolerance: float = 1e-2
    source: str | None = None
    band: Sequence[float] | None = None
    offsets: Sequence[float] | None = None
    drop: Mapping[str, Sequence] = field(default_factory=dict)
    mute: Mapping[str, Sequence] = field(default_factory=dict)
    screen: bool = True
    held_out: float = 0.05
    misfit: str = "squares"
    total_variation: float = 0.0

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
        if self.damping is not None:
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
        self._check_the_fit()
        _check_drop(self.drop)
        _check_mute(self.mute)

    def _check_the_fit(self) -> None:
        if self.source is not None:
            _check_choice("source", self.source, ("given", "gain", "estimate"))
        _check_choice("misfit", self.misfit, ("squares", "robust"))
        if not isinstance(self.screen, bool):
            raise InputError(f"screen = {self.screen!r} is not valid; give true or false")
        require_number("total_variation", self.total_variation, at_least=0)
        require_number("held_out", self.held_out, at_least=0)
        if self.held_out > 0.5:
            raise InputError(f"held_out = {self.held_out} is too large; give 0.5 or less")
        for key in ("band", "offsets"):
            if (given := getattr(self, key)) is not None:
                pair = finite_array(key, given)
                if pair.shape != (2,) or not 0 <= pair[0] < pair[1]:
                    raise InputError(
                        f"{key} = {given} is not valid; give the least and then the greatest, "
                        "from 0 up"
                    )
                object.__setattr__(self, key, tuple(pair.tolist()))


def _check_choice(key: str, given: object, choices: tuple[str, ...]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"{key} = {given!r} is unknown; choose from {', '.join(choices)}")


def _check_drop(drop: Mapping[str, Sequence]) -> None:
    example = "{ shots = [3], channels = [17, 18], traces = [[5, 40]] }"
    entry_shapes = {"shots": (), "channels": (), "traces": (2,)}
    if not isinstance(drop, Mapping) or any(key not in entry_shapes for key in drop):
        raise InputError(f"drop = {drop!r} is not valid; give some of {example}")
    for key, entries in drop.items():
        numbers = finite_array(f"drop.{key}", entries)
        is_list = numbers.ndim > 0 and (numbers.shape[1:] == entry_shapes[key] or not len(numbers))
        if not is_list or (numbers % 1).any():
            raise InputError(f"drop.{key} = {entries} is not valid; list numbers, as in {example}")


def _check_mute(mute: Mapping[str, Sequence]) -> None:
    example = "{ before = [[0, 0.1], [2000, 0.9]], after = [[0, 2.0]] }"
    if not isinstance(mute, Mapping) or any(side not in ("before", "after") for side in mute):
        raise InputError(f"mute = {mute!r} is not valid; give one or both of {example}")
    for side, given in mute.items():
        points = finite_array(f"mute.{side}", given)
        if points.shape[1:] != (2,) or (np.diff(points[:, 0]) <= 0).any():
            raise InputError(
                f"mute.{side} = {given} is not valid; list pairs of an offset and a time, by "
                f"rising offset, as in {example}"
            )


def _check_bounds(name: str, pair: Sequence[float]) -> None:
    values = finite_array(f"the bounds of {name}", pair)
    may_vanish = name in ("gamma", "eta")
    is_range = values.shape == (2,) and values[0] < values[1]
    if not is_range or values[0] < 0 or (values[0] == 0 and not may_vanish):
        raise InputError(
            f"the bounds of {name}, {pair}, are not valid; give the least and then the greatest "
            f"value, both {'0 or more' if may_vanish else 'above 0'}"
        )
