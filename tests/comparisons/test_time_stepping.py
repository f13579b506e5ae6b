"""What Devito's peer does around its kernels, on a leapfrog in NumPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from comparisons import stable_step
from comparisons.time_dispersion import OVERRUN, Leapfrog

FREQUENCY = 5.0
DELAY = 0.3
TIMES = np.linspace(0.0, 2.0, 251)
# Modes of a body, by their angular frequencies squared. Undamped, they ring to the record's end.
MODES = (2 * np.pi * np.array([2.0, 5.0, 9.0])) ** 2


def ricker(t):
    a = (np.pi * FREQUENCY * (t - DELAY)) ** 2
    return (1 - 2 * a) * np.exp(-a)


def exact(gamma, relaxation):
    def slopes(t, state):
        u, v = state.reshape(2, -1)
        return np.concatenate([v, ricker(t) - gamma * v - MODES * (u + relaxation * v)])

    start = np.zeros(2 * len(MODES))
    found = solve_ivp(slopes, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-9, atol=1e-13)
    return found.y[: len(MODES)].T


def leapfrog(run, wavelet, relaxation):
    u = change = velocity = np.zeros(len(MODES))
    damping = run.gamma * run.step / 2
    recorded = []
    for force in wavelet:
        recorded.append(u)
        push = run.step**2 * (force - MODES * (u + relaxation * velocity))
        following = ((1 - damping) * change + push) / (1 + damping)
        velocity = (3 * following - change) / (2 * run.step)
        change = following
        u = u + change
    return np.array(recorded)


def errors(gamma, relaxation, typical):
    """Of the worst mode, without the transforms and with them."""
    run = Leapfrog(
        step=(TIMES[-1] + OVERRUN / FREQUENCY) / 600,
        steps=600,
        frequency=FREQUENCY,
        delay=DELAY,
        gamma=gamma,
        relaxation=typical,
    )
    wanted = exact(gamma, relaxation)
    plain = CubicSpline(run.ticks, leapfrog(run, ricker(run.ticks), relaxation))(TIMES)
    corrected = run.traces(leapfrog(run, run.wavelet(), relaxation), TIMES)
    sizes = np.linalg.norm(wanted, axis=0)
    return [(np.linalg.norm(u - wanted, axis=0) / sizes).max() for u in (plain, corrected)]


# With viscosity, the inverse transform magnifies the fade's highest frequencies a little.
@pytest.mark.parametrize(
    ("gamma", "relaxation", "left"),
    [(0, 0, 1e-5), (3, 0, 1e-5), (0.3, 3e-4, 1e-4), (5, 0.02, 1e-4)],
)
def test_the_transforms_remove_the_error_of_the_time_step(gamma, relaxation, left):
    plain, corrected = errors(gamma, relaxation, relaxation)
    assert plain > 1e-3
    assert corrected < left


def test_a_typical_relaxation_removes_most_of_it():
    plain, corrected = errors(0.3, np.array([1e-4, 3e-4, 1e-4]), 2e-4)
    assert corrected < plain / 30


def test_the_weights_are_those_of_the_textbooks():
    centred = stable_step.difference_weights(np.arange(-2.0, 3.0), 2)
    staggered = stable_step.difference_weights(np.arange(-1.5, 2.0), 1)
    assert centred == pytest.approx(np.array([-1, 16, -30, 16, -1]) / 12)
    assert staggered == pytest.approx(np.array([1, -27, 27, -1]) / 24)


def test_in_uniform_rock_the_step_is_just_below_von_neumanns():
    squares = np.full((60, 50), 9.0)
    # The symbols at the shortest wave are 16/3 and (7/3)² for each axis, and λτ² + 4μτ ≤ 4.
    for step, symbol in (
        (stable_step.for_laplacian(squares, 0.5, 2.0, 4), 16 / 3),
        (stable_step.for_fluxes([squares, squares], 0.5, 2.0, 4), 49 / 9),
    ):
        assert 3.9 < 2 * symbol / 2.0**2 * (9.0 * step**2 + 4 * 0.5 * step) < 4


def test_a_thin_fast_bed_allows_the_step_of_the_whole_matrix():
    squares = np.ones((20, 20))
    squares[:, 9] = 4.0
    second = np.eye(20, k=1) - 2 * np.eye(20) + np.eye(20, k=-1)
    matrix = -squares.reshape(-1, 1) * (np.kron(second, np.eye(20)) + np.kron(np.eye(20), second))
    limit = 2 / np.sqrt(np.linalg.eigvals(matrix).real.max())
    assert 0.99 * limit < stable_step.for_laplacian(squares, 0.0, 1.0, 2) < limit
