"""Problems with known solutions. Their data are derived here, and not by the package."""

import numpy as np
import sympy
from meshes import side_tags

import lrnn_fenics as lrnn
from comparisons.records import EXAMPLES

t, x, y, z = sympy.symbols("t x y z")
KAPPA = 2.5
KINDS = ("dirichlet", "robin", "neumann", "absorbing")


def of_time_and_place(expression):
    function = sympy.lambdify((t, x, y, z), expression, "numpy")
    return lambda time, points: function(time, *points) + 0 * points[0]


def of_place(expression):
    if sympy.S(expression).is_number:
        return float(expression)
    function = of_time_and_place(sympy.S(expression).subs(t, 0))
    return lambda points: function(0.0, points)


def manufactured(mesh, u, rock=(1.3, 0.7, 0.2), kinds=KINDS, end=0.6, kappa=KAPPA):
    """The problem on the unit box whose solution is `u`; its sides take `kinds` in turn."""
    axes = (x, y, z)[: mesh.topology.dim]
    speed, gamma, eta = rock
    fluxes = [speed**2 * u.diff(a) + eta * u.diff(a, t) for a in axes]
    forcing = u.diff(t, 2) + gamma * u.diff(t) - sum(map(sympy.diff, fluxes, axes))
    boundaries = {}
    for side in range(2 * len(axes)):
        sign = 1 if side % 2 else -1
        slope, flux = sign * u.diff(axes[side // 2]), sign * fluxes[side // 2]
        boundaries[side + 1] = {
            "dirichlet": lrnn.Dirichlet(of_time_and_place(u)),
            "neumann": lrnn.Neumann(of_time_and_place(slope)),
            "robin": lrnn.Robin(of_place(kappa), of_time_and_place(slope + kappa * u)),
            "absorbing": lrnn.Absorbing(of_time_and_place(flux + speed * u.diff(t))),
        }[kinds[side % len(kinds)]]
    gradient = [of_time_and_place(u.diff(a)) for a in axes]
    return lrnn.Problem(
        mesh,
        end,
        material=lrnn.Material(*map(of_place, rock)),
        boundaries=boundaries,
        facet_tags=side_tags(mesh),
        forcing=of_time_and_place(forcing),
        initial_u=of_place(u.subs(t, 0)),
        initial_velocity=of_place(u.diff(t).subs(t, 0)),
        exact=lrnn.ExactSolution(of_time_and_place(u), of_time_and_place(u.diff(t)), gradient),
    )


def cubic(dim):
    """A cubic in space and time, none of whose data vanish."""
    ramp = sum(c * a for c, a in zip((1.0, -0.7, 0.4), (x, y, z)[:dim], strict=False))
    return (0.3 + ramp - 0.8 * t) ** 3 + (1 + t) * (x - 0.2) ** 2 + 2 * t + t**2 * ramp


def smooth(dim):
    waves = [sympy.cos(k * a + 0.4) for k, a in zip((3, 2, 1), (x, y, z)[:dim], strict=False)]
    return sympy.sin(3 * t + 0.5) * sympy.prod(waves)


def shot(mesh, rock, source, receivers, end, frequency=5.0, **more):
    """A Ricker shot, delayed by 1.5 periods; `rock` is (ξ, γ, η) or a material."""
    return lrnn.Problem(
        mesh,
        end,
        material=lrnn.Material(*rock) if isinstance(rock, tuple) else rock,
        sources=[lrnn.PointSource(source, lrnn.Ricker(frequency))],
        receivers=lrnn.Receivers(receivers, 0.05 / frequency),
        **{"boundaries": lrnn.Absorbing()} | more,
    )


def two_rocks(upper, lower, depth, axis):
    def coefficient(above, below):
        return lambda points: np.where(points[axis] < depth, above, below)

    return lrnn.Material(*map(coefficient, upper, lower))


def solve_case(path, *overrides, keep=()):
    case = lrnn.load_case(EXAMPLES / path, overrides)
    return lrnn.solve(case.problem, case.method, keep=keep)


def orders(errors):
    """The orders of convergence between runs whose steps halve."""
    return -np.diff(np.log2(errors))


LINE = """
[mesh]
box = [[0.0], [2.0]]
[[material]]
speed = 1.5
gamma = 1.0
[[boundary]]
on = "all"
type = "neumann"
[time]
end = 0.8
[[source]]
position = [0.9]
wavelet = "ricker"
frequency = 6.0
[receivers]
positions = [[0.7], [1.25]]
interval = 0.004
"""

SQUARE = """
[mesh]
box = [[0.0, 0.0], [1.6, 1.6]]
[[material]]
speed = 1.5
gamma = 1.0
eta = 0.002
[[boundary]]
on = "all"
type = "absorbing"
layer = 0
[time]
end = 0.8
[[source]]
position = [0.8, 0.75]
wavelet = "ricker"
frequency = 4.0
[receivers]
positions = [[1.15, 0.8], [0.5, 0.6]]
interval = 0.004
"""
