"""Surveys as people describe them, and the mistakes that they make."""

import warnings

import meshio
import numpy as np
import pytest
from scipy.special import erf

import lrnn_fenics as lrnn
from lrnn_fenics.methods.solve import checked_task

SURVEY = """
mesh = { box = [[0, 0], [2000, 1000]], cells = [4, 2] }
material = { speed = 2000 }
boundary = { on = "all", type = "neumann" }
time = { end = 1.0 }
source = { line = { start = [200, 50], end = [1000, 50], count = 3 }, frequency = 5 }
receivers = { positions = [[100, 20], [700, 20]], interval = 0.004 }
"""


def positions(case):
    return {n: [source.position.tolist() for source in shot] for n, shot in case.shots.items()}


def heard(case):
    return np.array([case.problem.receivers.of_shot(shot) for shot in case.shots.values()])


def warnings_of(path, changes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case = lrnn.load_case(path, changes)
        checked_task(case.problem, list(case.shots.values()), 1e-3, keep=[])
    return " | ".join(str(warning.message) for warning in caught)


def test_each_point_of_a_list_a_file_or_a_line_is_a_shot(case_file):
    case_file("station;depth;x\nA;7,5;30\nB;8;60\n", "shots.csv")
    entries = "{positions = 'shots.csv', frequency = 5}, {positions = [[1, 2]], frequency = 6, "
    entries += "line = {start = [0, 9], end = [10, 9], count = 2}}"
    case = lrnn.load_case(case_file(SURVEY), [f"source = [{entries}]"])
    assert positions(case) == {1: [[30, 7.5]], 2: [[60, 8]], 3: [[1, 2]], 4: [[0, 9]], 5: [[10, 9]]}
    assert len({source.wavelet for (source,) in case.shots.values()}) == 2


def test_relative_receivers_follow_the_shot(case_file):
    case = lrnn.load_case(case_file(SURVEY), ["receivers.relative = true"])
    assert heard(case).tolist() == [[[x + 100, 70], [x + 700, 70]] for x in (200, 600, 1000)]


@pytest.mark.parametrize("side", ["ymin", "ymax"])
@pytest.mark.parametrize("relative", [False, True])
def test_a_depth_follows_the_ground(case_file, tmp_path, side, relative):
    corners = np.array([[0, 0, 0], [2000, 200, 0], [2000, 600, 0], [0, 1000, 0]], dtype=float)
    meshio.Mesh(corners, {"triangle": [[0, 1, 2], [0, 2, 3]]}).write(tmp_path / "a.xdmf")
    changes = [
        "mesh = {file = 'a.xdmf'}",
        "source.line = {start = 200, end = 1000, count = 3}",
        *("source.depth = 30", "receivers.depth = 5", "receivers.positions = [100, 700]"),
        *(f"{table}.surface = {side}" for table in ("source", "receivers")),
        f"receivers.relative = {str(relative).lower()}",
    ]
    case = lrnn.load_case(case_file(SURVEY), changes)

    def below(x, depth):
        return np.stack([x, 0.1 * x + depth if side == "ymin" else 1000 - 0.2 * x - depth], -1)

    x = np.array([[200.0], [600], [1000]])
    assert np.array(list(positions(case).values())) == pytest.approx(below(x, 30))
    assert heard(case) == pytest.approx(below(relative * x + [100, 700], 5))
    assert not case.remarks


def test_a_depth_says_which_side_it_took_for_the_surface(case_file):
    case = lrnn.load_case(case_file(SURVEY), ["source = {position = 9, depth = 4, frequency = 5}"])
    assert positions(case) == {None: [[9, 4]]} and "y is taken for depth" in case.remarks[0]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (["source.shot = 4"], "each point is a shot of its own"),
        (["source.position = [1, 1]"], "write positions"),
        (["source.line = []"], "source has no points"),
        (["source.line.end = [3000, 50]"], r"source 2 at \(3000, 50\) is outside"),
        (["source.depth = 5"], "start = .* give only x"),
        (["receivers.depth = 5"], "positions = .* give only x"),
        (["receivers.surface = ymin"], "no meaning without `depth`"),
        (["receivers.relative = true", "source.line.end = [1900, 50]"], r"\(2600, 70\) is outside"),
        (["receivers.relative = true", "source = []"], "give every shot a source"),
    ],
)
def test_a_bad_survey_is_refused(case_file, changes, complaint):
    with pytest.raises(lrnn.InputError, match=complaint):
        lrnn.load_case(case_file(SURVEY), changes)


