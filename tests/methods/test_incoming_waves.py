"""Waves that come in through absorbing sides: by name, and by a side's value."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from meshes import box, scrambled, side_tags

import ipdg_cn
import lrnn_fenics as lrnn

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")

RICKER = lrnn.Ricker(3.0)
# Thickness, speed, γ, η and density, from the entry on.
LAYERS = [(0.25, 1.6, 0.0, 0.0, 2.2), (0.5, 1.0, 1.0, 2e-3, 1.0), (0.25, 1.9, 0.3, 0.0, 1.5)]


def layered(layers, depth_of):
    tops = np.cumsum([row[0] for row in layers])[:-1]
    speed, gamma, eta, density = (
        lambda x, column=column: column[tops.searchsorted(depth_of(x))]
        for column in np.array(layers).T[1:]
    )
    return lrnn.Material(speed, gamma, eta, density=density)


def haskell(layers, angle, far_end, field, depths, offsets, times, wavelet=RICKER):
    """The exact traces, by Thomson and Haskell's propagator of u and its flux."""
    count, step = 2**13, times[1]
    s = 10 / (count * step) + 2j * np.pi * np.fft.rfftfreq(count, step)
    s = s[s.imag < 5 * 2 * np.pi * wavelet.frequency]
    slowness = np.sin(np.radians(angle)) / layers[0][1]
    rates, impedances = [], []
    for _, speed, gamma, eta, density in layers:
        weight = density if field == "displacement" else 1 / (density * speed**2)
        rates.append(np.sqrt(s * (s + gamma) / (speed**2 + s * eta) - (s * slowness) ** 2))
        impedances.append(weight * (speed**2 + s * eta) * rates[-1])
    bottoms = np.cumsum([row[0] for row in layers])

    def state_at(depth):
        ends = {"absorbing": (1, -impedances[-1]), "neumann": (1, 0), "dirichlet": (0, 1)}
        u, flux = ends[far_end]
        for index in reversed(range(len(layers))):
            phase = rates[index] * np.clip(bottoms[index] - depth, 0, layers[index][0])
            u, flux = (
                u * np.cosh(phase) - flux / impedances[index] * np.sinh(phase),
                flux * np.cosh(phase) - u * impedances[index] * np.sinh(phase),
            )
        return u, flux

    u, flux = state_at(0.0)
    incident = (u - flux / impedances[0]) / 2
    long = step * np.arange(count)
    spectrum = np.fft.rfft(wavelet(long) * np.exp(-s[0].real * long))[: len(s)]
    traces = [
        np.fft.irfft(spectrum * state_at(z)[0] / incident * np.exp(-s * slowness * x), count)
        for z, x in zip(depths, offsets, strict=True)
    ]
    return (traces * np.exp(s[0].real * long)).T[: len(times)]


def worst(values, exact):
    return (np.linalg.norm(values - exact, axis=0) / np.linalg.norm(exact, axis=0)).max()


def under_layers(mesh, points, far_end, angle, azimuth=0.0, field="displacement"):
    dim = mesh.topology.dim
    is_upward = np.cos(np.radians(angle)) < 0
    far_tag = 2 * dim - is_upward
    conditions = {"absorbing": lrnn.Absorbing, "neumann": lrnn.Neumann, "dirichlet": lrnn.Dirichlet}
    others = tuple(tag for tag in range(1, 2 * dim + 1) if tag != far_tag)
    return lrnn.Problem(
        mesh,
        2.5,
        material=layered(LAYERS, lambda x: 1 - x[dim - 1] if is_upward else x[dim - 1]),
        boundaries={far_tag: conditions[far_end](), others: lrnn.Absorbing()},
        facet_tags=side_tags(mesh),
        receivers=lrnn.Receivers(points, 0.01),
        field=field,
        plane_wave=lrnn.PlaneWave(RICKER, angle, azimuth, amplitude=2.0),
    )


POINTS = np.array([[0.03, 0.1], [0.5, 0.45], [0.95, 0.7], [0.3, 0.93]])


@pytest.mark.parametrize(
    ("cell_type", "angle", "far_end", "field"),
    [
        ("quadrilateral", 35.0, "absorbing", "displacement"),
        ("triangle", -50.0, "dirichlet", "pressure"),
        ("quadrilateral", 160.0, "neumann", "displacement"),
    ],
)
def test_a_plane_wave_at_an_angle_on_layers_has_the_exact_traces(cell_type, angle, far_end, field):
    problem = under_layers(box(cell_type, 4), POINTS, far_end, angle, field=field)
    solution = lrnn.solve(problem, lrnn.Automatic(tolerance=1e-4), keep=[1.0])
    x, y = POINTS.T
    depths = y if abs(angle) < 90 else 1 - y
    offsets = x if angle > 0 else x - 1
    exact = 2 * haskell(LAYERS, angle, far_end, field, depths, offsets, solution.traces.times)
    assert worst(solution.traces.values, exact) < 1e-4
    assert solution.evaluate(1.0, POINTS) == pytest.approx(exact[100], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["interval", "hexahedron"])
