"""Surveys laid out here in a model, and written in map coordinates, must come back as they were."""

import re

import numpy as np
import pytest

import lrnn_fenics as lrnn
from lrnn_fenics.case.recorded.frequency import signal_frequency
from lrnn_fenics.cli import commands
from tests.formats.damage import corrupted, refusals
from tests.formats.recorders import file_header, seg2, trace

CASE = """
mesh = { box = [[0, 0], [1000, 400]], cells = 2 }
material = { speed = 1500 }
method = { name = "harmonic", tolerance = 0.1 }
survey = { file = "a.sgy" }
"""
TIMES = 0.004 * np.arange(151)
SOURCES = np.array([400.0, 500.0, 600.0])
OFFSETS = np.array([-50.0, -100.0, -150.0, -200.0])
STREAMER = SOURCES[:, None] + OFFSETS
START = np.array([431_200.0, 5_812_300.0])


def signal(shot, channel, t=TIMES):
    return (1 + shot + 0.1 * channel) * lrnn.Ricker(10, 0.3)(t)


EXPECTED = np.array([[signal(s, c) for c in range(4)] for s in range(3)]).mT


def heading(bearing):
    return np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])


def line(bearing=None, feather=0.0, unit=1.0, edit=lambda *_: {}, sources=SOURCES):
    """A streamer's traces, by shot and channel; on the map if there is a bearing."""
    traces = {}
    for shot, x in enumerate(sources):
        for channel, offset in enumerate(OFFSETS):
            way = 90 if bearing is None else bearing
            source = x * heading(way) + (0 if bearing is None else START)
            sx, sy, gx, gy = 100 / unit * np.r_[source, source + offset * heading(way + feather)]
            header = {"record": 11 + shot, "channel": 1 + channel, "offset": offset / unit}
            header |= {"sx": sx, "sy": sy, "gx": gx, "gy": gy, "scalar": -100, "z_scalar": -100}
            header |= {
                "depth": 600 / unit,
                "elevation": -900 / unit,
                "values": signal(shot, channel),
            }
            traces[shot, channel] = trace(**header | edit(shot, channel))
    return traces


def blank(*names):
    return lambda *_: dict.fromkeys(names, 0)


def keys(bearing, unit=1.0):
    ends = np.array([START, START + 1000 * heading(bearing)]) / unit
    return [f"survey.start={ends[0].tolist()}", f"survey.towards={ends[1].tolist()}"]


@pytest.fixture
def load(tmp_path):
    def load(traces, *changes, head=()):
        if traces is not None:
            parts = traces.values() if isinstance(traces, dict) else traces
            (tmp_path / "a.sgy").write_bytes(file_header(*head) + b"".join(parts))
        (tmp_path / "case.toml").write_text(CASE)
        return lrnn.load_case(tmp_path / "case.toml", changes)

    return load


def places(case):
    shots = case.shots.values()
    receivers = [case.problem.receivers.of_shot(shot) for shot in shots]
    return np.array([shot[0].position for shot in shots]), np.array(receivers)


def assert_streamer(case, shift=0.0, levels=(6, 9), scale=1.0):
    sources, receivers = (points / scale for points in places(case))
    assert sources[:, 0] == pytest.approx(SOURCES + shift, abs=0.03)
    assert receivers[..., 0] == pytest.approx(STREAMER + shift, abs=0.03)
    assert sources[:, -1] == pytest.approx(levels[0], abs=0.01)
    assert receivers[..., -1] == pytest.approx(levels[1], abs=0.01)
    assert lrnn.read_observed(None, case).values == pytest.approx(EXPECTED, abs=1e-6)


def said(told, pattern):
    return any(re.search(pattern, remark) for remark in told.remarks)


@pytest.mark.parametrize("bearing", [0, 37, 180, 251])
def test_a_line_on_any_bearing_is_given_or_fitted(load, bearing):
    case = load(line(bearing), *keys(bearing))
    assert_streamer(case)
    assert list(case.shots) == [11, 12, 13] and case.problem.end == pytest.approx(0.6)
    assert len(case.problem.receivers.laid_out(list(case.shots.values()))[0].positions) <= 9
    assert_streamer(load(None, keys(bearing)[0]))
    fitted = load(None)
    assert_streamer(fitted, shift=100)  # From 200 to 600, centred in 0 to 1000.
    reported = re.findall(r"survey\.\w+ = \[.*?\]", " ".join(fitted.remarks))
    assert len(reported) == 2
    assert_streamer(load(None, *reported), shift=100)


