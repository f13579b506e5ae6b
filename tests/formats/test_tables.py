"""CSV files as people save them."""

import numpy as np
import pytest
from damage import corrupted, cut, refusals
from hypothesis import given
from hypothesis import strategies as st
from problems import LINE, solve_case

import lrnn_fenics as lrnn
from comparisons.runs import misfit
from lrnn_fenics.formats.tables import read_table

COLUMNS = [("x",), ("y", "z", "depth")]
CLEAN, VALUES = "x,y\n1250.5,-0.25\n3,1e-3\n", [[1250.5, -0.25], [3, 0.001]]

pytestmark = pytest.mark.filterwarnings("error")


def read(folder, content, **options):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / "a.csv", COLUMNS, **options)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "  ", " , ", "|")),
        *(CLEAN.replace(",", mark).replace(".", ",") for mark in (";", "\t", " ")),
        "Geophone, Gelände 2024\n".encode("cp1252") + CLEAN.encode(),
        "Line 7, as laid out\n\n# metres\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"x","y"\n"1250,5","-0,25"\n"3","0,001"',
        CLEAN[4:],
        "#x,y\n#7,8\n" + CLEAN[4:],
        CLEAN.replace("-", "−"),
        "Depth (m),name,X (m)\n-0.25,first,1250.5\n1e-3,second,3\n",
        ",x,y\n0,1250.5,-0.25\n1,3,1e-3\n",
        *(
            f"1250.5{mark}-0.25{remark}\n3{mark}1e-3\n"
            for mark in " ,;\t"
            for remark in (
                *("  # next to the well, 12 m off", "#well", " // well", " % by the well"),
                *(" (by the old well)", " next to the old well", f"{mark}by{mark}the{mark}well"),
            )
        ),
        "1250.5 -0.25\n3 1e-3 moved in 2024\n",
        "id,x,y,soil,state,crew\nG1,1250.5,-0.25,sand,good,A\nG2,3,1e-3\n",
        "name,x,y\nLine 7 #12,1250.5,-0.25\nLine 7 #13,3,1e-3\n",
        "name,x,y\nA &amp; B,1250.5,-0.25\nC,3,1e-3\n",
        f"```csv\n{CLEAN}```\n",
        "x,y\nm,m\n" + CLEAN[4:],
        "# z x\n-0.25 1250.5\n1e-3 3\n",
        "x,y,z\n1250.5,0,-0.25\n3,0,1e-3\n",
        "1250.5,,-0.25\n3,,1e-3\n",
        ";;;1250,5;-0,25\n;;;3;1e-3\n",
        "x,,y,note\n1250.5,,-0.25,\n3,,1e-3,\n",
        "name,x,y\nSummit 1,1250.5,-0.25\nTotal E&P 2,3,1e-3\n",
        "x,y,z\n1250.5,-0.25,0\n3,1e-3,0\n",
        "# x y z\n1250.5 0 -0.25\n3 0 1e-3\n",
    ],
)
def test_dialects_give_the_clean_result(tmp_path, content):
    assert read(tmp_path, content).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("x;y\n1,250;2,500\n", "line 2: '1,250' may be a decimal or have a thousands separator"),
        ("x;y\n1.250;7\n", "may be a decimal"),
        ("x;y\n1.250,5;7\n", "is not a number"),
        ("x;y\n1,5;7.25\n", "another decimal mark"),
        ("x,y\n1,5,2,5\n", "line 2 has 4 values"),
        ("x,y\n1,2\n3\n", "line 3 has 1 values"),
        ("x,y\n1,2\n,4\n", "line 3: '' is not a number"),
        ("x,y\n1 m,2 m\n3,4\n", "line 2: '1 m' is not a number"),
        ("x,y\n#VALUE!,2\n3,4\n", "line 2: '#VALUE!' is not a number"),
        ("x;y\n3;4\n#NV;2\n", "line 3: '#NV' is not a number"),
        ("x,y\nnan,2\n", "'nan' is not a number"),
        ("x,y\n1,2\ntotal,2\n", "line 3 is a spreadsheet's 'total'"),
        ("x,y,name\n1,2,A\n1,2,Grand total\n", "line 3 is a spreadsheet's"),
        ("id,name,x,y\n1,A,1,2\n,Total (1 shot),1,2\n", "line 3 is a spreadsheet's"),
        ("1 2\n1 2 sum\n", "line 2 is a spreadsheet's"),
        ("name,x,depth\nA,1,\nB,2,\n", "no values under 'depth'"),
        ("name,x,y\nA,1,2\nTotal,1,2\n", "line 3 is a spreadsheet's 'Total'"),
        ("x,y\n1,2,by the well\n1,5,2\n", "line 3 has 3 values"),
        ("north,x\n1,2\n", "header .* is unclear"),
        ("x,y\n", "no rows of numbers"),
        ("x,y,z\n1,2,3\n4,5,6\n", "values under y and z"),
        ("x,y,z\n1,2,3\n4,2,3\n", "values under y and z"),
        ("7,2,3\n4,5,6\n", "line 1 has 3 values"),
        ("1,250,0\n2,300,0\n", "line 1 has 3 values"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, complaint):
    with pytest.raises(lrnn.InputError, match=complaint):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        ("x,y,z\n1250.5,40,-0.25\n3,40,1e-3\n", "z is used, and y = 40 is ignored"),
        ("x,y,z\n1250.5,-0.25,\n3,1e-3,\n", "no values under 'z', so that column is ignored"),
        ("x,y,z\n1250.5,,-0.25\n3,,1e-3\n", "no values under 'y', so that column is ignored"),
        ("1250.5 0 -0.25\n3 0 1e-3\n", "taken for x, y and z"),
        ("the well is at 7 8 or so\n1250.5 -0.25\n3 1e-3\n", "line 1 has numbers.*title"),
        ("id,x,y\n#1,7,8\nA,1250.5,-0.25\nB,3,1e-3\n", "line 2 is skipped as a comment"),
    ],
)
def test_numbers_that_are_left_out_are_reported(tmp_path, content, remark):
    with pytest.warns(lrnn.AccuracyWarning, match=remark):
        assert read(tmp_path, content).tolist() == VALUES