def test_a_plane_wave_in_one_and_three_dimensions(cell_type):
    is_line = cell_type == "interval"
    mesh = box(cell_type, 4) if is_line else box(cell_type, [1, 1, 4], [0.4, 0.3, 1.0])
    points = np.array([[0.1, 0.25, 0.2], [0.35, 0.05, 0.8]])
    angle, azimuth = (0.0, 0.0) if is_line else (25.0, 60.0)
    problem = under_layers(mesh, points[:, 2:] if is_line else points, "neumann", angle, azimuth)
    problem.plane_wave.wavelet = wavelet = lrnn.Ricker(1.0)
    problem.end = 3.0
    traces = lrnn.solve(problem, lrnn.Automatic(tolerance=1e-2), keep=[]).traces
    where = points[:, 2], points[:, :2] @ [0.5, np.sqrt(0.75)]
    exact = haskell(LAYERS, angle, "neumann", "displacement", *where, traces.times, wavelet)
    assert worst(traces.values, 2 * exact) < 1e-2


@pytest.mark.parametrize("angle", [90.0, 200.0])
def test_a_plane_wave_crosses_uniform_rock_in_any_direction(angle):
    problem = lrnn.Problem(
        scrambled("triangle", 3),
        2.0,
        material=lrnn.Material(1.5),
        boundaries=lrnn.Absorbing(),
        receivers=lrnn.Receivers(POINTS, 0.01),
        plane_wave=lrnn.PlaneWave(RICKER, angle),
    )
    traces = lrnn.solve(problem, keep=[]).traces
    direction = np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    delays = (POINTS @ direction - direction.clip(max=0).sum()) / 1.5
    assert worst(traces.values, RICKER(traces.times[:, None] - delays)) < 1e-3


CASE = """
mesh.box = [[0.0, -400.0], [600.0, 0.0]]
time.end = 0.8
material = [
    { speed = 2400.0, density = 2.5 },
    { speed = 900.0, density = 1.8, quality = 40.0, reference_frequency = 8.0, where = "y > -90" },
]
boundary = [
    { on = ["xmin", "xmax", "ymin"], type = "absorbing" },
    { on = "ymax", type = "neumann" },
]
plane_wave = { frequency = 8.0, angle = 40.0 }
receivers = { positions = [[100.0, 0.0], [450.0, -200.0]], interval = 0.002 }
"""


def test_a_case_file_names_a_plane_wave(case_file):
    case = lrnn.load_case(case_file(CASE))
    traces = lrnn.solve(case.problem, case.method, keep=[]).traces
    layers = [(310, 2400, 0, 0, 2.5), (90, 900, 0, 900**2 / (2 * np.pi * 8 * 40), 1.8)]
    arguments = ([400, 200], [100, 450], traces.times, lrnn.Ricker(8.0))
    assert worst(traces.values, haskell(layers, 40, "neumann", "displacement", *arguments)) < 1e-3


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["plane_wave.angle = 140"], "through ymax, which must be flat and absorbing"),
        (["material[1].speed = 4000"], r"critical angle of the layers, 3\d"),
        (["material[1].where = 'y > -90 - x / 10'"], "same flat layers"),
        (["boundary[0].on = ['xmin', 'ymin']"], "does not obey the side"),
        (["boundary[0].value = 'sin(t)'"], "sets the values"),
        (["plane_wave.azimuth = 10"], "not in the 2-D mesh"),
        (["method.name = 'causal'"], "cannot take a plane wave"),
    ],
)
def test_a_plane_wave_that_cannot_be_solved_is_refused(case_file, overrides, message):
    with pytest.raises(lrnn.InputError, match=message):
        case = lrnn.load_case(case_file(CASE), overrides)
        lrnn.solve(case.problem, case.method)


def block_in(low, high, value_of=None, **more):
    """A fast block in the middle of the unit square, in a larger box of cells of a quarter."""
    counts = np.rint(4 * (np.array(high) - low)).astype(int).tolist()
    mesh = dmesh.create_rectangle(MPI.COMM_SELF, [low, high], counts, dmesh.CellType.quadrilateral)
    boundaries = {tag: lrnn.Absorbing(value_of(tag) if value_of else 0.0) for tag in (1, 2, 3, 4)}
    return lrnn.Problem(
        mesh,
        2.2,
        material=lrnn.Material(
            lambda x: 1 + (abs(x[0] - 0.375) < 0.125) * (abs(x[1] - 0.5) < 0.25)
        ),
        boundaries=boundaries,
        facet_tags=side_tags(mesh),
        receivers=lrnn.Receivers([[0.1, 0.1], [0.15, 0.9], [0.9, 0.3]], 0.01),
        **more,
    )