def test_a_feathered_streamer_keeps_its_offsets(load):
    case = load(line(37, feather=10), *keys(37))
    assert_streamer(case)
    assert said(case, r"receivers up to 34\.7 beside .* up to 3\.0\d along")
    with pytest.warns(lrnn.AccuracyWarning, match="crooked"):
        load(line(37, feather=25), *keys(37))
    with pytest.raises(lrnn.InputError, match="too far from a straight line"):
        load(line(37, feather=60), *keys(37))


def test_three_dimensions_and_one(load):
    case = load(line(37, feather=30), *keys(37), "mesh.box=[[0, -200, 0], [1000, 200, 300]]")
    sources, receivers = places(case)
    assert sources[0] == pytest.approx([400, 0, 6], abs=0.02)
    assert receivers[0, -1] == pytest.approx([400 - 200 * np.sqrt(0.75), 100, 9], abs=0.02)
    assert places(load(line(), "mesh.box=[0, 1000]"))[1][..., 0] == pytest.approx(STREAMER)


def test_feet_and_kilometres(load):
    traces = line(37, unit=0.3048)
    in_km = ["mesh.box=[[0, 0], [1, 0.4]]", "material.speed=1.5", "survey.unit=km"]
    assert_streamer(load(traces, *keys(37, 0.3048), *in_km, head=[(3255, "h", 2)]), scale=1e-3)
    case = load(None, *keys(37, 0.3048), "mesh.box=[[0, 0], [3000, 900]]")
    assert_streamer(case, scale=1 / 0.3048)
    assert said(case, "in feet")


LAND = {"ground": 31_000, "elevation": 30_700}


@pytest.mark.parametrize(
    ("header", "changes", "levels", "remark"),
    [
        (LAND, ["survey.datum=320"], (16, 13), ""),
        (LAND, [], (6, 3), "survey.datum = 310,"),
        (LAND, ["mesh.vertical=height"], (304, 307), ""),
        (LAND, ["survey.datum=305"], (1, 0), "12 receivers lay above .* up to 2,"),
        (LAND, ["source.depth=1", "receivers.depth=2"], (1, 2), "source depths contradict"),
        ({}, ["mesh.vertical=height"], (394, 391), "survey.datum = -400,"),
        ({}, ["mesh.box=[[0, -80], [1000, 400]]"], (6, 9), ""),
        ({}, ["receivers.depth=12"], (6, 12), r"\(12\) in place of \(9\)"),
        ({"elevation": 900}, ["survey.vertical=depth"], (6, 9), ""),
        ({"elevation": 0, "depth": 0}, [], (0, 0), "no depth or elevation"),
        ({"sy": 2000, "gy": 30_000, "depth": 0}, ["survey.vertical=y"], (20, 300), ""),
    ],
)
def test_depths_and_elevations(load, header, changes, levels, remark):
    case = load(line(edit=lambda *_: header), *changes)
    assert_streamer(case, levels=levels)
    assert said(case, remark)


def test_points_with_no_elevation_follow_the_topography(load, tmp_path):
    import meshio

    corners = [[0, -300, 0], [1000, -300, 0], [1000, 100, 0], [0, 0, 0]]
    meshio.write(tmp_path / "hill.vtu", meshio.Mesh(corners, {"triangle": [[0, 1, 2], [0, 2, 3]]}))
    mesh = "mesh={ file = 'hill.vtu', vertical = 'height' }"
    case = load(line(edit=blank("elevation")), mesh)
    assert_streamer(case, levels=(SOURCES / 10 - 6, STREAMER / 10))


TYPED_SOURCES = "source.line={ start = [400, 6], end = [600, 6], count = 3 }"
TYPED_STREAMER = "receivers.line={ start = [-50, 3], end = [-200, 3], count = 4 }"