@pytest.mark.parametrize("label", ["Yhteensä", ""])
def test_a_total_under_any_label_is_reported(tmp_path, label):
    with pytest.warns(lrnn.AccuracyWarning, match="line 4 is the sum"):
        read(tmp_path, f"name,x,y\nA,0.1,10\nB,240.2,12.5\n{label},240.3,22.5\n")


def test_an_even_line_is_no_total(tmp_path):
    assert len(read(tmp_path, "0,0\n100,0\n200,0\n300,0\n")) == 4


@pytest.mark.parametrize("content", ['x\n""\n1\n5\n', "x\n1\n\n5\n", "1\n \n5\n"])
def test_a_gap_in_a_single_column_is_reported(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    with pytest.warns(lrnn.AccuracyWarning, match="is empty, and is skipped"):
        assert read_table(tmp_path / "a.csv", [("x",)]).tolist() == [[1], [5]]


@pytest.mark.parametrize("content", ["x\n\n1\n\n5\n\n", "\n1\n5\n\n\n"])
def test_spacing_in_a_single_column_is_no_gap(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_table(tmp_path / "a.csv", [("x",)]).tolist() == [[1], [5]]


def test_a_level_line_of_a_section_keeps_its_depth(tmp_path):
    assert read(tmp_path, "x,y,z\n1,0,5\n2,0,5\n").tolist() == [[1, 5], [2, 5]]


@given(words=st.lists(st.text("abc()-_.:", min_size=1), max_size=9), mark=st.sampled_from(" ,;\t"))
def test_no_remark_loses_the_first_row(tmp_path_factory, words, mark):
    text = mark.join(["1250.5", "-0.25", *words]) + f"\n3{mark}1e-3\n"
    assert read(tmp_path_factory.mktemp("csv"), text).tolist() == VALUES


def test_damage_is_refused_in_order(tmp_path):
    data = b'Line 7\n# x y\nname;x;y;z\n"A";1250,5;0;-0,25 # well\nB;3;0;1e-3;by the road\n'
    versions = [*cut(data), *corrupted(data, 300)]
    assert refusals(tmp_path / "a.csv", lambda path: read_table(path, COLUMNS), versions)


def test_the_decimal_mark_can_be_stated(tmp_path):
    assert read(tmp_path, "1,250;2,500\n", decimal=",").tolist() == [[1.25, 2.5]]


@pytest.mark.filterwarnings("ignore:.*is the sum of the rows")
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    marks=st.sampled_from([",.", ";,", "\t,", "\t.", " ."]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, rows, marks):
    text = "\n".join(marks[0].join(f"{v:.17e}".replace(".", marks[1]) for v in row) for row in rows)
    assert np.array_equal(read(tmp_path_factory.mktemp("csv"), text), rows)


@pytest.mark.filterwarnings("default")
def test_wavelets_and_receivers_come_from_files(case_file):
    times = np.arange(0, 0.6, 0.002)
    samples = "\n".join(
        f"{t:.4f};{s:.9f}" for t, s in zip(times, lrnn.Ricker(6.0)(times), strict=True)
    )
    case_file("time;amplitude\n" + samples.replace(".", ","), "wavelet.csv")
    case_file("x\n0.7\n1.25\n", "receivers.csv")
    changes = (
        "source = {position = [0.9], wavelet = 'wavelet.csv'}",
        "receivers.positions = receivers.csv",
    )
    path = case_file(LINE)
    assert misfit(solve_case(path, *changes).traces.values, solve_case(path).traces.values) < 1e-4
