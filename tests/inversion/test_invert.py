"""Inversions, of a column whose truth is known."""

import errno
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from surveys import DEPTHS, START, TRUTH, column, section, simulation_of

import lrnn_fenics as lrnn
from examples import wet_bed
from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.inspected import Inspected
from lrnn_fenics.inversion.iterates import Iterates
from lrnn_fenics.inversion.misfit import checked_data
from lrnn_fenics.inversion.screening import screened
from lrnn_fenics.inversion.stages import Stage
from lrnn_fenics.inversion.variables import Scales, Unknown, Variables

BRIEF = lrnn.Inversion(iterations=4, frequencies=[1.0, 2.0], water=1.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("column")


@pytest.fixture(scope="module")
def observed(folder):
    return simulation_of(column(folder, "true", TRUTH), "method.seed=1").run().traces


@pytest.fixture(scope="module")
def simulation(folder):
    return simulation_of(column(folder, "start", START))


@pytest.fixture(scope="module")
def brief(simulation, observed):
    return lrnn.invert(simulation, observed, BRIEF)


@pytest.mark.slow
def test_the_defaults_find_the_rock_under_the_water(simulation, observed):
    result = lrnn.invert(simulation, observed, lrnn.Inversion(water=1.0))
    found = result.parameters["speed"]
    assert np.linalg.norm(found - TRUTH) < 0.1 * np.linalg.norm(START - TRUTH)
    assert np.array_equal(found[DEPTHS < 0.19], START[DEPTHS < 0.19])
    assert result.misfit < 1e-2 * result.initial_misfit
    assert result.initial_misfit == pytest.approx(lrnn.misfit(simulation, observed).value, rel=0.01)


@pytest.mark.slow
def test_the_units_do_not_matter(folder, simulation, observed):
    units, settings = (1e3, 1e-4, 1e-12), lrnn.Inversion(iterations=8)
    data = simulation_of(column(folder, "true2", TRUTH, *units), "method.seed=1").run().traces
    other = lrnn.invert(simulation_of(column(folder, "start2", START, *units)), data, settings)
    found = lrnn.invert(simulation, observed, settings).parameters["speed"]
    assert other.parameters["speed"] / 1e7 == pytest.approx(found, rel=2e-3)
    assert np.abs(found - START).max() > 0.05


def test_bounds_and_fixed_values_hold(simulation, observed):
    fixed = {"speed": DEPTHS > 0.8}
    settings = replace(BRIEF, iterations=6, bounds={"speed": (1.29, 1.33)}, fixed=fixed)
    found = lrnn.invert(simulation, observed, settings).parameters["speed"]
    assert found.max() == pytest.approx(1.33, abs=1e-3)
    assert found.max() <= 1.33 and found[START > 1].min() >= 1.29
    assert np.array_equal(found[fixed["speed"]], START[fixed["speed"]])


def test_dead_traces_take_no_part(simulation, observed, brief):
    live, silent, wild = np.ones((2, 3), bool), observed.copy(), observed.copy()
    live[0, 2], silent[0, :, 2], wild[0, :, 2] = False, 0, 1e9
    one, other = (lrnn.invert(simulation, d, BRIEF) for d in (silent, lrnn.Observed(wild, live)))
    assert one.parameters["speed"] == pytest.approx(other.parameters["speed"], rel=1e-9)
    residual = (simulation.run().traces - observed) * live[:, None]
    assert one.initial_misfit == pytest.approx(0.01 * (residual**2).sum(), rel=0.02)
    assert one.initial_misfit < 0.9 * brief.initial_misfit


def test_nodes_without_values_outside_the_mesh_stay_as_they_are(folder, observed):
    path = column(folder, "holes", np.append(START, [1.3, np.nan, 0.0]))
    result = lrnn.invert(simulation_of(path), observed, BRIEF)
    assert np.array_equal(result.parameters["speed"][-2:], [np.nan, 0.0], equal_nan=True)
    assert result.misfit < result.initial_misfit / 2


def test_an_interrupted_inversion_carries_on(simulation, observed, brief, tmp_path, monkeypatch):
    save = Iterates.save

    def interrupting(self, state):
        save(self, state)
        if state.iteration == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Iterates, "save", interrupting)
        lrnn.invert(simulation, observed, BRIEF, checkpoint=tmp_path)
    (tmp_path / "run-1/0003.npz").write_bytes((tmp_path / "run-1/0003.npz").read_bytes()[:500])
    # That leaves the end of the first stage, where the optimiser has no memory to lose.
    for resumed in (2, 4):
        result = lrnn.invert(simulation, observed, BRIEF, checkpoint=tmp_path)
        assert result.resumed == resumed
        assert result.parameters["speed"] == pytest.approx(brief.parameters["speed"], rel=1e-9)
        assert [step.iteration for step in result.history] == [0, 1, 2, 2, 3, 4]
    assert np.array_equal(np.load(tmp_path / "run-1/0000.npz")["speed"], START)


@pytest.mark.slow
def test_an_inversion_goes_on_when_the_disk_is_full(
    simulation, observed, brief, tmp_path, monkeypatch
):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.warns(UserWarning, match="cannot save the state.*No space left"):
        result = lrnn.invert(simulation, observed, BRIEF, checkpoint=tmp_path)
    assert result.parameters["speed"] == pytest.approx(brief.parameters["speed"], rel=1e-9)
    assert not list(tmp_path.glob("run-1/*"))


