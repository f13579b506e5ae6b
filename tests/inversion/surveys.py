"""Small cases for the tests of gradients and inversions."""

import numpy as np

import lrnn_fenics as lrnn

# Water over a gridded column, which a source shines through from each end.
COLUMN = """
field = "pressure"
mesh = {{ box = [[0.0], [{length}]], cells = 5 }}
time.end = {end}
method.tolerance = 3e-3
boundary = [{{ on = "all", type = "absorbing" }}]
material = [{{ speed = {{ file = "{file}", spacing = {spacing} }} }}]
source = [{{ positions = [[{near}], [{far}]], frequency = {frequency}, amplitude = {amplitude} }}]
receivers = {{ positions = [[{spacing}], [{near}], [{far}]], interval = {interval} }}
"""
DEPTHS = np.linspace(0, 1, 21)
START = np.where(DEPTHS < 0.19, 1.0, 1.3)
TRUTH = START + 0.15 * np.exp(-(((DEPTHS - 0.55) / 0.1) ** 2)) * (DEPTHS > 0.19)


def column(folder, name, speeds, metre=1.0, second=1.0, amplitude=1.0):
    np.save(folder / f"{name}.npy", speeds * metre / second)
    lengths = {"length": 1.0, "spacing": 0.05, "near": 0.11, "far": 0.93}
    text = COLUMN.format(
        **{key: value * metre for key, value in lengths.items()},
        file=f"{name}.npy",
        end=2.6 * second,
        interval=0.02 * second,
        frequency=2.5 / second,
        amplitude=amplitude,
    )
    (folder / f"{name}.toml").write_text(text)
    return folder / f"{name}.toml"


def simulation_of(path, *overrides):
    case, _ = lrnn.load_inversion(path, overrides)
    return lrnn.Simulation(case.problem, list(case.shots.values()), case.method)


# A grid under water, with a lens of other rock in it. The conditions cut through cells.
SECTION = """
field = "pressure"
mesh = { box = [[0.0, 0.0], [1.0, 1.0]], cells = 2 }
time.end = 1.6
boundary = [
    { on = "ymin", type = "dirichlet" },
    { on = ["xmin", "xmax", "ymax"], type = "absorbing" },
]
material = [
    { speed = { file = "section.npy", spacing = 0.25 }, gamma = 0.5 },
    { speed = 1.0, where = "y < 0.5" },
    { speed = 1.3, gamma = 2.0, where = "x > 0.5 and y > 0.75" },
]
source = [{ positions = [[0.3, 0.2], [0.8, 0.2]], frequency = 1.5 }]
receivers = { positions = [[0.15, 0.3], [0.55, 0.3]], interval = 0.04 }
method.tolerance = 3e-2
inversion.parameters = ["speed", "gamma"]
"""


def section(folder):
    np.save(folder / "section.npy", np.random.default_rng(0).uniform(1.25, 1.35, (5, 5)))
    (folder / "section.toml").write_text(SECTION)
    return folder / "section.toml"


# Five shots through a fast lens, onto twenty receivers beneath it.
LENS = """
field = "pressure"
mesh.box = [[0.0, 0.0], [2.0, 1.6]]
time.end = 3.0
method.tolerance = 1e-2
material = [{ speed = { file = "NAME.npy", spacing = 0.2 } }]
boundary = [{ on = "all", type = "absorbing" }]
source = [{ line = { start = [0.2, 0.1], end = [1.8, 0.1], count = 5 }, frequency = 1.5 }]
receivers = { line = { start = [0.05, 1.5], end = [1.95, 1.5], count = 20 }, interval = 0.02 }
"""
_X, _Y = 0.2 * np.indices((11, 9))
UNIFORM = np.full(_X.shape, 1.2)
WITH_LENS = UNIFORM + 0.1 * np.exp(-((_X - 0.9) ** 2 + (_Y - 0.8) ** 2) / 0.35**2)


def lens(folder, name, speeds):
    np.save(folder / f"{name}.npy", speeds)
    (folder / f"{name}.toml").write_text(LENS.replace("NAME", name))
    return folder / f"{name}.toml"
