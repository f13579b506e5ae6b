"""Migration of a flat reflector and a point scatterer, whose places and signs are known."""

import json

import numpy as np
import pytest
import segyio
from surveys import TRUTH, column, simulation_of
from test_gradients import by_region
from test_inverse_commands import command

import lrnn_fenics as lrnn
from examples import shadow

CASE = """
field = "pressure"
mesh.box = [[0.0, 0.0], [600.0, 400.0]]
time.end = 0.65
method.tolerance = 1e-2
material = [{{ speed = {{ file = "{name}.npy", spacing = 10.0 }}, gamma = "{gamma}" }}]
boundary = [{{ on = "all", type = "absorbing" }}]
source = [{{ line = {{ start = [60.0, 10.0], end = [540.0, 10.0], count = 5 }}, frequency = 15.0 }}]
receivers = {{ line = {{ start = [20, 15], end = [580, 15], count = 20 }}, interval = 4e-3 }}
"""
BACKGROUND = np.full((61, 41), 2000.0)
# A bed at a depth of 100 takes over half of a wave's amplitude, on its way down and up.
LOSSES = {"clear": "0", "beneath a lossy bed": "30 * exp(-((y - 100) / 30)**2)"}


def write_case(folder, name, speeds, gamma):
    np.save(folder / f"{name}.npy", speeds)
    (folder / f"{name}.toml").write_text(CASE.format(name=name, gamma=gamma))
    return folder / f"{name}.toml"


def with_targets():
    speeds = BACKGROUND.copy()
    speeds[:, 31] += 60
    speeds[24, 19] -= 500
    return speeds


@pytest.mark.slow
@pytest.mark.parametrize(("losses", "iterations"), [("clear", 0), ("beneath a lossy bed", 4)])
def test_a_reflector_and_a_scatterer_are_imaged_in_their_places(tmp_path, losses, iterations):
    true, background = (
        simulation_of(write_case(tmp_path, name, speeds, LOSSES[losses]))
        for name, speeds in (("true", with_targets()), ("background", BACKGROUND))
    )
    found = lrnn.image(background, 1.7 * true.run().traces, iterations=iterations)
    middle = found.values[20:41]
    assert np.abs(np.abs(middle[:, 26:]).argmax(axis=1) + 26 - 31).max() <= 1
    assert (middle[:, 31] > 0).all()
    above = found.values[:, :26]
    peak = np.unravel_index(np.abs(above).argmax(), above.shape)
    assert np.abs(np.subtract(peak, (24, 19))).max() <= 1 and above[peak] < 0
    assert len(found.residuals) == 1 + max(iterations, 1)
    assert (np.diff(found.residuals) < 0).all() and found.residuals[-1] < (
        0.3 if iterations else 0.6
    )


@pytest.mark.slow
def test_the_command_writes_the_same_image_on_one_rank_and_on_two(tmp_path):
    data = tmp_path / "data"
    assert command("run", column(tmp_path, "true", TRUTH), "--out", data) == 0
    case = column(tmp_path, "smooth", np.where(TRUTH > 1, 1.33, 1.0))
    images = []
    for ranks in (1, 2):
        out = tmp_path / f"on-{ranks}"
        arguments = ["--observed", data, "--out", out, "--iterations", "3"]
        assert command("image", case, *arguments, "--set", "inversion.water=1", ranks=ranks) == 0
        images.append(np.load(out / "image.npy"))
    assert images[1] == pytest.approx(images[0], abs=1e-4 * images[0].max())
    assert not images[0][TRUTH == 1].any() and abs(images[0].argmax() - TRUTH.argmax()) <= 1
    files = json.loads((out / "summary.json").read_text())["files"]
    assert files == ["fit.png", "image.npy", "image.png", "image.segy"]
    with segyio.open(out / "image.segy", ignore_geometry=True) as file:
        assert file.trace[0] == pytest.approx(images[1], rel=1e-6)
        assert file.samples[1] == pytest.approx(0.05)


def test_an_image_needs_a_grid_and_a_count_of_iterations():
    simulation = by_region()
    data = np.ones(simulation.shape)
    with pytest.raises(lrnn.InputError, match="give the speed as a grid"):
        lrnn.image(simulation, data)
    with pytest.raises(lrnn.InputError, match="iterations"):
        lrnn.image(simulation, data, iterations=-1)


@pytest.mark.slow
def test_a_saturated_bed_takes_high_frequencies_from_beneath_it_as_its_viscosity_says():
    times, x, values = shadow.reflections()
    beneath = (times > 0.36) & (times < 0.48)
    for frequency in shadow.FREQUENCIES[:2]:
        section = shadow.at_frequency(values, frequency)[beneath].max(axis=0)
        dry, wet = np.interp([shadow.DRY_AT, shadow.WET_AT], x, section)
        # A plane wave loses (γ + ηk²) / 2 in unit time, and crosses the bed of 111 m twice.
        speed = 0.94 * shadow.HOST
        rate = (4 + 2500 * (2 * np.pi * frequency / speed) ** 2) / 2
        assert wet / dry == pytest.approx(np.exp(-rate * 2 * 111 / speed), rel=0.25)
