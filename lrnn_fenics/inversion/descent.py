"""One stage of an inversion, by L-BFGS-B."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from lrnn_fenics.inversion.stages import Stage
from lrnn_fenics.inversion.variables import Variables
from lrnn_fenics.inversion.variation import TotalVariation
from lrnn_fenics.linalg.arrays import Floats

# The largest first change of a variable: for the speed, a relative one.
_FIRST_STEP = 0.03
# A stage is over once an iteration removes less than about this part of its misfit.
_STALLED = 1e-7
# A line search that needs more has met the noise of the discretisation.
_MOST_TRIALS = 6


def descend(
    stage: Stage,
    penalty: TotalVariation,
    variables: Variables,
    iterations: int,
    visit: Callable[[dict[str, Floats], float, bool], None],
) -> None:
    """Every rank takes the same steps. Collective.

    Args:
        visit: Gets the rock, its misfit and whether it is new: first the start, then each iterate.
    """
    # Bayes' rule: rock that the data hardly see is not to be changed for the sake of their noise.
    restraint = stage.noise * variables.surprise()

    def evaluate(x: Floats) -> tuple[float, Floats]:
        rock = variables.rock(x)
        value, gradients = stage(rock, list(rock))
        roughness, by_rock = penalty(rock)
        for name, gradient in by_rock.items():
            gradients[name] += gradient
        total = value + roughness + float(restraint @ x**2)
        return total, variables.gradient(x, gradients) + 2 * restraint * x

    origin = np.zeros(variables.size)
    first, slope = evaluate(origin)
    visit(variables.rock(origin), first, False)
    if not first or not slope.any():
        return
    # L-BFGS-B first tries x = −gradient, or a step of length 1. In units of `length`, both are the
    # step that would halve the misfit if it were linear, or else the largest that is allowed.
    norm = float(np.linalg.norm(slope))
    largest = max(np.abs(part).max() for part in variables.smoothed(slope / norm))
    length = min(first / 2 / norm, _FIRST_STEP / largest)
    unit = length * norm

    def scaled(y: Floats) -> tuple[float, Floats]:
        value, gradient = evaluate(length * y) if y.any() else (first, slope)
        return value / unit, gradient * length / unit

    def callback(intermediate_result: optimize.OptimizeResult) -> None:
        rock = variables.rock(length * intermediate_result.x)
        visit(rock, intermediate_result.fun * unit, True)

    lower, upper = variables.bounds() / length
    optimize.minimize(
        scaled,
        origin,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, upper),
        callback=callback,
        options={"maxiter": iterations, "maxls": _MOST_TRIALS, "ftol": _STALLED, "gtol": 0.0},
    )
