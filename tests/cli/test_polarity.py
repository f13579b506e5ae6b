"""The example behind the picture in docs/density.md."""

import numpy as np
import pytest

from examples import polarity


@pytest.mark.parametrize(("field", "sign"), [("pressure", 1), ("displacement", -1)])
def test_a_hard_floor_reflects_as_its_impedance_says(field, sign):
    water, bed = np.multiply(polarity.SPEEDS, polarity.DENSITIES)
    expected = sign * (bed - water) / (bed + water)
    assert polarity.reflection(*polarity.trace(field)) == pytest.approx(expected, abs=1e-3)
