"""Where the error falls slowly, the estimate must still follow it. Answers are Bessel series."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from problems import shot
from scipy import special

import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit

pytestmark = pytest.mark.slow

DISC = """
mesh.box = [[0, 0], [1000, 750]]
time.end = 0.75
material = [
    {{ speed = 2000, gamma = 1 }},
    {{ speed = {speed}, gamma = 1, where = "(x - 513)**2 + (y - 377)**2 < {radius}**2" }},
]
boundary = {{ on = "all", type = "absorbing" }}
source = {{ position = [210, 300], frequency = 12 }}
receivers = {{ positions = [[800, 420], [300, 620], [560, 150]], interval = 0.002 }}
"""


def polar(points):
    return np.linalg.norm(points, axis=-1), np.arctan2(points[..., 1], points[..., 0]) % (2 * np.pi)


def around_a_disc(traces, radius, speed):
    source, centre, pulse = np.array([210, 300]), np.array([513, 377]), (12.0, 0.125)
    (r0, start), (r, angles) = polar(source - centre), polar(traces.positions - centre)

    def scattered(s):
        outer, inner, n = *(np.sqrt(s * (s + 1)) / c for c in (2000, speed)), np.c_[:20][..., None]
        ratio = (speed / 2000) ** 2 * inner / outer
        ratio = ratio * special.ivp(n, inner * radius) / special.iv(n, inner * radius)
        strengths = ratio * special.iv(n, outer * radius) - special.ivp(n, outer * radius)
        strengths /= special.kvp(n, outer * radius) - ratio * special.kv(n, outer * radius)
        waves = special.kv(n, outer * r0) * special.kv(n, outer * r) * np.cos(n * (angles - start))
        return ((2 - (n == 0)) * strengths * waves).sum(axis=0) / (2 * np.pi * 2000**2)

    direct = exact.uniform((2000, 1, 0), source, traces.positions, pulse, traces.times)
    return direct + exact.invert(scattered, pulse, traces.times)


@pytest.mark.parametrize(("radius", "speed"), [(45, 4200), (25, 6000)])
def test_a_disc_that_no_cell_follows_meets_the_tolerance(case_file, radius, speed):
    case = lrnn.load_case(
        case_file(DISC.format(radius=radius, speed=speed)), ["method.tolerance=2e-3"]
    )
    solution = lrnn.solve(case.problem, case.method, keep=[])
    error = misfit(solution.traces.values, around_a_disc(solution.traces, radius, speed))
    assert error < 2e-3
    assert error / 2 < solution.report.error_estimate < 2e-3


def test_the_estimate_follows_the_error_when_a_corner_has_the_highest_degree():
    origins = [(x, y) for x in range(-2, 2) for y in range(-2, 2) if x < 0 or y >= 0]
    corners = np.array(origins)[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]
    points, cells = np.unique(corners.reshape(-1, 2) / 2, axis=0, return_inverse=True)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    mesh = dmesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 4), element, points)
    source, receivers = np.array([0.2, 0.1]), np.array([[-0.05, -0.15], [-0.3, 0.05]])
    # The outer walls are too far to be heard.
    problem = shot(mesh, (1.0, 0.0, 0.0), source, receivers, 1.7, 2.0, boundaries=lrnn.Dirichlet())
    with pytest.warns(lrnn.AccuracyWarning, match="smaller ones at corners"):
        solution = lrnn.solve(problem, lrnn.Harmonic(tolerance=1e-4), keep=[])
    (r0, start), (r, angles), n = polar(source), polar(receivers), np.c_[1:120][..., None] * 2 / 3

    def wedge(s):
        radial = special.iv(n, s * np.minimum(r, r0)) * special.kv(n, s * np.maximum(r, r0))
        return (np.sin(n * start) * np.sin(n * angles) * radial).sum(axis=0) * 4 / (3 * np.pi)

    error = misfit(solution.traces.values, exact.invert(wedge, (2.0, 0.75), solution.traces.times))
    assert error / 3 < solution.report.error_estimate < 5 * error
