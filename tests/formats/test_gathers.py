"""Each format's files, laid out as its standard says, must give back what was put in."""

import tracemalloc

import numpy as np
import pytest
import segyio

from lrnn_fenics import InputError
from lrnn_fenics.formats.gathers import find_files, read_gathers, read_headers
from tests.formats.damage import corrupted, cut, refusals
from tests.formats.recorders import block, file_header, seg2, text, trace

VALUES = np.random.default_rng(0).normal(size=(6, 100)).astype("f4")
ORDERS = pytest.mark.parametrize("order", "><")
END = "((SEG: EndText))"


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "a.dat").write_bytes(data)
        return read_gathers(tmp_path / "a.dat")

    return read


def body(order=">", **header):
    return b"".join(trace(v, order, channel=n + 1, **header) for n, v in enumerate(VALUES))


@ORDERS
@pytest.mark.parametrize(
    ("revision", "fields", "before", "after"),
    [
        (0, [(3505, "h", 2)], text("a") + text("b"), b""),
        (0, [(3505, "h", 1), (3507, "i", 77), (3269, "i", 5), (3529, "i", 3)], b"", b""),
        (1, [(3505, "h", -1)], text("a") + text(END), b""),
        (1, [(3505, "h", -1)], text(END.upper(), "ascii"), b""),
        (2, [(3521, "Q", 3700)], b"x" * 100, b""),
        (2, [(3529, "i", 2)], b"", text("a") + text(END)),
        (2, [(3529, "i", -1), (3513, "Q", 6)], b"", text("a")),
        (2, [(3529, "i", -1)], b"", text("((Notes))") + text(END)),
    ],
    ids=["texts", "litter", "open", "ascii", "gap", "trailers", "counted", "uncounted"],
)
def test_what_surrounds_the_traces_is_skipped(read, order, revision, fields, before, after):
    head = file_header((3221, "H", 100), *fields, order=order, revision=revision)
    assert np.array_equal(read(head + before + body(order) + after).values, VALUES)


def test_a_tape_label_is_skipped(read):
    label = b"   1SY2.0RECORD".ljust(128)
    assert np.array_equal(read(label + file_header(revision=2) + body()).values, VALUES)


@ORDERS
@pytest.mark.parametrize("count_code", "ih", ids=["2.0", "2.1"])
def test_extensions_override_the_narrow_fields(read, order, count_code):
    fields = [(17, "q", 2**40), (33, "d", 12.25), (41, "d", 2.0), (49, "d", 9.5), (57, "d", 3.0)]
    fields += [(97, "d", 512345.678), (113, "d", 512400.125), (129, "d", 54.447)]
    fields += [(137, "I", 100), (145, "d", 62.5), (233, "8s", b"SEG00001")]
    extension = block(240, fields, order) + b"\x01" * 232 + b"MAKER001"
    head = file_header((3507, count_code, 2), order=order, revision=2)
    found = read(head + body(order, extension=extension, ns=0, dt=62, scalar=-10, sx=7, gy=55))
    assert np.array_equal(found.values, VALUES)
    assert found.interval == 62.5e-6 and found.shots[0] == 2**40 and found.offsets[0] == 54.447
    assert found.sources[0, [0, 2]] == pytest.approx([512345.678, 3 - 9.5], abs=1e-9)
    assert found.receivers[0] == pytest.approx([512400.125, 5.5, 2 - 12.25], abs=1e-9)


def test_extended_counts_and_intervals(read):
    values = np.arange(70_000.0)
    head = file_header((3269, "i", 70_000), (3273, "d", 0.25), revision=2)
    found = read(head + 2 * trace(values, ns=70_000 % 2**16, dt=0))
    assert np.array_equal(found.values, [values, values]) and found.interval == 0.25e-6


