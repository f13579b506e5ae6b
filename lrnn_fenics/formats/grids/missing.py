"""Packed and missing values, as the NetCDF and CF conventions and their imitators mark them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats

# What NetCDF puts where no value was written. It asks readers to assume none for bytes.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
# In lower case, and without underscores.
_MARKERS = ("fillvalue", "missingvalue", "nodata", "nodatavalue")
# Programs mark gaps in floats with 1e30, NetCDF's 9.97e36, Surfer's 1.7e38 or the largest of all.
_ABSURD = 0.99e30


def without_absurd(values: Floats) -> Floats:
    """With NaN for floats that no rock has, in any unit."""
    # These skip NaN, and need no copy of a large grid.
    lowest = float(np.fmin.reduce(values, axis=None, initial=0))
    highest = float(np.fmax.reduce(values, axis=None, initial=0))
    if max(-lowest, highest) < _ABSURD:
        return values
    return np.where(np.abs(values) < _ABSURD, values, np.nan)


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any], is_netcdf: bool) -> np.ndarray:
    """The values that are meant, with NaN for those that are missing."""
    packed = stored.view(_meant_type(stored.dtype, attributes))
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    values = packed
    step = 0.0
    if is_packed:
        scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        values = packed * scale + float(np.ravel(attributes.get("add_offset", 0))[0])
        step = abs(scale) if packed.dtype.kind != "f" else 0.0

    missing = np.zeros(stored.shape, dtype=bool)
    default = _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if is_netcdf and default is not None and "_FillValue" not in attributes:
        missing |= stored == default
    for name in attributes:
        if name.lower().replace("_", "") in _MARKERS:
            for marker in _numbers(attributes[name], stored.dtype, packed.dtype):
                missing |= packed == marker
                if step and marker.dtype.kind == "f":
                    missing |= np.abs(values - marker) < step / 2
    for name, sides in (("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,))):
        limits = _numbers(attributes.get(name, []), stored.dtype, packed.dtype)
        for side, limit in zip(sides, np.sort(limits), strict=False):
            # CF wants limits of the packed type. Those who give floats mean unpacked values.
            if step and limit.dtype.kind == "f":
                missing |= _is_beyond(values, limit + side * step / 2, side)
            else:
                missing |= _is_beyond(packed, limit, side)
    return np.where(missing, np.nan, values) if missing.any() else values


def _is_beyond(values: np.ndarray, limit: np.number, side: int) -> Flags:
    return values > limit if side > 0 else values < limit


def _meant_type(stored: np.dtype, attributes: Mapping[str, Any]) -> np.dtype:
    """Classic NetCDF has only signed integers, and says if their bits are meant otherwise."""
    flag = np.ravel(attributes.get("_Unsigned", "")).astype(str)
    kind = {"true": "u", "false": "i"}.get("".join(flag).lower())
    if kind is None or stored.kind == "f":
        return stored
    return np.dtype(f"{stored.str[0]}{kind}{stored.itemsize}")


def _numbers(attribute: Any, stored: np.dtype, meant: np.dtype) -> np.ndarray:
    """An attribute's numbers, as they compare with the packed values."""
    numbers = np.ravel(attribute)
    if numbers.dtype.kind not in "iuf":
        try:
            numbers = np.array(" ".join(numbers.astype(str)).replace(",", " ").split(), dtype=float)
        except ValueError:  # Such as "none".
            return np.zeros(0)
    if meant.kind == "f":
        with np.errstate(over="ignore"):
            return numbers.astype(meant)
    if numbers.dtype.kind in "iu" and stored != meant:
        is_as_stored = numbers.astype(stored) == numbers
        return numbers.astype(meant) if is_as_stored.all() else numbers
    return numbers