@pytest.mark.parametrize(
    ("edit", "changes"),
    [
        (blank("gx"), []),
        (blank("sx"), []),
        (blank("sx", "gx"), [TYPED_SOURCES]),
        (lambda *_: {"units": 2}, [TYPED_SOURCES]),
        (blank("gx", "offset"), [TYPED_STREAMER, "receivers.relative=true"]),
        (blank("record"), []),
        (blank("record", "channel"), []),
        (lambda *_: {"record": 1}, []),
    ],
)
def test_headers_that_say_less(load, edit, changes):
    case = load(line(edit=edit), *changes)
    assert_streamer(case)
    assert not said(case, "contradict")


def test_a_blank_trace_among_map_coordinates_is_placed_by_its_offset(load):
    traces = line(37, edit=lambda *at: blank("sx", "sy", "gx", "gy")() if at == (1, 2) else {})
    assert_streamer(load(traces, *keys(37)))


def test_typed_positions_lay_the_line_and_correct_it_aloud(load):
    assert_streamer(load(line(251), TYPED_SOURCES))
    wrong = line(edit=lambda shot, _: {"sx": 55_000} if shot == 1 else {})
    assert said(load(wrong), "offsets contradict the positions of 4 of 12")
    case = load(wrong, "source={ shot = 12, position = [500, 6] }")
    assert_streamer(case)
    assert said(case, r"contradict the headers .* \(500\) in place of \(550\)")


def test_choosing_shots_does_not_move_them(load):
    for choice in ("[11, 13]", "{ first = 11, every = 2 }"):
        case = load(line(37), f"survey.shots={choice}")
        observed = lrnn.read_observed(None, case)
        assert places(case)[0][:, 0] == pytest.approx([500, 700], abs=0.02)
        assert observed.values == pytest.approx(EXPECTED[::2], abs=1e-6)
        assert observed.shots.tolist() == [11, 13]


def test_missing_dead_and_auxiliary_traces_keep_the_others_in_their_columns(load):
    traces = line(37, edit=lambda *at: {"kind": 2, "gx": 0, "gy": 0} if at == (2, 0) else {})
    del traces[1, 1]
    case = load([trace(np.ones(30), kind=4, record=11), *traces.values()], *keys(37))
    observed = lrnn.read_observed(None, case)
    assert observed.channels.tolist() == [[1, 2, 3, 4], [1, 0, 3, 4], [1, 2, 3, 4]]
    assert np.argwhere(~observed.live).tolist() == [[1, 1], [2, 0]]
    assert observed.values == pytest.approx(EXPECTED * observed.live[:, None], abs=1e-6)
    assert places(case)[1][..., 0][observed.live] == pytest.approx(
        STREAMER[observed.live], abs=0.03
    )
    assert said(observed, "1 flagged dead, 1 missing")


def test_two_shots_at_one_position_keep_their_own_receivers(load):
    def other_side(shot, channel):
        return {"gx": 100 * (400 - OFFSETS[channel])} if shot else {}

    sources, receivers = places(load(line(sources=[400, 400], edit=other_side)))
    assert sources[:, 0] == pytest.approx(400, rel=1e-12)
    assert receivers[..., 0] == pytest.approx(400 + np.array([OFFSETS, -OFFSETS]))


def test_a_file_for_each_shot(load, tmp_path):
    for shot, name in enumerate(["9.dat", "10.dat", "11.dat"]):
        strings = ["SAMPLE_INTERVAL 0.004", "SHOT_SEQUENCE_NUMBER 1", "SOURCE_LOCATION 0.00"]
        traces = [
            (5, 151, signal(shot, c).tobytes(), [*strings, f"RECEIVER_LOCATION {20 + 5 * c}"])
            for c in range(4)
        ]
        (tmp_path / name).write_bytes(seg2(traces))
    case = load(None, "survey.file=*.dat")
    assert list(case.shots) == [1, 2, 3] and not case.problem.receivers.relative
    assert case.problem.receivers.positions[:, 0].tolist() == [20, 25, 30, 35]
    for path in (None, tmp_path / "*.dat"):
        assert lrnn.read_observed(path, case).values == pytest.approx(EXPECTED)


