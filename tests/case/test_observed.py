"""Recorded data, written here with segyio or NumPy, must land on the right trace and time."""

import shutil

import numpy as np
import pytest
import segyio
from hypothesis import given
from hypothesis import strategies as st
from segyio import TraceField as Field

import lrnn_fenics as lrnn
from lrnn_fenics.case.observed import read_observed
from lrnn_fenics.formats.gathers import read_gathers

CASE = """
mesh = { box = [[0, 0], [900, 600]], cells = 2 }
material = { speed = 1500 }
time = { end = 0.8 }
source = { line = { start = [112.5, 20], end = [712.5, 20], count = 3 }, frequency = 8 }
receivers = { positions = [[50, 30], [400.25, 30], [850, 100], [850, 300]], interval = 0.004 }
"""
SOURCES = np.array([[112.5, 20], [412.5, 20], [712.5, 20]])
RECEIVERS = np.array([[50, 30], [400.25, 30], [850, 100], [850, 300]])
EVERY_TRACE = [(shot, receiver) for shot in range(3) for receiver in range(4)]
TIMES = 0.004 * np.arange(201)


def signal(t, shot, receiver):
    lag = t - 0.3 - 0.05 * shot - 0.02 * receiver
    return (1 + shot + 3 * receiver) * np.exp(-((lag / 0.04) ** 2)) * np.cos(120 * lag)


EXPECTED = np.array([[signal(TIMES, s, r) for r in range(4)] for s in range(3)]).mT


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    (path := tmp_path_factory.mktemp("observed") / "case.toml").write_text(CASE)
    return lrnn.load_case(path)


def write_segy(path, traces=EVERY_TRACE, times=TIMES, scalar=-100, edit=None, **layout):
    spec, factor = segyio.spec(), -scalar if scalar < 0 else 1 / (scalar or 1)
    spec.samples, spec.tracecount = 1e3 * times, len(traces)
    spec.format, spec.endian = layout.get("format", 5), layout.get("endian", "big")
    with segyio.create(path, spec) as file:
        file.bin[segyio.BinField.Interval] = round(1e6 * (times[1] - times[0]))
        for index, (shot, receiver) in enumerate(traces):
            (sx, sz), (gx, gz) = np.round(factor * np.array([SOURCES[shot], RECEIVERS[receiver]]))
            header = {
                Field.FieldRecord: 701 + shot,
                Field.TraceNumber: 1 + receiver,
                Field.SourceGroupScalar: scalar,
                Field.ElevationScalar: scalar,
                Field.SourceX: sx,
                Field.SourceDepth: sz,
                Field.GroupX: gx,
                Field.ReceiverGroupElevation: -gz,
                Field.DelayRecordingTime: round(1e3 * times[0]),
            }
            values = signal(times, shot, receiver).astype(np.float32)
            if edit:
                edit(header, values, (shot, receiver))
            file.header[index] = {key: int(value) for key, value in header.items()}
            file.trace[index] = values
    return path


@given(
    st.permutations(EVERY_TRACE),
    st.sampled_from([-1000, -4, 0, 1, 10]),
    st.sampled_from([1, 5]),
    st.sampled_from(["big", "little"]),
    st.sampled_from([1000, 2500, 4000, 7000]),
    st.integers(-40, 60),
)
def test_segy_in_any_order_layout_and_sampling(
    case, tmp_path_factory, order, scalar, sample_format, endian, microseconds, delay
):
    def misnumber(header, *_):  # So that only the coordinates can be what places a trace.
        header[Field.TraceNumber] = 5 - header[Field.TraceNumber]

    path = tmp_path_factory.getbasetemp() / "any.segy"
    times = np.arange(1e-3 * delay, 0.85, 1e-6 * microseconds)
    write_segy(path, order, times, scalar, misnumber, format=sample_format, endian=endian)
    observed = read_observed(path, case)
    assert observed.live.all()
    assert np.abs(observed.values - EXPECTED).max() < 2e-4 * EXPECTED.max()


def without(*fields):
    return lambda header, *_: header.update(dict.fromkeys(fields, 0))


def depth_as_y(header, *_):
    header[Field.SourceY] = header.pop(Field.SourceDepth)
    header[Field.GroupY] = -header.pop(Field.ReceiverGroupElevation)


@pytest.mark.parametrize(
    "edit",
    [
        without(Field.SourceDepth, Field.ReceiverGroupElevation),
        without(Field.SourceDepth, Field.ReceiverGroupElevation, Field.SourceX, Field.GroupX),
        without(Field.FieldRecord, Field.TraceNumber),
        lambda header, *_: header.update({41: -header[41], Field.GroupY: 6_500_000}),
        lambda header, *_: (depth_as_y(header), header.update({Field.TraceNumber: 0})),
    ],
    ids=["no depths", "no coordinates", "no numbers", "depth as elevation", "depth as y"],
)
def test_headers_that_say_less_or_say_it_otherwise(case, tmp_path, edit):
    observed = read_observed(write_segy(tmp_path / "a.sgy", EVERY_TRACE[::-1], edit=edit), case)
    assert observed.values == pytest.approx(EXPECTED, abs=1e-5)


