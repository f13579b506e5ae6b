"""The rock as the weak form has it: m, mγ, mξ² and mη, along a first axis."""

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.material import Coefficients

MASS, FRICTION, STIFFNESS, VISCOSITY = range(4)


def moduli(rock: Coefficients, field: str) -> Floats:
    rows = np.empty((4, *rock.speed.shape))
    rows[MASS] = rock.weight(field)
    rows[FRICTION] = rows[MASS] * rock.gamma
    rows[STIFFNESS] = rows[MASS] * rock.speed**2
    rows[VISCOSITY] = rows[MASS] * rock.eta
    return rows


def by_coefficients(rock: Coefficients, field: str, by_moduli: Floats) -> Coefficients:
    """Derivatives by ξ, γ, η and ρ, from those by `moduli`."""
    weight = rock.weight(field)
    by_log_weight = (by_moduli * moduli(rock, field)).sum(axis=0)
    by_speed = 2 * weight * rock.speed * by_moduli[STIFFNESS]
    by_density = by_log_weight / rock.density
    if field == "pressure":
        by_speed -= 2 * by_log_weight / rock.speed
        by_density = -by_density
    return Coefficients(
        speed=by_speed,
        gamma=weight * by_moduli[FRICTION],
        eta=weight * by_moduli[VISCOSITY],
        density=by_density,
    )


def wavenumber_squared(rock: Floats, s: np.ndarray | complex) -> np.ndarray:
    return s * (s * rock[MASS] + rock[FRICTION]) / (rock[STIFFNESS] + s * rock[VISCOSITY])