SLOW = lrnn.Ricker(2.0)
DIRECTION = np.array([0.6, 0.8])
NORMALS = {1: [-1, 0], 2: [1, 0], 3: [0, -1], 4: [0, 1]}


def rate_of(late):
    return (SLOW(late + 1e-5) - SLOW(late - 1e-5)) / 2e-5


def by_hand(tag):
    return lambda t, x: (1 - DIRECTION @ NORMALS[tag]) * rate_of(t - DIRECTION @ x[:2])


@pytest.mark.slow
def test_what_a_block_scatters_leaves_by_every_side():
    angle = np.degrees(np.arcsin(0.6))
    method = lrnn.Automatic(tolerance=3e-3)
    named = block_in([0, 0], [1, 1], plane_wave=lrnn.PlaneWave(SLOW, angle))
    wider = block_in([0, 0], [2, 1.75], plane_wave=lrnn.PlaneWave(SLOW, angle))
    valued = block_in([0, 0], [1, 1], by_hand)
    first, *others = (lrnn.solve(p, method, keep=[]).traces.values for p in (wider, named, valued))
    assert all(worst(other, first) < 3e-3 for other in others)


def beam(left):
    """One that comes in at a slant between walls, and is the same wave wherever the side is."""
    times = 0.005 * np.arange(2**11)
    s = 1.0 + 2j * np.pi * np.fft.rfftfreq(len(times), times[1])[:120]
    rate = np.sqrt(s**2 + np.pi**2)
    spectrum = np.fft.rfft(SLOW(times - 0.5) * np.exp(-times))[:120] * np.exp(-rate * left)
    value = np.fft.irfft((rate + s) * spectrum, len(times)) * np.exp(times)
    signal = lrnn.SampledWavelet(times[:1000], value[:1000])
    problem = block_in([left, 0], [1, 1])
    entry = lrnn.Absorbing(lambda t, x: signal(t) * np.cos(np.pi * x[1]))
    return replace(problem, boundaries={1: entry, 2: lrnn.Absorbing()}, end=2.7)


@pytest.mark.slow
def test_one_side_lets_a_slanting_wave_in_and_what_comes_back_out():
    method = lrnn.Automatic(tolerance=3e-3)
    near, far = (lrnn.solve(beam(left), method, keep=[]).traces.values for left in (0.0, -0.5))
    assert worst(near, far) < 3e-3


def test_values_that_describe_the_whole_wave_stay_exact():
    problem = replace(block_in([0, 0], [1, 1], by_hand), material=lrnn.Material(1.0))
    traces = lrnn.solve(problem, keep=[]).traces
    assert worst(traces.values, SLOW(traces.times[:, None] - traces.positions @ DIRECTION)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "changes", "advice"),
    [
        (lambda p: lrnn.solve(p, lrnn.Causal(tolerance=1e-2)), {}, "use the harmonic method"),
        (lambda p: ipdg_cn.solve(p, degree=4, steps=200), {}, "use the harmonic method"),
        (
            lambda p: lrnn.solve(p, lrnn.Harmonic(tolerance=1e-2)),
            {"material": lrnn.Material(lambda x: 1 + 0.3 * x[0] * x[1])},
            "plane wave by name",
        ),
    ],
)
def test_an_echo_that_is_not_absorbed_is_in_the_estimate(solve, changes, advice):
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution = solve(replace(block_in([0, 0], [1, 1], by_hand), **changes))
    assert min(solution.report.trace_estimates) >= 0.1
    assert any(advice in str(warning.message) for warning in heard)


def test_time_stepping_needs_no_warning_where_all_comes_back_head_on():
    problem = replace(
        block_in([0, 0], [3, 0.25]),
        material=lrnn.Material(lambda x: np.where(x[0] < 0.5, 1.0, 2.0)),
        boundaries={1: lrnn.Absorbing(lambda t, x: 2 * rate_of(t)), 2: lrnn.Absorbing()},
        receivers=lrnn.Receivers([[0.2, 0.1]], 0.01),
    )
    traces = lrnn.solve(problem, lrnn.Causal(tolerance=1e-2), keep=[]).traces
    exact = SLOW(traces.times - 0.2) - SLOW(traces.times - 0.8) / 3
    assert worst(traces.values, exact[:, None]) < 1e-2


def test_a_value_that_an_absorbing_side_cuts_off_is_in_the_estimate():
    problem = block_in([0, 0], [1, 1], lambda tag: (lambda t, x: rate_of(t)) if tag == 3 else 0.0)
    with pytest.warns(lrnn.AccuracyWarning, match="cut off there"):
        lrnn.solve(problem, lrnn.Harmonic(tolerance=1e-2), keep=[])
