"""Data with the flaws of real records, over a lens whose truth is known."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import UNIFORM, WITH_LENS, lens, simulation_of

import lrnn_fenics as lrnn
from comparisons import lines
from examples.recorded_line import air_gun, record
from lrnn_fenics.cli import main
from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.band import DataBand
from lrnn_fenics.inversion.data.inspected import Inspected
from lrnn_fenics.inversion.data.selection import selected
from lrnn_fenics.inversion.data.window import Window
from lrnn_fenics.inversion.misfit import checked_data
from lrnn_fenics.inversion.screening import screened
from lrnn_fenics.inversion.simulation import lengthened
from lrnn_fenics.inversion.stages import Stage
from lrnn_fenics.inversion.variables import Scales, Unknown
from lrnn_fenics.inversion.variation import TotalVariation

BRIEF = lrnn.Inversion(iterations=12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lens")


@pytest.fixture(scope="module")
def clean(folder):
    return simulation_of(lens(folder, "true", WITH_LENS), "method.seed=1").run().traces


@pytest.fixture(scope="module")
def simulation(folder):
    return simulation_of(lens(folder, "start", UNIFORM))


def left(result):
    """The part of the start's error."""
    errors = [speeds - WITH_LENS for speeds in (result.parameters["speed"], UNIFORM)]
    return np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])


def prepared(simulation, values, **keys):
    inversion = lrnn.Inversion(**keys)
    observed = selected(simulation, checked_data(simulation, values), inversion)
    inspected = Inspected.of(simulation, observed, inversion)
    return screened(inspected, lengthened(simulation, inspected.lead).run().traces, inversion)


def noise(clean, level, seed=0):
    return level * np.abs(clean).max() * np.random.default_rng(seed).normal(size=clean.shape)


def echoed(traces):
    """As from a source that is 4 samples early, with an echo 25 samples later."""
    padded = np.pad(traces, [(0, 0), (30, 30), (0, 0)])
    return (np.roll(padded, -4, axis=1) - 0.4 * np.roll(padded, 21, axis=1))[:, 30:-30]


@pytest.mark.slow
def test_each_shots_gain_and_sign_are_found_with_the_rock(simulation, clean):
    gains = np.array([1.2, -0.5, 3e4, 1.0, 0.8])
    result = lrnn.invert(simulation, gains[:, None, None] * clean, BRIEF)
    assert left(result) < 0.4
    expected = np.outer(gains, lrnn.Ricker(1.5)(simulation.times))
    assert (np.abs(result.fit.wavelets - expected).max(axis=1) < 0.02 * np.abs(gains)).all()


@pytest.mark.slow
def test_an_unknown_wavelet_is_found_with_the_rock(simulation, clean):
    result = lrnn.invert(simulation, echoed(clean), replace(BRIEF, source="estimate"))
    assert left(result) < 0.6
    expected = echoed(lrnn.Ricker(1.5)(simulation.times)[None, :, None]).ravel()
    assert np.linalg.norm(result.fit.wavelets - expected, axis=1).max() < 0.25 * np.linalg.norm(
        expected
    )
    assert 1 - result.fit.held_out[1] < (1 - result.fit.held_out[0]) / 5


@pytest.mark.slow
def test_bad_channels_and_spikes_do_not_spoil_the_rock(simulation, clean):
    data = clean + noise(clean, 0.01)
    data[:, :, 4] = noise(clean, 1e-3, seed=1)[:, :, 4]
    data[:, :, 11] *= -1
    data[2, 40, 16] += 30 * np.abs(clean).max()
    assert left(lrnn.invert(simulation, data, BRIEF)) < 0.5


@pytest.mark.slow
def test_noise_is_not_fitted_at_the_rocks_expense(simulation, clean):
    assert (
        left(lrnn.invert(simulation, clean + noise(clean, 0.3), replace(BRIEF, iterations=30))) < 1
    )


@pytest.mark.slow
def test_a_mute_through_the_arrivals_hides_what_lies_behind_it(simulation, clean):
    mute = {"after": [[1.4, 2.3], [2.3, 3.0]]}
    inversion = lrnn.Inversion(iterations=24, mute=mute)
    known = selected(simulation, checked_data(simulation, clean), inversion).known
    spoilt = np.where(known, clean, noise(clean, 5.0))
    assert left(lrnn.invert(simulation, spoilt, inversion)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda data: 1.2 * data, {"source": "given"}, r"1\.2\d* times as strong"),
        (lambda data: np.roll(data, 22, axis=1), {"frequencies": [1.5]}, "a cycle off"),
        (echoed, {}, 'set source = "estimate"'),
        (
            lambda data: data[:, :, np.random.default_rng(0).permutation(20)],
            {"screen": False},
            "explains only|no better",
        ),
    ],
)
def test_data_that_the_rock_cannot_explain_get_a_warning(simulation, clean, change, keys, message):
    with pytest.warns(lrnn.AccuracyWarning) as said:
        lrnn.invert(simulation, change(clean), lrnn.Inversion(iterations=2, **keys))
    assert any(re.search(message, str(each.message)) for each in said)


