"""Each trace's error, measured.

Richer spaces are solved in at a few frequencies, with damping light enough to see the whole record.
By Parseval's theorem, the differences there sample the error's energy. What the band leaves out
shows in a second synthesis, with a lower taper.
"""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.features.synthesis import oscillations, pairs
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.analysis import TRACE_FLOOR
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.solve.formulation import Formulation
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation, Discretiser
from lrnn_fenics.methods.laplace.band import TRUNCATION, Band
from lrnn_fenics.methods.laplace.signals import RECORD_DAMPING
from lrnn_fenics.problem.spectrum import Spectrum

_TRACES_THAT_STEER = 256
_SAMPLES_AT_ONCE = 5e4
# A few samples can be out by a factor of two. Between these multiples of the tolerance that would
# change the verdict, so more are taken, which costs far less than another attempt.
_CLOSE_CALL = (0.6, 3.0)


@dataclass(frozen=True)
class TraceErrors:
    """Relative errors (shots, channels), or (shots, 1) for the field, from space and the band.

    Attributes:
        spilt: That of the data beyond open sides. No refinement lowers it, so `total` omits it.
    """

    spatial: Floats
    truncation: Floats
    wrap_around: Floats
    spilt: Floats

    @property
    def spectral(self) -> Floats:
        return np.hypot(self.truncation, self.wrap_around)

    @property
    def total(self) -> Floats:
        return np.hypot(self.spatial, self.spectral)


@dataclass(frozen=True)
class Check:
    """A richer solver, and what it cannot show.

    Attributes:
        share_shown: The part of the run's error that the difference is expected to be.
        uncertain_stiffness: The part of each cell's that is too fine for both.
    """

    solver: Solver
    share_shown: float
    uncertain_stiffness: Floats

    @classmethod
    def of(
        cls,
        formulation: Formulation,
        discretiser: Discretiser,
        run: Discretisation,
        progress: Progress,
    ) -> "Check":
        richer = discretiser.check_of(run)
        uncertain = discretiser.roughness.uncertain_stiffness(
            richer.accuracy, richer.skeleton.degrees
        )
        return cls(
            Solver(formulation, richer, progress), discretiser.share_shown(run, richer), uncertain
        )


def estimate(
    formulation: Formulation,
    solver: Solver,
    check: Check,
    band: Band,
    spectra: np.ndarray,
    tolerance: float,
) -> TraceErrors:
    """Collective."""
    end = formulation.domain.problem.end
    damping = RECORD_DAMPING / end
    step = end / (2 * band.count)
    times = step * (np.arange(2 * band.count) + 0.5)
    some = spectra.reshape(band.count, -1)[:, :: 1 + spectra[0].size // _TRACES_THAT_STEER]
    signals = band.synthesise(some, times) * (times * np.exp(-damping * times))[:, None]
    energy, damped, lowered, last_term = _energies(band, spectra, times, damping)

    def sample(count: int) -> Floats:
        """The energies of the richer traces, of their differences, and of the uncertain part."""
        edges = _intervals(formulation.spectrum, band, solver.system.discretisation.accuracy, count)
        omega, shares = _frequencies(signals, step, edges)
        exponents = damping + 1j * omega
        coarse = softened = solver.spectra(exponents)
        fine = check.solver.spectra(exponents)
        if check.uncertain_stiffness.any():
            softened = solver.spectra(exponents, softening=check.uncertain_stiffness)
        parts = np.abs([fine, (fine - coarse) / check.share_shown, softened - coarse])
        return np.einsum("f,kf...->k...", shares / np.pi, parts**2)

    def relative(errors: Floats, sizes: Floats) -> Floats:
        if not formulation.acquisition.has_receivers:
            errors, sizes = (each.sum(axis=1, keepdims=True) for each in (errors, sizes))
        sizes = np.maximum(sizes, TRACE_FLOOR**2 * sizes.max(axis=1, keepdims=True))
        return np.sqrt(errors / np.where(sizes > 0, sizes, 1))

    def spatial(sampled: Floats) -> Floats:
        # The samples include what arrives after the end, in the error and so also in the size.
        sizes = np.maximum(damped, sampled[0])
        # Both parts come from rock that is too stiff or too soft, so they may have one sign.
        return relative(sampled[1], sizes) + relative(sampled[2], sizes)

    count = max(tuning.CHECK_FREQUENCIES, band.count // tuning.FREQUENCIES_PER_CHECK)
    sampled = sample(count)
    if _CLOSE_CALL[0] < spatial(sampled).max() / tolerance < _CLOSE_CALL[1]:
        sampled = (sampled + 2 * sample(2 * count)) / 3

    lost = lowered * band.loss_over_difference(formulation.spectrum) ** 2
    ringing = last_term * np.exp(2 * band.damping * end) / band.damping
    wrapped = sampled[0] * np.exp(2 * (damping - band.damping) * band.period)
    spilt = formulation.spill**2 * np.broadcast_to(energy.max(axis=1, keepdims=True), energy.shape)
    return TraceErrors(
        spatial=spatial(sampled),
        truncation=relative(lost + ringing, energy),
        wrap_around=relative(wrapped, energy),
        spilt=relative(spilt, energy),
    )


def _energies(band: Band, spectra: np.ndarray, times: Floats, damping: float) -> Floats:
    """(4, shots, channels): those of each trace, of it damped, of what a lower taper would take
    from it, and of its last term."""
    step = times[1] - times[0]
    in_time = oscillations(band.rates, times)

    def of_shots(shots: Ints) -> Floats:
        amplitudes = band.amplitudes(spectra[:, shots])
        taken = amplitudes - band.amplitudes(spectra[:, shots], band.width)
        squares, of_taken = (step * (in_time @ pairs(each)) ** 2 for each in (amplitudes, taken))
        last = np.abs(amplitudes[band.terms - 1].ravel()) ** 2
        sums = squares.sum(axis=0), np.exp(-2 * damping * times) @ squares, of_taken.sum(axis=0)
        return np.reshape([*sums, last], (4, len(shots), -1))

    parts = chunks(np.arange(spectra.shape[1]), _SAMPLES_AT_ONCE / spectra[:, 0].size)
    return np.hstack(threaded(of_shots, parts))


def _intervals(spectrum: Spectrum, band: Band, accuracy: float, count: int) -> Floats:
    """Their edges crowd where the spectrum falls, since errors rise as steeply there."""
    level = TRUNCATION * accuracy
    # The spectrum of initial data is a guess, and the band may have found more.
    highest = spectrum.limit(level) if spectrum.starts_from_rest else np.inf
    omega = np.linspace(0, min(highest, band.cutoff), 400)
    fall = np.log(np.maximum(spectrum.above(omega), level))
    progress = omega / omega[-1] + fall / min(fall[-1], -1.0)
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
