"""The headers of SEG-Y gathers as NumPy records, so that all traces are handled at once."""

import numpy as np

# Which of the headers' x, y and depth the coordinates of a model stand for, by its dimension.
AXES_OF = {1: [0], 2: [0, 2], 3: [0, 1, 2]}

# Lines of the textual header. Without the second, a file's depths are its model's last coordinate.
OUR_TEXT = "Synthetic gathers from lrnn-fenics. Lengths are in the model's unit."
HEIGHT_TEXT = "The model's last coordinate is elevation."

# Each field's first byte, counted from 1 as in the standard, and its type.
type _Fields = dict[str, tuple[int, str]]

_FILE_FIELDS: _Fields = {
    "text": (1, "S3200"),
    "traces": (3213, "i2"),
    "interval": (3217, "u2"),
    "original_interval": (3219, "u2"),
    "samples": (3221, "u2"),
    "original_samples": (3223, "u2"),
    "format": (3225, "i2"),
    "sorting": (3229, "i2"),
    "length_unit": (3255, "i2"),
    "extended_samples": (3269, "u4"),
    "extended_interval": (3273, "f8"),
    "byte_order": (3297, "u4"),
    "revision": (3501, "u2"),
    "fixed_length": (3503, "i2"),
    "extended_texts": (3505, "i2"),
    "extensions": (3507, "u4"),
    "trace_count": (3513, "u8"),
    "first_trace": (3521, "u8"),
    "trailers": (3529, "i4"),
}
_TRACE_FIELDS: _Fields = {
    "in_line": (1, "i4"),
    "in_file": (5, "i4"),
    "record": (9, "i4"),
    "channel": (13, "i4"),
    "source_point": (17, "i4"),
    "kind": (29, "i2"),
    "offset": (37, "i4"),
    "receiver_elevation": (41, "i4"),
    "source_surface": (45, "i4"),
    "source_depth": (49, "i4"),
    "elevation_scalar": (69, "i2"),
    "coordinate_scalar": (71, "i2"),
    "source_x": (73, "i4"),
    "source_y": (77, "i4"),
    "receiver_x": (81, "i4"),
    "receiver_y": (85, "i4"),
    "coordinate_unit": (89, "i2"),
    "static": (103, "i2"),
    "lag_a": (105, "i2"),
    "lag_b": (107, "i2"),
    "delay": (109, "i2"),
    "mute_start": (111, "i2"),
    "mute_end": (113, "i2"),
    "samples": (115, "u2"),
    "interval": (117, "u2"),
    "instrument_gain": (121, "i2"),
    "weighting": (169, "i2"),
    "transduction": (205, "i4"),
    "transduction_exponent": (209, "i2"),
    "transduction_unit": (211, "i2"),
    "time_scalar": (215, "i2"),
}
# Revision 2's first extension of a trace's header.
_EXTENSION_FIELDS: _Fields = {
    "record": (17, "i8"),
    "receiver_elevation": (33, "f8"),
    "receiver_depth": (41, "f8"),
    "source_surface": (49, "f8"),
    "source_depth": (57, "f8"),
    "source_x": (97, "f8"),
    "source_y": (105, "f8"),
    "receiver_x": (113, "f8"),
    "receiver_y": (121, "f8"),
    "offset": (129, "f8"),
    "samples": (137, "u4"),
    "interval": (145, "f8"),
    "extensions": (157, "u2"),
}
TRACE_HEADER_BYTES = 240


def _record(fields: _Fields, size: int) -> np.dtype:
    return np.dtype(
        {
            "names": list(fields),
            "formats": [kind for _, kind in fields.values()],
            "offsets": [byte - 1 for byte, _ in fields.values()],
            "itemsize": size,
        }
    ).newbyteorder(">")


FILE_HEADER = _record(_FILE_FIELDS, 3600)
TRACE_HEADER = _record(_TRACE_FIELDS, TRACE_HEADER_BYTES)
EXTENSION = _record(_EXTENSION_FIELDS, TRACE_HEADER_BYTES)


def trace_type(samples: int, kind: str) -> np.dtype:
    """A big-endian trace: its header's fields, and `values` of the NumPy type `kind`."""
    values = {"values": (TRACE_HEADER_BYTES + 1, f"({samples},){kind}")}
    return _record(_TRACE_FIELDS | values, TRACE_HEADER_BYTES + samples * np.dtype(kind).itemsize)