def test_components(load):
    traces = [*line(edit=lambda *_: {"kind": 11}).values()]
    traces += line(edit=lambda s, c: {"kind": 12, "values": -signal(s, c)}).values()
    assert_streamer(load(traces, "field=pressure"))
    for choice in ("vertical", 12):
        observed = lrnn.read_observed(None, load(None, f"survey.component={choice}"))
        assert observed.values == pytest.approx(-EXPECTED, abs=1e-6)
    with pytest.raises(lrnn.InputError, match="'pressure', 'vertical'; choose one"):
        load(None)


def test_time_that_was_muted_or_not_recorded_is_not_known(load):
    edits = {
        (0, 0): {"mute_end": 200},
        (0, 1): {"mute_start": 400, "mute_end": 440},
        (1, 0): {"delay": 40, "values": signal(1, 0, TIMES[10:])},
        (2, 3): {"values": signal(2, 3, TIMES[:120])},
    }
    observed = lrnn.read_observed(None, load(line(edit=lambda *at: edits.get(at, {}))))
    known = np.ones(EXPECTED.shape, dtype=bool)
    known[0, :51, 0] = known[0, 100:111, 1] = known[1, :10, 0] = known[2, 120:, 3] = False
    assert np.array_equal(observed.known, known) and said(observed, "2 traces as muted")
    assert observed.values == pytest.approx(EXPECTED * known, abs=1e-6)


def test_the_case_shortens_shifts_and_resamples(load):
    case = load(line(), "time.end=0.4", "receivers.interval=0.008", "survey.delay=-0.016")
    observed = lrnn.read_observed(None, case)
    assert observed.values == pytest.approx(EXPECTED[:, 4:105:2], abs=1e-3)
    assert observed.known is None


def test_the_wavelet_is_given_or_stood_in_for(load):
    case = load(line())
    assert not case.has_wavelet and said(case, "no wavelet")
    assert case.problem.sources[0].wavelet.frequency == pytest.approx(10, rel=0.15)
    case = load(None, "source={ frequency = 7, amplitude = 3 }")
    assert case.has_wavelet
    assert {(s.wavelet.frequency, s.amplitude) for (s,) in case.shots.values()} == {(7, 3)}


@pytest.mark.parametrize("fault", ["swell", "hum", "noise", "spikes", "loud channels"])
def test_the_stand_in_is_not_steered_by_faults(fault):
    rng = np.random.default_rng(0)
    t = 0.002 * np.arange(1500)
    values = np.array([lrnn.Ricker(20, delay)(t) for delay in rng.uniform(0.2, 2.5, 60)])
    phases = rng.uniform(0, 7, (60, 1))
    if fault == "spikes":
        values[np.arange(0, 60, 4), rng.integers(1500, size=15)] = 1e4
    else:
        values += {
            "swell": 3 * np.sin(2 * np.pi * rng.uniform(0.3, 2, (60, 1)) * t + phases),
            "hum": 0.5 * np.sin(2 * np.pi * 50 * t + phases),
            "noise": 0.15 * rng.normal(size=values.shape),
            "loud channels": 1e3 * (phases < 1.5) * rng.normal(size=values.shape),
        }[fault]
    assert signal_frequency(values, 0.002) == pytest.approx(20, rel=0.15)


def test_other_files_are_put_in_the_model_in_the_same_way(load, tmp_path):
    case = load(line(37))
    traces = line(37, edit=lambda s, c: {"record": 90 - s, "values": 2 * signal(s, c)})
    (tmp_path / "b.su").write_bytes(b"".join(list(traces.values())[:3:-1]))
    observed = lrnn.read_observed([tmp_path / "b.su"], case)
    assert observed.values[1:] == pytest.approx(2 * EXPECTED[1:], abs=1e-6)
    assert not observed.live[0].any() and observed.shots.tolist() == [11, 89, 88]
    (tmp_path / "b.su").write_bytes(b"".join(line(37, sources=[450]).values()))
    with pytest.raises(lrnn.InputError, match=r"its shot 11 is at \(550"):
        lrnn.read_observed(tmp_path / "b.su", case)


