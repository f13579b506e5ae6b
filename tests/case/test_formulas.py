import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import solve_case

from lrnn_fenics import InputError
from lrnn_fenics.case.formula import Formula
from lrnn_fenics.case.manufactured import Manufactured
from lrnn_fenics.problem.narrow import sample_anywhere, switch_boxes

X, Y = np.linspace(0.11, 0.93, 7), np.linspace(0.8, 0.25, 7)
POINTS, CELLS = np.c_[X, Y], np.zeros(7, dtype=int)


def formula(text):
    return Formula(text, "key", ("t", "x", "y"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*sin(pi*x)**2 - y/4 + t", 2 * np.sin(np.pi * X) ** 2 - Y / 4 + 0.5),
        ("-x**2 + 2**-1", 0.5 - X**2),
        ("(0.3 < x <= 0.7) + (y > 0.5)", 1.0 * ((X > 0.3) & (X <= 0.7)) + (Y > 0.5)),
        ("x > 0.3 and not y > 0.5 or x < 0.2", (X > 0.3) & ~(Y > 0.5) | (X < 0.2)),
        ("where(x < y, ln(x), max(x, 0.8))", np.where(X < Y, np.log(X), np.maximum(X, 0.8))),
        ("x * x + x * x", 2 * X**2),
    ],
)
def test_values(text, expected):
    assert formula(text)(0.5, POINTS, CELLS) == pytest.approx(1.0 * expected)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("__import__('os').getcwd()", "not mathematics"),
        ("open('file')", "unknown function"),
        ("x.real", "not mathematics"),
        ("[x for x in y]", "not mathematics"),
        ("lambda: 1", "not mathematics"),
        ("'text'", "not mathematics"),
        ("1,5", "decimal point"),
        ("2j", "not mathematics"),
        ("x^2", r"write powers with \*\*"),
        ("sine(x)", "did you mean sin"),
        ("sin(x, y)", "takes 1"),
        ("z + 1", "can use t, x, y"),
        ("2 x", "not a formula"),
        ("", "not a formula"),
        ("9**9**9**9", "is inf"),
        ("1" + "0" * 400, "above 1e300"),
        ("x+" * 3000 + "x", "characters"),
        ("-" * 500 + "x", "nested too deeply"),
        ("(" * 500 + "x" + ")" * 500, "not a formula"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, complaint):
    with pytest.raises(InputError, match=complaint):
        formula(text)


@given(st.text("xyt0123456789.+-*/()<>, sincoexp", max_size=25))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        assert np.isfinite(formula(text)(0.5, POINTS, CELLS)).all()
    except InputError as error:
        assert "key" in str(error)


def test_a_value_that_is_not_finite_is_located():
    with pytest.raises(InputError, match=r"is nan at x = \(0.11, 0.8\)"):
        formula("sqrt(x - 0.2)")(0.0, POINTS, CELLS)


@pytest.mark.parametrize(
    "text",
    [
        "exp(1)**x * erf(y*t) / hypot(x, y)",
        "abs(x - 0.5)**3 * log10(y) + atan2(y, x)",
        "where(x < 0.5, sin(t*x), x*y) + min(x, y)*max(t, x) + x % 0.3",
        "(2*x)**1e3 * 1e-290 + x**y + tanh(2**0.5*pi*x)",
    ],
)
def test_derivatives_of_an_exact_solution(text):
    exact = formula(text)
    slopes = [slope(0.45, POINTS, CELLS) for slope in Manufactured(exact, 2).solution.gradient]
    assert np.transpose(slopes) == pytest.approx(
        exact.gradient(0.45, POINTS, CELLS, np.array(0.1)), rel=1e-6, abs=1e-8
    )


def test_an_exact_solution_with_huge_derivatives_is_refused():
    with pytest.raises(InputError, match="derivatives of over"):
        Manufactured(formula("*".join(f"sin({i}*x+t)" for i in range(1, 80))), 2)


def test_all_data_are_derived_from_an_exact_solution(case_file):
    text = """
        exact = "(1 + x - 2*y + t)**3 + x*t"
        mesh = { box = [[0, 0], [1, 2]], cells = [2, 3], cell_type = "triangle" }
        material = { speed = "1 + x/2", gamma = "y", eta = "0.1 + x*y/5" }
        boundary = [
            { on = "xmin", type = "dirichlet" },
            { on = "xmax", type = "robin", kappa = "2 + y" },
            { on = "ymin", type = "absorbing" },
        ]
        time = { end = 0.5, slabs = 2 }
        method = { activation = "polynomial", width = 35, tolerance = 1e-6 }
    """
    assert solve_case(case_file(text)).report.errors["h1"] < 1e-8


@pytest.mark.parametrize(
    "text",
    [
        "sin(9*x) * cos(5*t + y) - tan(x*y)",
        "exp(-((x - 0.3)/0.1)**2) / (y - 0.2) + x**3 + abs(y)**t + t**-2",
        "where(x < y or not t >= 0.3, hypot(x, y), cosh(t)) + (x == y) + (0 < x <= t and y != 0)",
        "sqrt(x) + log(y) + atan2(x, y) + max(x % 0.3, min(t, floor(3*y))) + erfc(x) + acos(t)",
    ],
)
def test_bounds_hold_every_value_and_close_in_on_small_boxes(text):
    formula, rng = Formula(text, "f", ("t", "x", "y")), np.random.default_rng(0)
    low = rng.uniform(-1, 1, (2000, 3))
    high = low + 10 ** rng.uniform(-4, 0, low.shape)
    points = rng.uniform(low, high, (50, *low.shape))
    values, (least, most) = sample_anywhere(formula, points), formula.bounds(low, high)
    assert not ((values < least - 1e-9) | (values > most + 1e-9)).any()
    defined = np.isfinite(sample_anywhere(formula, low))
    least, most = formula.bounds(low, low + 1e-9)
    assert np.quantile((most - least)[defined], 0.9) < 1e-4


def test_a_tiny_inclusion_is_found_beside_a_long_interface():
    text = "hypot(x - 0.93, y - 0.84) < 0.0006 or y > 1.3 + 0.1 * x"
    boxes = switch_boxes(Formula(text, "where", ("x", "y")), np.zeros(2), np.full(2, 1.6), 1e-5)
    spot, interface = boxes[np.argsort(boxes[:, 0, 1])]
    assert spot == pytest.approx(np.array([[0.9294, 0.8394], [0.9306, 0.8406]]), abs=2e-5)
    assert interface == pytest.approx(np.array([[0, 1.3], [1.6, 1.46]]), abs=2e-3)