def test_clean_data_are_left_as_they_are(simulation, clean):
    data = prepared(simulation, clean)
    assert data.remarks == []
    assert np.abs(data.traces.values - data.traces.picked_from(clean)).max() < 1e-3 * clean.max()
    assert len(data.traces) == 100 and data.held_out.sum() == 8


@pytest.mark.parametrize(
    ("gain", "kind"), [(-1, "reversed"), (0.5, "too faint"), (1.6, "too strong"), (0, "too faint")]
)
@pytest.mark.parametrize("channel", [1, 8])
def test_a_bad_channel_is_named(simulation, clean, gain, kind, channel):
    data = clean.copy()
    data[:, :, channel - 1] *= gain
    found = prepared(simulation, data + noise(clean, 0.01))
    assert found.remarks == [f"channel {channel} is {kind}, and is left out of every shot"]
    assert len(found.traces) == 95


def test_spikes_are_named_and_the_wave_beneath_them_is_restored(simulation, clean):
    data = clean.copy()
    peak = clean[1, :, 6].argmax()
    data[1, peak, 6] -= 3 * clean.max()
    data[4, 20, 0] += 0.2 * clean.max()
    found = prepared(simulation, data)
    assert "in shot 2 channel 7, shot 5 channel 1" in found.remarks[0]
    assert np.abs(found.traces.values - found.traces.picked_from(clean)).max() < 0.01 * clean.max()


def test_the_band_ends_where_the_signal_sinks_into_the_noise(folder, clean):
    # So late a wavelet leaves time to hear the noise, once the rock is slow enough too.
    simulation = simulation_of(lens(folder, "slow", UNIFORM / 2), "time.end=6.0")
    late = np.pad(clean, [(0, 0), (150, 0), (0, 0)])
    variance = (0.1 * np.abs(clean).max()) ** 2
    observed = checked_data(simulation, late + noise(late, 0.1))
    inspected = Inspected.of(simulation, observed, lrnn.Inversion())
    spectra = inspected.spectra
    assert np.median(spectra.noise) == pytest.approx(variance, rel=0.2)
    power = np.median(np.abs(np.fft.rfft(late, 2000, axis=1)) ** 2, axis=(0, 2)) / late.shape[1]
    clear = np.fft.rfftfreq(2000, 0.02)[power > 3 * variance]
    band = inspected.window.band
    assert (band.low, band.high) == pytest.approx(clear[[0, -1]], abs=0.25)


def test_a_record_that_rings_is_damped_more(simulation, clean):
    ringing = (
        clean
        + clean.max() * np.sin(9 * simulation.times)[:, None] * (simulation.times[:, None] / 3) ** 4
    )
    quiet = clean * (simulation.times < 2.4)[:, None]
    dampings = [prepared(simulation, data, screen=False).damping for data in (quiet, ringing)]
    assert dampings[0] == 3 and dampings[1] > 5


def test_what_the_user_names_is_left_out(simulation, clean):
    drop = {"shots": [2], "channels": [3, 4], "traces": [[5, 20]]}
    inversion = lrnn.Inversion(drop=drop, offsets=[1.45, 9], mute={"before": [[0, 0], [4, 2]]})
    observed = selected(simulation, checked_data(simulation, clean), inversion)
    along = np.linspace(0.05, 1.95, 20) - np.linspace(0.2, 1.8, 5)[:, None]
    offsets = np.hypot(along, 1.4)
    live = offsets >= 1.45
    live[1] = live[:, 2:4] = live[4, 19] = False
    assert np.array_equal(observed.live, live)
    counts = live[:, None] * (simulation.times[:, None] >= offsets[:, None] / 2)
    residual = (simulation.run().traces - clean) * counts
    assert lrnn.misfit(simulation, observed).value == pytest.approx(0.01 * (residual**2).sum())