@pytest.mark.parametrize("head", [file_header((3221, "H", 60)), b""], ids=["SEG-Y", "SU"])
def test_traces_of_differing_length(read, head):
    counts = [20, 100, 60]
    found = read(head + b"".join(trace(np.ones(count)) for count in counts))
    assert np.array_equal(found.values, np.arange(100) < np.array(counts)[:, None])
    assert found.ends == pytest.approx([0.076, 0.396, 0.236])


@pytest.mark.parametrize("endian", ["big", "little"])
@pytest.mark.parametrize("code", [1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16])
def test_sample_formats_as_segyio_writes_them(tmp_path, code, endian):
    spec = segyio.spec()
    spec.samples, spec.tracecount, spec.format, spec.endian = 4.0 * np.arange(3), 1, code, endian
    values = [3, 100, 7 if code in (10, 11, 12, 16) else -7]
    with segyio.create(tmp_path / "a.sgy", spec) as file:
        file.header[0] = {115: 3}
        file.trace[0] = np.array(values, file.dtype)
    assert read_gathers(tmp_path / "a.sgy").values.tolist() == [values]


@ORDERS
@pytest.mark.parametrize(("code", "values"), [(7, [-(2**23), -2, 70_000]), (15, [2**24 - 1, 0, 5])])
def test_samples_of_three_bytes(read, order, code, values):
    way = {">": "big", "<": "little"}[order]
    data = b"".join(value.to_bytes(3, way, signed=code == 7) for value in values)
    head = file_header((3225, "h", code), order=order, revision=2)
    assert read(head + trace(data, order, ns=3)).values.tolist() == [values]


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ({"weighting": 3}, 1 / 8),
        ({"weighting": 20_000}, 1),
        ({"mantissa": 25, "exponent": -1, "sensor_unit": 1}, 2.5),
        ({"mantissa": 25}, 1),
    ],
)
def test_samples_are_scaled_as_the_headers_say(read, header, factor):
    assert read(file_header() + body(**header)).values == pytest.approx(factor * VALUES)


@pytest.mark.parametrize(
    ("revision", "header", "start"),
    [
        (1, {"delay": 125, "time_scalar": -10}, 0.0125),
        (0, {"delay": 125, "time_scalar": -10}, 0.125),
        (1, {"lag_a": 3, "lag_b": 1, "time_scalar": 10}, -0.04),
        (1, {"lag_a": 30, "delay": -20}, -0.02),
        (1, {"lag_a": -20_000}, 0),
    ],
)
def test_the_first_samples_time(read, revision, header, start):
    assert read(file_header(revision=revision) + body(**header)).starts == pytest.approx(start)


def test_only_the_codes_of_seismic_sensors_are_live(read):
    codes = np.arange(42)
    found = read(file_header() + b"".join(trace(VALUES[0], kind=code) for code in codes))
    assert codes[~found.dead].tolist() == [0, 1, *range(11, 18)]


@ORDERS
@pytest.mark.parametrize("samples", [100, 257, 1028], ids=["plain", "0x0101", "0x0404"])
def test_seismic_unix_in_either_order(read, order, samples):
    values = np.sin(np.arange(samples)).astype("f4")
    found = read(2 * trace(values, order, gx=1250, scalar=-100, dt=10_000, time_scalar=50, delay=8))
    assert np.array_equal(found.values, [values, values])
    assert (found.interval, found.receivers[0, 0], found.starts[0]) == (0.01, 12.5, 0.008)


@ORDERS
def test_seg2_in_all_sample_formats(read, order):
    values = [5, -12, 64, -(2**14)]
    # Exponents of 0, 2, 4 and 13, and -3 and -2 in one's complement.
    packed = np.array([0xD420, 5, 0xFFFC, 4, 0xFFFD], order + "u2")
    stored = {1: "i2", 2: "i4", 4: "f4", 5: "f8"}
    data = {code: np.array(values, order + kind) for code, kind in stored.items()} | {3: packed}
    strings = ["SAMPLE_INTERVAL 0.00025", "DESCALING_FACTOR 2.5E-001", "DELAY -0.01"]
    strings += ["SOURCE_LOCATION 0", "RECEIVER_LOCATION 4.5 1 102.25", "SHOT_SEQUENCE_NUMBER 7"]
    traces = [(code, 4, samples.tobytes(), strings) for code, samples in data.items()]
    found = read(seg2(traces, order, ["UNITS FEET"]))
    assert np.array_equal(found.values, np.tile(values, (5, 1)) / 4)
    assert (found.interval, found.starts[0], found.unit, found.shots[0]) == (25e-5, -0.01, "ft", 7)
    assert found.receivers[0].tolist() == [4.5, 1, -102.25] and found.sources[0, 0] == 0