KILOMETRES = [
    *("mesh.box = [[0, 0], [2, 1]]", "receivers.positions = [[0.1, 0.1]]"),
    "source = {position = [1, 0.5], frequency = 5}",
]
SWELL = ["source = []", "initial.u = 'cos(x / 1000)'"]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (["receivers.interval = 0.05"], "aliased"),
        (["receivers.positions = [[1, 1], [600, 50]]"], "receiver 1 is on the source at (600, 50)"),
        (["receivers.positions = [[0, 0]]", "receivers.relative = true"], "3 of 3 traces"),
        (["material.speed = 2"], "multiply the speeds"),
        (["material = {speed = 2, eta = 600}"], "multiply the speeds"),
        (["material.speed = 2", *SWELL], "multiply the speeds"),
        (KILOMETRES, "divide the speeds"),
        ([*KILOMETRES, *SWELL], "divide the speeds"),
        (["material = [{speed = 2000}, {where = 'y < 500', speed = 1.5}]"], "some are in km/s"),
    ],
)
def test_a_likely_mistake_gets_a_warning(case_file, changes, complaint):
    assert complaint in warnings_of(case_file(SURVEY), changes)


@pytest.mark.parametrize(
    "changes",
    [
        [],
        ["receivers.interval = 0.04"],
        ["receivers.positions = [[600.1, 50]]"],
        ["time.end = 200"],
        ["source.frequency = 300", "time.end = 0.2", "receivers.interval = 2e-4"],
        [*KILOMETRES, "material.speed = 2"],
        [*KILOMETRES, "material.speed = 2", "time.end = 500", *SWELL],
        # A core sample, in metres.
        [*KILOMETRES, "source.frequency = 2e4", "time.end = 2e-3", "receivers.interval = 1e-6"],
        # In 1-D, u is finite at a source.
        [
            "mesh = {box = [0, 2000]}",
            "source = {position = 5, frequency = 5}",
            "receivers.positions = [5]",
        ],
    ],
)
def test_sound_cases_get_none(case_file, changes):
    assert warnings_of(case_file(SURVEY), changes) == ""


def test_wrong_units_are_named_before_the_memory_that_they_would_take(case_file):
    with pytest.warns(lrnn.AccuracyWarning, match="km/s"), pytest.raises(lrnn.InputError):
        lrnn.load_case(
            case_file(SURVEY), ["material.speed = 0.02", "mesh = {box = [[0, 0], [2e3, 1e3]]}"]
        )


def step(t):
    return (1 + erf((t - 0.3) / 0.06)) / 2


@pytest.mark.parametrize("last", [1.0, 1.3, 20.0])
def test_a_step_is_measured_by_its_rise_however_long_it_stays_on(last):
    times = np.linspace(0, last, round(200 * last) + 1)
    omega, power = lrnn.SampledWavelet(times, step(times)).spectrum(1.0)
    # The rise is a Gaussian, and the plateau counts for one run.
    expected = np.exp(-((0.06 * omega) ** 2) / 2) / (omega**2 + (2 * np.pi) ** 2)
    assert power / power[0] == pytest.approx(expected / expected[0], abs=1e-3)


@pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
def test_a_source_that_stays_on_gives_a_ramp(case_file, tmp_path):
    times = np.linspace(0, 20, 4001)
    np.savetxt(tmp_path / "step.csv", np.column_stack([times, step(times)]), delimiter=",")
    changes = [
        *("mesh = {box = [0, 2000]}", "boundary.type = absorbing", "receivers.positions = [1400]"),
        "source = {position = 1000, wavelet = 'step.csv'}",
    ]
    case = lrnn.load_case(case_file(SURVEY), changes)
    traces = lrnn.solve(case.problem, case.method, keep=[]).traces
    # u is the integral of the wavelet up to t − r/ξ, over 2ξ.
    lag = (traces.times - 0.2 - 0.3) / 0.06
    ramp = 0.03 * (lag * (1 + erf(lag)) + np.exp(-(lag**2)) / np.sqrt(np.pi)) / 4000
    assert np.linalg.norm(traces.values[:, 0] - ramp) < 1e-3 * np.linalg.norm(ramp)