@pytest.mark.slow
@pytest.mark.parametrize("source", ["given", "gain", "estimate"])
def test_the_true_rock_fits_a_stage_whatever_the_window(simulation, clean, source):
    data = prepared(
        simulation, clean, source=source, mute={"after": [[0, 2.3]]}, band=[1, 2], damping=0.5
    )
    rock = {"speed": WITH_LENS}
    simulation = lengthened(simulation, data.inspected.lead)
    stage = Stage(
        simulation,
        Comparison.of(data, simulation.run(**rock).traces),
        frequencies=np.linspace(1, 1.8, 6),
        rock=rock,
    )
    assert stage(rock, ["speed"])[0] < 1e-3 * stage({"speed": UNIFORM}, ["speed"])[0]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_window_has_its_transpose_and_its_filters_transform(seed):
    rng = np.random.default_rng(seed)
    times = 0.1 * np.arange(400)
    low = rng.uniform(0.3, 1)
    band = DataBand(low, low * rng.uniform(1.5, 6), np.ones(1))
    window = Window(times, rng.random((3, 400)) > 0.02, rng.uniform(0, 9, 3), band, fade=0.5)
    one, other = rng.normal(size=(2, 3, 400))
    assert np.vdot(window(one), other) == pytest.approx(np.vdot(one, window.transposed(other)))
    whole = replace(window, known=np.ones((3, 400), bool), onsets=np.zeros(3))
    exponent = 0.7 + 2j * np.pi * rng.uniform(band.low, band.high)
    kernel = np.exp(-exponent * times)
    assert whole(one) @ kernel == pytest.approx(
        whole.response(np.array([exponent])) * (one @ kernel)
    )


def test_total_variation_is_the_height_of_a_step_and_has_its_gradient(simulation):
    unknown = Unknown.of(simulation, "speed", lrnn.Inversion())
    penalty = TotalVariation([unknown], weight=2.0, scales=Scales(frequency=0.01, speed=1.0))
    # A step of 0.3 in the logarithm, over 0.2, in one row of nine; the wavelength is 100.
    stepped = UNIFORM * np.exp(0.3 * (np.arange(9) > 4))
    assert penalty({"speed": stepped})[0] == pytest.approx(2 * 100 * 0.3 / 0.2 / 9, rel=1e-3)
    rough, step = np.random.default_rng(0).uniform(1, 2, (2, 11, 9))
    ahead, behind = (penalty({"speed": rough + sign * 1e-6 * step})[0] for sign in (1, -1))
    slope = np.vdot(penalty({"speed": rough})[1]["speed"], step)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": "unknown"}, "choose from given, gain, estimate"),
        ({"misfit": "l1"}, "choose from squares, robust"),
        ({"screen": "no"}, "true or false"),
        ({"held_out": 5}, "0.5 or less"),
        ({"band": [3, 1]}, "least and then the greatest"),
        ({"band": [10, 20]}, "no band in common"),
        ({"band": [1, 2], "frequencies": [3]}, "outside the band"),
        ({"offsets": [100, 2000]}, "beyond `offsets`, of 1.4.* to 2.2"),
        ({"drop": [3]}, "give some of"),
        ({"drop": {"traces": [3, 4]}}, "list numbers"),
        ({"drop": {"channels": [21]}}, "channels from 1 to 20"),
        ({"mute": {"before": [0, 1]}}, "pairs of an offset and a time"),
        ({"mute": {"before": [[0, 500]]}}, "muted altogether"),
    ],
)
def test_bad_choices_are_named(simulation, clean, keys, message):
    with pytest.raises(lrnn.InputError, match=message):
        prepared(simulation, clean, **keys)


@pytest.mark.slow
def test_a_line_goes_from_its_file_to_its_section(tmp_path, capsys):
    line = lines.crosshole_line()
    case = str(record(line, tmp_path))
    out = tmp_path / "out"
    assert main(["check", case, "--out", str(out)]) == 0
    assert "channel 17 is too strong" in capsys.readouterr().err
    assert (out / "data.png").exists()
    assert main(["gradient", case, "--out", str(out)]) == 2
    assert "needs the sources' wavelet" in capsys.readouterr().err

    assert main(["invert", case, "--out", str(out), "--iterations", "28"]) == 0
    lit = lines.LINES["crosshole"][1]
    errors = [(speeds - line.truth)[lit] for speeds in (np.load(out / "speed.npy"), line.start)]
    assert np.linalg.norm(errors[0]) < 0.6 * np.linalg.norm(errors[1])
    summary = json.loads((out / "summary.json").read_text())
    assert summary["held_out_explained"][1] > 0.9
    wavelets = np.genfromtxt(out / "wavelets.csv", delimiter=",", names=True)
    fired = -np.interp(wavelets["t"], *air_gun(line.frequency, line.bubble))
    assert np.corrcoef(wavelets["shot106"], fired)[0, 1] > 0.9
