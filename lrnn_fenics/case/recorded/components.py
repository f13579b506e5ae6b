"""Which of the kinds of trace in a file a case is compared with."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers import Gathers
from lrnn_fenics.formats.gathers.codes import COMPONENTS, DEAD, DUMMY, SEISMIC
from lrnn_fenics.linalg.arrays import Ints

_NAMES = {code: repr(name) for name, code in COMPONENTS.items()}


def natural_codes(data: Gathers, pressure: bool) -> Ints:
    """Those to take if the case does not choose. Codes that the standard lacks come last."""
    codes = np.unique(data.kinds[~data.dead])
    standard = codes[np.isin(codes, list(_NAMES))]
    if pressure and COMPONENTS["pressure"] in standard:
        return standard[np.isin(standard, (SEISMIC, COMPONENTS["pressure"]))]
    return standard if len(standard) else codes


def one_component(data: Gathers, code: int | None, pressure: bool, remarks: list[str]) -> Gathers:
    """Its traces, with the dead ones unless they might be another component's."""
    present = ", ".join(_name(kind) for kind in np.unique(data.kinds))
    codes = natural_codes(data, pressure) if code is None else np.array([code])
    if len(codes) > 1:
        raise InputError(
            f"the data have traces of the kinds {present}; choose one with survey.component"
        )
    taken = np.isin(data.kinds, codes) & (data.counts > 1)
    if not taken.any():
        wanted = "seismic traces" if code is None else f"traces of the kind {_name(code)}"
        raise InputError(
            f"the data have no {wanted}, but only {present}; choose with survey.component"
        )
    dead = np.isin(data.kinds, (DEAD, DUMMY))
    if not (~taken & ~data.dead).any():
        taken |= dead
    if not taken.all():
        others = ", ".join(_name(kind) for kind in np.unique(data.kinds[~taken]))
        remarks.append(
            f"the traces of the kind {_name(codes[0])} are used, and not the {(~taken).sum()} "
            f"auxiliary or other ones ({others})"
        )
    # What the user asks for is data, whatever the standard says of its code.
    return replace(data, kinds=np.where(dead & (data.kinds != codes[0]), DEAD, SEISMIC))[taken]


def _name(code: int) -> str:
    return _NAMES.get(code, f"code {code}")
