"""Cases whose last coordinate is height: SEG-Y, the way back from it, and the pictures."""

import numpy as np
import pytest
import segyio
from matplotlib.figure import Figure
from segyio import TraceField as Field

import lrnn_fenics as lrnn
from lrnn_fenics.cli import main

# The ground is at y = 100. The well's receivers mirror each other about y = 0.
CASE = """
mesh = { box = [[0, -200], [600, 100]], cells = [3, 2] }
material = { speed = { file = "speed.npy", spacing = 100.0, origin = [0, -200] } }
time = { end = 0.6 }
source = { positions = [200, 300], depth = 20, surface = "ymax", frequency = 4 }
receivers = { positions = [[450, 60], [450, -60]], interval = 0.004 }
method = { name = "harmonic", tolerance = 0.1 }
"""
SOURCES = [[200, 80], [300, 80]]
ONLY_COORDINATES = [f"source={{positions={SOURCES}, frequency=4}}"]
VALUES = np.arange(1.0, 5.0).reshape(2, 1, 2) * np.ones((151, 1))


@pytest.fixture
def path(case_file, tmp_path):
    np.save(tmp_path / "speed.npy", np.tile([2000.0, 1800, 1600, 1500], (7, 1)))
    return case_file(CASE)


def gathers():
    return [
        lrnn.Traces(0.004 * np.arange(151), np.array([[450, 60], [450, -60]]), v) for v in VALUES
    ]


def levels(path):
    """Each trace's surface elevation, source depth and receiver elevation."""
    fields = Field.SourceSurfaceElevation, Field.SourceDepth, Field.ReceiverGroupElevation
    with segyio.open(path, ignore_geometry=True) as file:
        return [[h[field] / -h[Field.ElevationScalar] for field in fields] for h in file.header]


@pytest.mark.parametrize(
    ("changes", "upward"),
    [
        ([], True),
        (ONLY_COORDINATES, False),
        ([*ONLY_COORDINATES, "mesh.vertical=height"], True),
        (["mesh.vertical=depth"], False),
        (["receivers={positions=[450], depth=5, surface='ymin', interval=0.004}"], False),
    ],
)
def test_how_a_case_says_that_y_is_height(path, changes, upward):
    case = lrnn.load_case(path, changes)
    assert case.upward == upward
    assert case.shots[1][0].position == pytest.approx([200, 80])
    assert case.ground == (pytest.approx({1: 100, 2: 100}) if upward else None)


def test_the_key_gives_the_surface_that_a_depth_is_measured_from(path):
    case = lrnn.load_case(
        path, ["mesh.vertical=height", "source={position=200, depth=20, frequency=4}"]
    )
    assert case.problem.sources[0].position == pytest.approx([200, 80])


def test_depths_are_below_the_ground_and_elevations_above_zero(tmp_path):
    lrnn.write_segy(gathers(), tmp_path / "a.segy", SOURCES, upward=True, ground=[100, 85])
    assert levels(tmp_path / "a.segy") == [[100, 20, 60], [100, 20, -60], [85, 5, 60], [85, 5, -60]]
    lrnn.write_segy(gathers()[0], tmp_path / "a.segy", SOURCES[0], ground=50)
    assert levels(tmp_path / "a.segy") == [[-50, 30, -60], [-50, 30, 60]]
    with pytest.raises(lrnn.InputError, match="`ground` one number"):
        lrnn.write_segy(gathers(), tmp_path / "a.segy", SOURCES, ground=[1, 2, 3])


@pytest.mark.parametrize("changes", [[], ONLY_COORDINATES])
@pytest.mark.parametrize("options", [{"upward": True, "ground": 100}, {}])
def test_our_files_are_read_back_whether_or_not_they_knew_of_height(path, changes, options):
    lrnn.write_segy(gathers(), path.with_suffix(".segy"), SOURCES, **options)
    observed = lrnn.read_observed(path.with_suffix(".segy"), lrnn.load_case(path, changes))
    assert observed.values == pytest.approx(VALUES)


def test_elevations_from_another_program_are_heights(path):
    file = path.with_suffix(".segy")
    lrnn.write_segy(gathers(), file, SOURCES, upward=True, ground=100)
    file.write_bytes(b" " * 3200 + file.read_bytes()[3200:])
    assert lrnn.read_observed(file, lrnn.load_case(path)).values == pytest.approx(VALUES)


def sections(figure):
    return [axes for axes in figure.axes if axes.images and axes.get_ylabel() == "y"]


def test_the_survey_picture_is_told_which_way_is_up(path):
    case = lrnn.load_case(path)
    for upward, limits in ((True, (-200, 100)), (False, (100, -200))):
        (axes,) = sections(lrnn.plot_survey(case.problem, [case.shots[1]], upward=upward))
        assert axes.get_ylim() == pytest.approx(limits)


@pytest.mark.slow
def test_every_command_has_the_ground_on_top(path, tmp_path, monkeypatch):
    figures = []
    make = Figure.__init__

    def note(figure, *arguments, **options):
        make(figure, *arguments, **options)
        figures.append(figure)

    monkeypatch.setattr(Figure, "__init__", note)
    out = tmp_path / "out"
    outputs = "--set=output={segy=true, snapshots=true, animation=true, frames=2}"
    one_shot = "--set=source={position=200, depth=20, surface='ymax', frequency=4}"
    observed = [f"--observed={out / 'survey.segy'}", "--set=source.amplitude=1.2"]
    assert main(["run", str(path), f"--out={out}", outputs]) == 0
    assert main(["run", str(path), f"--out={tmp_path / 'one'}", one_shot, outputs]) == 0
    for command in (["check"], ["gradient", *observed], ["invert", *observed, "--iterations=1"]):
        assert main([*command, str(path), f"--out={tmp_path / command[0]}"]) == 0
    assert levels(out / "survey.segy") == [[100, 20, 60], [100, 20, -60]] * 2
    assert levels(tmp_path / "one" / "gather.segy") == [[100, 20, 60], [100, 20, -60]]
    # The fit's picture has gathers, and no section.
    figures = [each for each in figures if "explained" not in each.get_suptitle()]
    assert len(figures) == 11
    for figure in figures:
        assert {axes.yaxis_inverted() for axes in sections(figure)} == {False}