@pytest.mark.parametrize("sign", [1, -1])
def test_without_a_survey_offsets_are_used_or_their_contradiction_is_told(load, tmp_path, sign):
    typed = [TYPED_SOURCES, TYPED_STREAMER, "receivers.relative=true", "receivers.interval=0.004"]
    (path := tmp_path / "typed.toml").write_text(CASE.replace("survey = ", "# "))
    case = lrnn.load_case(path, [*typed, "source.frequency=10", "time.end=0.6"])

    def observe(edit):
        traces = line(edit=lambda s, c: {"sx": 0, "gx": 0} | edit(c))
        (tmp_path / "b.su").write_bytes(b"".join(traces.values()))
        observed = lrnn.read_observed(tmp_path / "b.su", case)
        assert observed.values == pytest.approx(EXPECTED, abs=1e-6)
        return observed

    assert said(observe(lambda c: {"channel": 4 - c, "offset": sign * OFFSETS[c]}), "by their offs")
    assert said(observe(lambda c: {"offset": sign * 3 * OFFSETS[c]}), "offsets contradict")
    with pytest.raises(lrnn.InputError, match=r"--observed, or as survey\.file"):
        lrnn.read_observed(None, case)


@pytest.mark.parametrize(
    ("edit", "changes", "complaint"),
    [
        (blank("sx", "gx"), [], "no usable position for shot 11"),
        (blank("gx", "offset"), [], "no usable receiver coordinates or offsets"),
        (blank(), ["mesh.box=[[0, 0], [300, 400]]"], "beside the mesh: the survey spans"),
        (blank(), ["survey.datum=-100"], "3 of 3 sources above or below"),
        (lambda *_: {"elevation": 900}, [], "survey.vertical"),
        (blank(), ["survey.shots=[11, 14]"], "has 14, but .* 11 to 13"),
        (blank(), ["survey.towards=[1, 2]"], "without survey.start"),
        (blank(), ["survey.component=radial"], "no traces of the kind 'radial'"),
        (blank(), ["time.end=0.7"], "give 0.6 or less"),
        (blank(), ["source.positions=[[1, 1]]"], "1 positions, and the .survey. has 3"),
        (blank(), ["receivers.positions=[[1, 1]]"], "1 positions, .* 4 channels"),
        (blank(), ["source={ shot = 11, frequency = 5 }"], "shot 12 has no wavelet"),
        (lambda *_: {"values": 0 * TIMES}, [], "zero or NaN"),
    ],
)
def test_a_refusal_names_the_cause(load, edit, changes, complaint):
    with pytest.raises(lrnn.InputError, match=complaint):
        load(line(edit=edit), *changes)


@pytest.mark.slow
def test_damaged_headers_are_placed_or_refused(load, tmp_path):
    short = line(37, edit=lambda s, c: {"values": signal(s, c)[::10], "dt": 40_000})
    versions = [file_header() + data for data in corrupted(b"".join(short.values()), 80)]
    assert refusals(tmp_path / "a.sgy", lambda _: lrnn.read_observed(None, load(None)), versions)


@pytest.mark.slow
def test_the_commands_need_only_the_case(load, tmp_path, capsys):
    case = load(line(37))
    path = str(tmp_path / "case.toml")
    sides = ["--set", "boundary={ on = 'all', type = 'absorbing' }"]
    run = ["run", path, *sides, "--out", str(tmp_path / "run"), "--set", "output.segy=true"]
    assert commands.main(run) == 0
    assert "stands in for it" in capsys.readouterr().err
    modelled = lrnn.read_observed(tmp_path / "run", case)
    again = load(None, "survey.file=run/survey.segy")
    assert places(again)[1] == pytest.approx(places(case)[1], abs=1e-3)
    assert lrnn.read_observed(None, again).values == pytest.approx(modelled.values, rel=1e-5)
    gradient = ["gradient", path, *sides, "--out", str(tmp_path / "gradient")]
    assert commands.main(gradient) == 2
    assert "needs the sources' wavelet" in capsys.readouterr().err
    frequency = next(iter(case.shots.values()))[0].wavelet.frequency
    assert commands.main([*gradient, "--set", f"source={{ frequency = {frequency} }}"]) == 0
