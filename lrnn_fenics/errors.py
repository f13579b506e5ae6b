"""What can go wrong. Every message names the cause and the remedy."""

import logging
import warnings
from numbers import Integral, Real
from pathlib import Path

import numpy as np

NOTES = logging.getLogger("lrnn_fenics")
"""What a user may want to know, and that is no fault."""


class InputError(ValueError):
    """The problem or a setting is not valid."""


class TooLargeError(InputError):
    """The work would not fit in memory."""


class CollectiveMemoryError(MemoryError):
    """Memory ran out on some rank, and all ranks know it, so that they can carry on together."""


class SolveError(RuntimeError):
    """Valid input did not lead to a usable solution."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than was asked for."""


def warn_of_accuracy(message: str) -> None:
    """It blames the first caller outside this package."""
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=(str(Path(__file__).parent),))


def require_number(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> None:
    """Refuse anything but a finite real number within the bound."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} = {value!r} is not a finite number; give one")
    if above is not None and not float(value) > above:
        raise InputError(f"{name} = {value} is too small; give a number above {above:g}")
    if at_least is not None and float(value) < at_least:
        raise InputError(f"{name} = {value} is too small; give {at_least:g} or more")


def require_count(name: str, value: object, at_least: int = 1) -> None:
    """Refuse anything but a whole number of at least `at_least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InputError(f"{name} = {value!r} is not valid; give a whole number from {at_least} up")


def format_point(point: object) -> str:
    """Coordinates as they appear in messages."""
    return "(" + ", ".join(f"{x:.6g}" for x in np.ravel(np.asarray(point))) + ")"


def not_kept(time: float) -> InputError:
    return InputError(
        f"the field at t = {time:g} was not kept; add that time to `keep`, or leave `keep` out"
    )
