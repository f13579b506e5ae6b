"""What the headers of SEG-Y and Seismic Unix traces mean."""

from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers.codes import AUXILIARY, DEAD, DUMMY, SEISMIC
from lrnn_fenics.formats.gathers.samples import StoredSamples
from lrnn_fenics.formats.gathers.segy_layout import Layout
from lrnn_fenics.formats.gathers.traces import Gathers
from lrnn_fenics.formats.segy_headers import HEIGHT_TEXT, OUR_TEXT
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints

_ANGLE_UNITS = (2, 3, 4)
_LENGTH_UNITS = {1: "m", 2: "ft"}
# Beyond these powers of 2 and of 10, and this length, a field holds something else.
_LARGEST_WEIGHTING = 64
_LARGEST_EXPONENT = 30
_LONGEST = 1e15
# The step of the extension's floats, which is far below that of any surveying.
_FINE_STEP = 1e-6


def read_segy(path: Path, layout: Layout) -> Gathers:
    traces = layout.traces
    wide = layout.extensions
    count = len(traces)
    seismic = ~np.isin(traces["kind"], (DEAD, DUMMY, *AUXILIARY))
    seismic |= not seismic.any()
    remarks: list[str] = []
    horizontal = _unit(traces["coordinate_scalar"])
    vertical = _unit(traces["elevation_scalar"])

    def length(name: str, step: Floats | float) -> Floats:
        """The extension's field is not scaled, and overrides the other unless it is 0."""
        if not (np.abs(wide[name]) < _LONGEST).all():
            raise InputError(f"{path} has a damaged {name} in a header extension; export it again")
        narrow = step * traces[name] if name in (traces.dtype.names or ()) else 0.0
        return np.where(wide[name] != 0, wide[name], narrow)

    burials = np.column_stack([length("source_depth", vertical), length("receiver_depth", 1.0)])
    sources = [length("source_x", horizontal), length("source_y", horizontal)]
    sources.append(burials[:, 0] - length("source_surface", vertical))
    receivers = [length("receiver_x", horizontal), length("receiver_y", horizontal)]
    receivers.append(burials[:, 1] - length("receiver_elevation", vertical))
    resolution = np.column_stack([horizontal, horizontal, vertical])
    if wide["receiver_x"].any() or wide["receiver_y"].any():
        resolution[:, :2] = _FINE_STEP
    if wide["receiver_elevation"].any() or wide["source_depth"].any():
        resolution[:, 2] = _FINE_STEP

    # Before revision 1, the bytes of the time scalar were free for any use.
    time_unit = 1e-3 * (_unit(traces["time_scalar"]) if layout.revision else np.ones(count))
    if traces["static"][seismic].any():
        remarks.append("the headers say that static shifts were applied, which no model has")
    intervals = _microseconds(path, layout, seismic) / 1e6
    records = np.where(wide["record"] != 0, wide["record"], traces["record"])
    text = layout.header["text"].decode("cp037")
    encodings = [layout.encoding] * count
    return Gathers(
        readers=[StoredSamples(path, layout.order, layout.places, layout.counts, encodings)],
        files=np.zeros(count, dtype=int),
        indices=np.arange(count),
        counts=layout.counts,
        intervals=intervals,
        starts=time_unit * _starts(traces, intervals * layout.counts / time_unit, seismic, remarks),
        mutes=time_unit[:, None] * _mutes(traces),
        gains=_gains(layout, seismic, remarks),
        kinds=np.where(traces["kind"] == 0, SEISMIC, traces["kind"]).astype(int),
        shots=(records if records.any() else traces["source_point"]).astype(int),
        channels=traces["channel"].astype(int),
        sources=np.column_stack(sources),
        receivers=np.column_stack(receivers),
        burials=burials,
        offsets=length("offset", 1.0),
        resolution=resolution,
        angular=np.isin(traces["coordinate_unit"], _ANGLE_UNITS),
        unit=_LENGTH_UNITS.get(int(layout.header["length_unit"])),
        down=(-1 if HEIGHT_TEXT in text else 1) if OUR_TEXT in text else None,
        remarks=tuple(remarks),
    )