def test_frequencies_that_the_case_cannot_hold_do_not_alias(case, tmp_path):
    times = 0.001 * np.arange(1001)

    def hum(_, values, __):
        values += np.sin(2 * np.pi * 230 * times) * np.sin(np.pi * times) ** 2

    observed = read_observed(write_segy(tmp_path / "a.segy", times=times, edit=hum), case)
    assert observed.values == pytest.approx(EXPECTED, abs=2e-3)


def test_bad_and_missing_traces_are_not_live_and_are_counted(case, tmp_path):
    def spoil(header, values, trace):
        header[Field.TraceIdentificationCode] = 2 if trace == (0, 1) else 1
        values *= {(0, 2): 0, (2, 0): np.nan}.get(trace, 1)

    present = [trace for trace in EVERY_TRACE if trace[0] != 1]
    observed = read_observed(write_segy(tmp_path / "a.segy", present, edit=spoil), case)
    live = np.array([[1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 1, 1]], dtype=bool)
    assert (observed.live == live).all()
    assert observed.values == pytest.approx(EXPECTED * live[:, None], abs=1e-5)
    assert observed.remarks == [
        "7 of 12 observed traces are left out: 1 flagged dead, 1 not finite, 1 all zero, "
        "4 missing; 1 of 3 shots have none left"
    ]


def shifted(field, trace):
    return lambda header, _, at: header.update({field: header[field] + 500 * (at == trace)})


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"edit": shifted(Field.SourceX, (1, 0))}, r"shot 702 is at \(417.5, 20\).* \(412.5, 20\)"),
        ({"edit": shifted(Field.GroupX, (2, 1))}, r"channel 2 of its shot 703 is at \(405.25, 30"),
        ({"edit": shifted(41, (0, 0))}, r"channel 1 of its shot 701 is at \(50, 25\)"),
        ({"edit": without(41, Field.TraceNumber), "traces": EVERY_TRACE[1:]}, "any of several"),
        ({"traces": [*EVERY_TRACE, (0, 0)]}, r"both belong to the receiver at \(50, 30\)"),
        ({"times": TIMES[:150]}, "end at t = 0.596, and the case's at 0.8"),
        (
            {"edit": lambda header, *_: header.update({Field.DelayRecordingTime: 2000})},
            "start at t = 2",
        ),
        ({"edit": lambda header, *_: header.update({Field.CoordinateUnits: 3})}, "degrees"),
        ({"edit": lambda header, *_: header.update({117: 2000})}, r"intervals of \[2000, 4000\]"),
    ],
)
def test_data_that_do_not_fit_are_refused(case, tmp_path, changes, complaint):
    with pytest.raises(lrnn.InputError, match=complaint):
        read_observed(write_segy(tmp_path / "a.segy", **changes), case)


def write_folder(folder, columns=range(4), delimiter=","):
    for shot in range(3):
        (folder / f"shot-{shot + 1}").mkdir(exist_ok=True)
        np.savetxt(
            folder / f"shot-{shot + 1}/traces.csv",
            np.column_stack([TIMES, *(signal(TIMES, shot, r) for r in columns)]),
            "%.8e",
            delimiter,
            header=delimiter.join(["t", *(f"r{r}" for r in columns)]),
            comments="",
        )
    return folder


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_folder_is_matched_by_its_numbers(case, tmp_path, delimiter):
    shutil.rmtree(write_folder(tmp_path, [3, 0, 2], delimiter) / "shot-1")
    observed = read_observed(tmp_path, case)
    assert (observed.live == np.outer([0, 1, 1], [1, 0, 1, 1])).all()
    assert observed.values == pytest.approx(EXPECTED * observed.live[:, None], abs=1e-7)


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [(range(3), "3 receivers and the case has 4"), (range(5), "channel 5 .* case's 4 receivers")],
)
def test_a_folder_of_other_receivers_is_refused(case, tmp_path, columns, complaint):
    with pytest.raises(lrnn.InputError, match=complaint):
        read_observed(write_folder(tmp_path, columns), case)


@given(st.booleans(), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(case, tmp_path_factory, is_segy, data):
    folder = tmp_path_factory.mktemp("damaged")
    path = write_segy(folder / "a.segy") if is_segy else write_folder(folder) / "shot-1/traces.csv"
    whole = bytearray(path.read_bytes())
    if data.draw(st.booleans()):
        # Cut inside a trace, or before the last row.
        path.write_bytes(whole[: 1 + 4 * data.draw(st.integers(0, len(whole) // 4 - 30))])
        with pytest.raises(lrnn.InputError):
            read_gathers(path if is_segy else folder)
        return
    places = st.integers(3200, 3840) if is_segy else st.integers(0, 300)
    for place, byte in data.draw(st.dictionaries(places, st.integers(0, 255), min_size=8)).items():
        whole[place] = byte
    path.write_bytes(whole)
    try:
        assert np.isfinite(read_observed(path if is_segy else folder, case).values).all()
    except lrnn.InputError as error:
        assert str(folder) in str(error)
