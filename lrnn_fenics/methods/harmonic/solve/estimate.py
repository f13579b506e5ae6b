"""Each trace's error, measured.

A richer level is solved at a few frequencies, with damping light enough to see the whole record.
By Parseval's theorem, its differences there sample the error's energy. What the band leaves out
shows in a second synthesis, with a lower taper.
"""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.solve.solver import Level
from lrnn_fenics.methods.harmonic.spectrum.band import Band
from lrnn_fenics.methods.harmonic.spectrum.signals import Content
from lrnn_fenics.methods.resolution import TRACE_FLOOR

_TRACES_THAT_STEER = 256


@dataclass(frozen=True)
class Estimate:
    """Relative errors (shots, heard), or (shots, 1) for the field, from space and the band.

    Attributes:
        spilt: That of the data beyond open sides. No refinement lowers it, so `total` omits it.
    """

    spatial: Floats
    spectral: Floats
    spilt: Floats

    @property
    def total(self) -> Floats:
        return np.hypot(self.spatial, self.spectral)


def estimate(level: Level, richer: Level, band: Band, spectra: np.ndarray) -> Estimate:
    """Collective."""
    job, end = level.job, level.job.end
    count = 2 * band.count
    times, step = end / count * (np.arange(count) + 0.5), end / count
    damping, amplitudes = tuning.CHECK_DAMPING / end, band.amplitudes(spectra)

    def pooled(squares: Floats) -> Floats:
        return squares if job.has_receivers else squares.sum(axis=1, keepdims=True)

    def relative(errors: Floats, sizes: Floats) -> Floats:
        errors, sizes = pooled(errors), pooled(sizes)
        sizes = np.maximum(sizes, TRACE_FLOOR**2 * sizes.max(axis=1, keepdims=True))
        return np.sqrt(errors / np.where(sizes > 0, sizes, 1))

    traces = band.in_time(amplitudes, times)
    chosen = traces.reshape(count, -1)[:, :: 1 + traces[0].size // _TRACES_THAT_STEER]
    edges = _intervals(job.drive.content, band, level.design.accuracy)
    omega, shares = _frequencies(chosen * (times * np.exp(-damping * times))[:, None], step, edges)
    squares = np.square(traces, out=traces)
    energy = step * squares.sum(axis=0)
    damped = step * np.tensordot(np.exp(-2 * damping * times), squares, 1)

    def power(values: np.ndarray) -> Floats:
        return np.tensordot(shares / np.pi, np.abs(values) ** 2, 1)

    coarse, fine = (each.spectra(damping + 1j * omega) for each in (level, richer))
    # The samples include what arrives after the end, in the error and so also in the size.
    sampled = power(fine)
    sizes = np.maximum(damped, sampled)
    spatial = relative(power(fine - coarse), sizes)
    spatial /= job.designer.share_shown(level.design, richer.design)
    # Where rock jumps inside a cell, no richer space does much better. So those cells are softened
    # by what their slopes cannot follow, which shows what that does to each trace.
    if (defects := job.designer.defects_at_jumps(level.design)).any():
        with level.system.softened(defects):
            spatial += relative(power(level.spectra(damping + 1j * omega) - coarse), sizes)

    ringing = (
        np.abs(amplitudes[band.terms - 1]) ** 2 * np.exp(2 * band.damping * end) / band.damping
    )
    amplitudes -= band.amplitudes(spectra, band.width)
    lower = band.in_time(amplitudes, times)
    lost = (
        step
        * np.square(lower, out=lower).sum(axis=0)
        * band.loss_over_difference(job.drive.content) ** 2
    )
    wrapped = sampled * np.exp(2 * (damping - band.damping) * band.period)
    spilt = job.spill**2 * np.broadcast_to(energy.max(axis=1, keepdims=True), energy.shape)
    return Estimate(spatial, relative(lost + ringing + wrapped, energy), relative(spilt, energy))


def _intervals(content: Content, band: Band, accuracy: float) -> Floats:
    """Their edges crowd where the spectrum falls, since errors rise as steeply there."""
    level = tuning.TRUNCATION * accuracy
    omega = np.linspace(0, min(content.limit(level), band.cutoff), 400)
    fall = np.log(np.maximum(content.above(omega), level))
    progress = omega / omega[-1] + fall / min(fall[-1], -1.0)
    count = max(tuning.CHECK_FREQUENCIES, band.count // tuning.FREQUENCIES_PER_CHECK)
    return np.interp(np.linspace(0, progress[-1], count + 1), progress, omega)


def _frequencies(signals: Floats, step: float, edges: Floats) -> tuple[Floats, Floats]:
    """One angular frequency in each interval, and what each stands for.

    Errors gather at resonances, so each is where the signals (times, n) are strong in its interval.
    """
    count = 8 * len(signals)
    power = np.abs(np.fft.rfft(signals, count, axis=0)) ** 2
    totals = power.sum(axis=0)
    density = power @ (1 / np.maximum(totals, TRACE_FLOOR**2 * totals.max() + 1e-300))
    grid = 2 * np.pi * np.fft.rfftfreq(count, step)
    fine = np.linspace(edges[:-1], edges[1:], max(64, 4 * len(grid) // len(edges)), axis=1)
    density = np.interp(fine, grid, density)
    # Errors grow steeply with the frequency, so the spectrum's smooth fall must not steer.
    trend = np.polynomial.Polynomial.fit(fine.ravel(), np.log(density.ravel() + 1e-300), 4)
    density = density / np.exp(trend(fine)) + 1e-300
    cumulative = np.cumsum(density, axis=1)
    at = np.arange(len(fine)), np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)
    return fine[at], np.diff(edges) * density.mean(axis=1) / density[at]