def one_seg2(*strings):
    return 4, 100, VALUES[0].tobytes(), ["SAMPLE_INTERVAL 0.001", *strings]


@pytest.mark.parametrize("words", ["2.5", "  +2.5E+000 ", "\t2,5", "2.5, 0.0, 0.0", "2,5 0,0"])
def test_seg2_numbers_as_recorders_spell_them(read, words):
    assert read(seg2([one_seg2(f"receiver_location {words}")])).receivers[0, 0] == 2.5


def test_seg2_stacks_polarity_and_kinds(read):
    strings = ["STACK 4", "STACK 2", "POLARITY -1", "TRACE_TYPE DEAD", "TRACE_TYPE UPHOLE"]
    found = read(seg2([one_seg2("STACK 4", string) for string in strings]))
    assert found.values[:3] == pytest.approx(np.outer([1, 2, -1], VALUES[0]))
    assert found.dead.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (file_header((3225, "h", 4)) + body(), "obsolete format 4"),
        (file_header((3505, "h", -1)) + text("a") + body(), "no .*EndText"),
        (file_header((3513, "Q", 9), revision=2) + body(), "6 of the 9 traces"),
        (body()[:-4], "whole traces of Seismic Unix"),
        (seg2([one_seg2("DELAY soon")]), "trace 1, has DELAY 'soon'"),
        (seg2([one_seg2("SAMPLE_INTERVAL 0")]), "no SAMPLE_INTERVAL"),
        (seg2([one_seg2()] * 2)[:-1], "trace 2 lies outside"),
    ],
    ids=range(7),
)
def test_a_refusal_names_the_cause(read, data, complaint):
    with pytest.raises(InputError, match=complaint):
        read(data)


@pytest.mark.parametrize(
    "data",
    [
        file_header((3507, "i", 1), (3513, "Q", 3), revision=2)
        + 3 * trace(VALUES[0, :9], extension=block(240, [(137, "I", 9)])),
        trace(VALUES[0, :9], "<"),
        seg2([one_seg2("RECEIVER_LOCATION 1.5", "CHANNEL_NUMBER 1")] * 2),
    ],
    ids=["SEG-Y", "SU", "SEG-2"],
)
def test_damaged_files_are_refused_or_read(tmp_path, data):
    path = tmp_path / "a.dat"
    assert refusals(path, read_gathers, cut(data)) == 25
    assert refusals(path, read_gathers, corrupted(data, 300)) > 0


def test_only_the_chosen_samples_are_read(tmp_path):
    path = tmp_path / "a.sgy"
    path.write_bytes(file_header() + b"".join(trace(np.full(10_000, n)) for n in range(200)))
    read_headers([path])[np.array([0])].values.sum()  # Imports and caches take memory once.
    tracemalloc.start()
    values = read_headers([path])[np.array([7, 150])].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values[:, -1].tolist() == [7, 150] and peak < path.stat().st_size / 10


def test_patterns_follow_the_numbers_in_names(tmp_path):
    for name in ("10.dat", "9.dat", "[1].sgy"):
        (tmp_path / name).touch()
    files = find_files(["[1].sgy", "*.dat", "9.dat"], tmp_path)
    assert [file.name for file in files] == ["[1].sgy", "9.dat", "10.dat"]
    with pytest.raises(InputError, match="no file matches"):
        find_files("*.su", tmp_path)
