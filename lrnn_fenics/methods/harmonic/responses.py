"""Responses at values of s, and their derivatives: all that an inversion sees of the method."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.solve.adjoint import Cotangent, Deposit, differentiate
from lrnn_fenics.methods.harmonic.solve.analysis import Analysis, analyse
from lrnn_fenics.methods.harmonic.solve.refinement import Refinement
from lrnn_fenics.methods.harmonic.solve.results import solutions
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.spectrum.band import Band
from lrnn_fenics.methods.harmonic.spectrum.signals import Signal, TraceSpectrum, wavelet_signal
from lrnn_fenics.methods.solution import Solution
from lrnn_fenics.problem.moduli import MASS, STIFFNESS
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import Wavelet

__all__ = ["Band", "Cotangent", "Responses"]


@dataclass(frozen=True)
class Responses:
    """A survey in one rock and one discretisation. All calls are collective."""

    _analysis: Analysis
    _solver: Solver

    @classmethod
    def checked(
        cls, task: Task, method: Harmonic, wavelet: Floats | None
    ) -> tuple["Responses", Band, list[Solution]]:
        """In spaces that meet the tolerance; with the band that leads back to time, and the traces.

        Args:
            wavelet: The samples of the task's one wavelet, if they are to be varied.
        """
        signal = None if wavelet is None else _signal(task.problem, wavelet)
        with blas_threads(1):
            best = Refinement(task, method, varying=True, wavelet=signal).converge()
            found = solutions(best, method)
        return cls(best.analysis, best.solver), best.band, found

    @classmethod
    def up_to(cls, task: Task, method: Harmonic, highest: float) -> "Responses":
        """In spaces that suit angular frequencies up to this one. No richer solve checks them."""
        spectrum = TraceSpectrum.up_to(highest)
        with blas_threads(1):
            analysis = analyse(task, method.tolerance, varying=True, spectrum=spectrum)
            discretisation = analysis.discretiser(method).discretise(method.tolerance)
            solver = Solver(analysis, discretisation, Progress(shown=False), differentiable=True)
        return cls(analysis, solver)

    def changed(
        self, problem: Problem, wavelet: Wavelet | Floats | None = None, is_near: bool = False
    ) -> "Responses":
        """The same spaces in the rock of another problem, and perhaps with another wavelet.

        Args:
            wavelet: One for all sources, or its samples at the traces' times.
            is_near: The rock has changed so little that the cells' reduced bases still serve.
        """
        analysis = replace(self._analysis, domain=self._analysis.domain.with_rock_of(problem))
        if wavelet is not None:
            analysis = analysis.firing(_signal(problem, wavelet))
        with blas_threads(1):
            solver = Solver(
                analysis,
                self._solver.system.discretisation,
                Progress(shown=False),
                differentiable=True,
                like=self._solver,
                keeps_bases=is_near,
            )
        return Responses(analysis, solver)

    def spectra(self, exponents: np.ndarray) -> np.ndarray:
        """The traces' Laplace transforms, (exponents, shots, receivers)."""
        return self._solver.spectra(exponents)

    def derivatives(
        self, exponents: np.ndarray, cotangent: Cotangent, deposit: Deposit | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spectra, and a function's derivatives by the wavelet's transform, (exponents,).

        Its derivatives by the rock go to `deposit`, if that is given.
        """
        with blas_threads(1):
            spectra, by_strength = differentiate(self._solver, exponents, cotangent, deposit)
        return spectra, by_strength @ self._analysis.acquisition.sources.amplitudes

    @property
    def typical_wavenumber(self) -> float:
        """That of the wavelet's median frequency, in the slowest rock."""
        rock = self._analysis.domain.rock.slowest
        omega = self._analysis.spectrum.limit(0.5) + 1 / self._analysis.domain.problem.end
        return float(omega / np.sqrt((rock[STIFFNESS] / rock[MASS]).min()))


def _signal(problem: Problem, wavelet: Wavelet | Floats) -> Signal:
    if isinstance(wavelet, Wavelet):
        return wavelet_signal(wavelet, problem.end)
    assert problem.receivers is not None
    step = float(problem.receivers.times(problem.end)[1])
    return Signal(start=0.0, step=step, values=wavelet[None], is_dense=False)