@pytest.mark.slow
def test_no_other_inversion_is_resumed(folder, simulation, observed, tmp_path):
    settings = replace(BRIEF, iterations=1)
    changes = ("material.gamma=0.01", "source.delay=0.61", "field=displacement")
    others = [(simulation_of(folder / "start.toml", c), observed, settings) for c in changes]
    others += [(simulation, observed * 1.001, settings), (simulation, observed, BRIEF)]
    for arguments in [(simulation, observed, settings), *others]:
        assert lrnn.invert(*arguments, checkpoint=tmp_path).resumed == 0
    assert lrnn.invert(simulation, observed, settings, checkpoint=tmp_path).resumed == 1


def test_an_iterate_in_the_first_format_is_resumed_by_its_own_inversion_alone(folder, tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    observed = np.load(stored / "format1-iterate-data.npy")
    (tmp_path / "run-1").mkdir()
    shutil.copy(stored / "format1-iterate.npz", tmp_path / "run-1/0005.npz")
    settings = lrnn.Inversion(iterations=8, water=1.0)
    path = column(folder, "start", START)
    lossy = simulation_of(path, "material.gamma=1")
    with warnings.catch_warnings(action="ignore"):
        assert lrnn.invert(lossy, observed, settings, checkpoint=tmp_path).resumed == 0
    for resumed in (5, 8):
        result = lrnn.invert(simulation_of(path), observed, settings, checkpoint=tmp_path)
        assert result.resumed == resumed
        assert result.misfit < result.initial_misfit / 20


def test_the_stages_rise_through_the_band_that_the_data_have(simulation, observed):
    def tops(values):
        data = checked_data(simulation, values)
        return Inspected.of(simulation, data, lrnn.Inversion()).window.band.tops

    def burst(frequency):
        """Hann's window keeps its spectrum under 1 % from 3 / end away."""
        t = simulation.times[:, None] - 1.3
        return np.cos(2 * np.pi * frequency * t) * np.cos(np.pi * t / 2.6) ** 2 + 0 * observed

    # A Ricker wavelet has 0.3 of its peak amplitude at 0.354 of its frequency, and 0.5 at 1.637.
    assert tops(observed)[[0, -1]] == pytest.approx([0.354 * 2.5, 1.637 * 2.5], abs=0.15)
    assert tops(burst(3.0)) == pytest.approx(3.0, abs=3 / 2.6)
    with pytest.raises(lrnn.InputError, match="no band in common"):
        tops(burst(10.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "misfit"), [("given", "squares"), ("gain", "robust"), ("estimate", "robust")]
)
def test_the_optimisers_gradient_is_that_of_its_misfit(tmp_path, source, misfit):
    more = "receivers.positions=[[0.15, 0.3], [0.55, 0.3], [0.7, 0.4], [0.4, 0.1]]"
    simulation, rng = simulation_of(section(tmp_path), more), np.random.default_rng(0)
    data = checked_data(simulation, 1e-2 * rng.normal(size=simulation.shape))
    settings = lrnn.Inversion(
        parameters=["speed", "gamma"], smoothing=[0.3, 0.2], water=1.0, source=source, band=[0.5, 3]
    )
    unknowns = [Unknown.of(simulation, name, settings) for name in settings.parameters]
    rock = {unknown.name: unknown.start for unknown in unknowns}
    traces = simulation.run().traces
    prepared = screened(Inspected.of(simulation, data, settings), traces, settings)
    stage = Stage(
        simulation,
        Comparison.of(prepared, traces),
        np.array([0.8, 1.5]),
        rock,
        is_robust=misfit == "robust",
    )
    variables = Variables(unknowns, rock, settings, Scales(1.5, 1.0), np.array([0.2]))
    x, step = rng.uniform(0, 0.02, variables.size), 1e-4 * rng.normal(size=variables.size)
    gradient = variables.gradient(x, stage(variables.rock(x), rock)[1])
    ahead, behind = (stage(variables.rock(x + sign * step), rock)[0] for sign in (1, -1))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": ["porosity"]}, "list some of speed"),
        ({"parameters": ["wavelet"]}, "only the rock"),
        ({"iterations": 0}, "whole number"),
        ({"frequencies": [30.0]}, "above the data's highest, 25"),
        ({"frequencies": []}, "highest of each"),
        ({"bounds": {"speed": (2, 1)}}, "least and then the greatest"),
        ({"bounds": {"speed": (1500, 4500)}}, "starts from 1 to 1.3"),
        ({"bounds": {"gamma": (0, 1)}}, "parameters that vary"),
        ({"fixed": {"speed": [True]}}, r"each of its values, \(21,\)"),
        ({"water": 1500}, "every value of speed"),
        ({"smoothing": [0.1, 0.1]}, "does not fit"),
    ],
)
def test_bad_settings_are_named(simulation, observed, settings, message):
    with pytest.raises(lrnn.InputError, match=message):
        lrnn.invert(simulation, observed, lrnn.Inversion(**settings))


@pytest.mark.parametrize(("factor", "message"), [(1e3, "times as strong"), (-1, "negative")])
def test_data_of_another_source_get_a_warning(simulation, observed, factor, message):
    with pytest.warns(UserWarning, match=message):
        lrnn.misfit(simulation, factor * observed)


@pytest.mark.slow
def test_a_wet_bed_is_told_from_a_dry_one_and_noise_moves_it_in_proportion():
    # The same seed gives the same noise, at each level.
    exact, faint, loud = (
        wet_bed.recover(wet_bed.record([level], np.random.default_rng(0))[1][0])
        for level in (0, 0.01, 0.03)
    )
    assert exact == pytest.approx((90, 1.47), rel=2e-3)
    assert loud[0] - exact[0] == pytest.approx(3 * (faint[0] - exact[0]), rel=0.2)
    assert 0 < abs(loud[0] - 90) < (90 - 56) / 2
