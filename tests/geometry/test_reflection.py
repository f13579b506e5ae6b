"""What absorbing sides and their layers send back, against the equations solved another way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from lrnn_fenics.geometry.reflection import Bounce
from lrnn_fenics.problem.material import Coefficients


@given(angle=st.floats(0, 1.4), speed=st.floats(0.1, 5000))
def test_a_bare_side_reflects_a_far_source_as_a_plane_wave(angle, speed):
    cosine, way = np.cos(angle), 1e7 * speed
    rock = Coefficients(speed, 0.0, 0.0)
    bounce = Bounce(2, rock, way * np.sin(angle), way * cosine, 0.0, 0.0, None)
    found = bounce.reflections(np.array([0.1 + 1j]))
    assert found == pytest.approx((cosine - 1) / (cosine + 1), abs=1e-5)


@pytest.mark.parametrize("interval", [None, 0.0], ids=["added to gamma", "matched"])
@settings(max_examples=10)
@given(gamma=st.floats(0.5, 10), omega=st.floats(0.5, 5), layer=st.floats(0.5, 2))
def test_a_layer_reflects_as_its_differential_equation_says(interval, gamma, omega, layer):
    speed, strength, s = 1.5, 1.4, 0.3 + 1j * omega

    def slopes(x, state):
        velocity, flux = state
        rate = 4 * strength * speed * x**3 / layer**4
        first, second = (2 * rate, 0) if interval is None else (rate, rate)
        return flux * (s + second) / speed**2, (s + gamma + first) * velocity

    velocity, flux = solve_ivp(slopes, (layer, 0), [1 + 0j, -speed], rtol=1e-9).y[:, -1]
    impedance = speed * np.sqrt(1 + gamma / s)
    expected = (impedance * velocity + flux) / (impedance * velocity - flux)
    bounce = Bounce(1, Coefficients(speed, gamma, 0.0), 0.0, 1.0, layer, strength, interval)
    assert bounce.reflections(np.array([s])) == pytest.approx(expected, rel=0.05, abs=2e-4)
