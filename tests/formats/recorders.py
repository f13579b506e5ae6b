"""Gathers written byte by byte, as the standards lay them out."""

import struct

import numpy as np

# First byte and struct code, from the tables of SEG-Y revision 2.
FIELDS = {
    "record": (9, "i"),
    "channel": (13, "i"),
    "point": (17, "i"),
    "kind": (29, "h"),
    "offset": (37, "i"),
    "elevation": (41, "i"),
    "ground": (45, "i"),
    "depth": (49, "i"),
    "z_scalar": (69, "h"),
    "scalar": (71, "h"),
    "sx": (73, "i"),
    "sy": (77, "i"),
    "gx": (81, "i"),
    "gy": (85, "i"),
    "units": (89, "h"),
    "lag_a": (105, "h"),
    "lag_b": (107, "h"),
    "delay": (109, "h"),
    "mute_start": (111, "h"),
    "mute_end": (113, "h"),
    "ns": (115, "H"),
    "dt": (117, "H"),
    "weighting": (169, "h"),
    "mantissa": (205, "i"),
    "exponent": (209, "h"),
    "sensor_unit": (211, "h"),
    "time_scalar": (215, "h"),
}


def block(size, fields, order=">"):
    """`fields` are (first byte, struct code, value)."""
    data = bytearray(size)
    for byte, code, value in fields:
        struct.pack_into(order + code, data, byte - 1, value)
    return bytes(data)


def trace(values, order=">", extension=b"", **header):
    """`values` are floats, or their bytes."""
    header = {"ns": len(values), "dt": 4000} | header
    fields = [(*FIELDS[name], round(value)) for name, value in header.items()]
    data = values if isinstance(values, bytes) else np.asarray(values, order + "f4").tobytes()
    return block(240, fields, order) + extension + data


def file_header(*fields, order=">", revision=1):
    defaults = [(3225, "h", 5), (3501, "B", revision)]
    return b"\x40" * 3200 + block(3600, [*defaults, *fields], order)[3200:]


def text(words, encoding="cp037"):
    return words.ljust(3200).encode(encoding)


def seg2(traces, order="<", common=("UNITS METERS",)):
    """`traces` are (format code, count of samples, their bytes, strings)."""

    def strings(lines):
        data = b"".join(struct.pack(order + "H", len(s) + 3) + s.encode() + b"\0" for s in lines)
        return data + bytes(4 - len(data) % 4 + 4)

    count = len(traces)
    start = struct.pack(order + "HHHHB2sB2s18x", 0x3A55, 1, 4 * count, count, 1, b"", 1, b"\n")
    body = strings(common)
    pointers = []
    for code, samples, data, lines in traces:
        pointers.append(32 + 4 * count + len(body))
        own = strings(lines)
        body += struct.pack(order + "HHIIB19x", 0x4422, 32 + len(own), len(data), samples, code)
        body += own + data
    return start + struct.pack(f"{order}{count}I", *pointers) + body