def _unit(scalars: Ints) -> Floats:
    """A positive scalar multiplies, a negative one divides, and 0 stands for 1."""
    return np.maximum(np.abs(scalars.astype(float)), 1) ** np.sign(scalars)


def _microseconds(path: Path, layout: Layout, seismic: Flags) -> Floats:
    header = layout.header
    own = layout.traces["interval"].astype(float)
    wide = layout.extensions["interval"]
    if header["extended_interval"] or wide.any():
        intervals = np.where(wide != 0, wide, header["extended_interval"] or own)
        intervals = np.where(intervals != 0, intervals, header["interval"])
        if not ((intervals > 1 / _LONGEST) & (intervals < _LONGEST)).all():
            raise InputError(f"{path} has a damaged extended sample interval; export it again")
        return intervals
    given = np.setdiff1d([header["interval"], *np.unique(own[seismic])], [0]).astype(int)
    may_vary = layout.revision and header["fixed_length"] == 0 and np.ptp(own[seismic]) > 0
    if len(given) != 1 and not may_vary:
        found = f"sample intervals of {given[:4].tolist()} µs" if len(given) else "no interval"
        raise InputError(f"the headers of {path} give {found}; give them all the right one")
    return np.where(own > 0, own, header["interval"] or given[0])


def _starts(traces: np.ndarray, lengths: Floats, seismic: Flags, remarks: list[str]) -> Floats:
    """The delay counts from the shot. Without one, the two lags lead from the start to the shot."""
    lags = traces["lag_a"].astype(float) + traces["lag_b"]
    if traces["delay"][seismic].any() or not lags[seismic].any():
        return traces["delay"].astype(float)
    # Processed files often keep lags that no longer mean anything.
    if not ((lags >= 0) & (lags < lengths))[seismic].all():
        remarks.append("the headers' lag times put the shot outside the record, and were ignored")
        return np.zeros(len(lags))
    remarks.append(
        "the headers give lag times and no delay, so the shot is taken to be that long after the "
        "first sample; survey.delay overrides this"
    )
    return -lags


def _mutes(traces: np.ndarray) -> Floats:
    mutes = np.column_stack([traces["mute_start"], traces["mute_end"]]).astype(float)
    mutes[mutes[:, 1] <= mutes[:, 0]] = np.nan
    mutes[mutes[:, 0] == 0, 0] = -np.inf
    return mutes


def _gains(layout: Layout, seismic: Flags, remarks: list[str]) -> Floats:
    traces = layout.traces
    gains = np.ones(len(traces))
    powers = traces["weighting"].astype(float)
    if (np.abs(powers[seismic]) > _LARGEST_WEIGHTING).any():
        remarks.append("the headers' trace weighting factors are out of range, and were ignored")
    elif powers[seismic].any():
        gains[seismic] = 2.0 ** -powers[seismic]
        remarks.append("the samples were scaled by the headers' trace weighting factors")
    mantissas = traces["transduction"][seismic]
    exponents = traces["transduction_exponent"][seismic].astype(float)
    # Many programs keep numbers of their own in these bytes, and then state no unit.
    has_unit = np.isin(traces["transduction_unit"][seismic], (-1, *range(1, 10)))
    is_valid = has_unit & (mantissas != 0) & (np.abs(exponents) <= _LARGEST_EXPONENT)
    if layout.revision and is_valid.all():
        gains[seismic] *= mantissas * 10.0**exponents
        remarks.append("the samples were scaled by the headers' transduction constants")
    if np.ptp(traces["instrument_gain"][seismic].astype(int)):
        remarks.append("the headers give the channels different instrument gains, which are kept")
    return gains
