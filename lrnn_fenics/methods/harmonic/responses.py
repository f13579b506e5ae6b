"""Responses at values of s, and their derivatives: all that an inversion sees of the method."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.driver import drive_attempts
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.solve.adjoint import Cotangent, Deposit, differentiate
from lrnn_fenics.methods.harmonic.solve.background import Background
from lrnn_fenics.methods.harmonic.solve.born import Change, scatter
from lrnn_fenics.methods.harmonic.solve.formulation import Formulation, formulate
from lrnn_fenics.methods.harmonic.solve.refinement import DifferentiableResult, Refinement
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.laplace.band import Band, BandAccuracy
from lrnn_fenics.methods.laplace.signals import Signal, wavelet_power, wavelet_signal
from lrnn_fenics.methods.solution import Solution
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import Wavelet
from lrnn_fenics.problem.spectrum import Spectrum

__all__ = ["Band", "Cotangent", "Responses"]

# Above any frequency, another wavelet may have this many times as much, and this part of the
# tolerance besides.
_MORE_ABOVE = 1.3
_NEGLECTED = 0.3


@dataclass(frozen=True)
class Responses:
    """A survey in one rock and one discretisation. All calls are collective."""

    _formulation: Formulation
    _solver: Solver
    _kept: Background | None = None

    @classmethod
    def checked(
        cls, task: Task, method: Harmonic, wavelet: Floats | None
    ) -> tuple["Responses", Band, list[Solution]]:
        """In spaces that meet the tolerance; with the band that leads back to time, and the traces.

        Args:
            wavelet: The samples of the task's one wavelet, if they are to be varied.
        """
        signal = None if wavelet is None else _signal(task.problem, wavelet)
        result = drive_attempts(
            task,
            method.name,
            lambda: Refinement.of(task, method, varying=True, wavelet=signal).first_attempt(),
        )
        assert isinstance(result, DifferentiableResult) and result.solved is not None
        solved = result.solved
        return cls(solved.formulation, solved.solver), solved.band, result.solutions

    @classmethod
    def at(cls, task: Task, method: Harmonic, exponents: np.ndarray | None) -> "Responses":
        """In spaces that suit these values of s, or else the wavelets. Nothing checks them."""
        with blas_threads(1):
            formulation = formulate(task, varying=True, exponents=exponents)
            discretisation = formulation.discretiser(method).discretise(method.tolerance)
            solver = Solver(formulation, discretisation, Progress(), differentiable=True)
        return cls(formulation, solver)

    def changed(
        self, problem: Problem, wavelet: Wavelet | Floats | None = None, is_near: bool = False
    ) -> "Responses":
        """The same spaces in the rock of another problem, and perhaps with another wavelet.

        Args:
            wavelet: One for all sources, or its samples at the traces' times.
            is_near: The rock has changed so little that the cells' reduced bases still serve.
        """
        formulation = replace(
            self._formulation, domain=self._formulation.domain.with_rock_of(problem)
        )
        if wavelet is not None:
            formulation = formulation.firing(_signal(problem, wavelet))
        with blas_threads(1):
            solver = Solver(
                formulation,
                self._solver.system.discretisation,
                Progress(),
                differentiable=True,
                like=self._solver,
                keeps_bases=is_near,
            )
        return Responses(formulation, solver)

    def holds(self, wavelet: Floats, checked: Floats, tolerance: float) -> bool:
        """Whether a band and spaces that suit the samples `checked` suit this wavelet too."""
        problem = self._formulation.domain.problem
        tails = []
        for samples in (wavelet, checked):
            omega, power, _ = wavelet_power(_signal(problem, samples), problem.end, problem.dim)
            tails.append(Spectrum.of_power(omega, power).tail if power.any() else 0 * power)
        return bool((tails[0] <= _MORE_ABOVE * tails[1] + _NEGLECTED * tolerance).all())

    def spectra(self, exponents: np.ndarray) -> np.ndarray:
        """The traces' Laplace transforms, (exponents, shots, receivers)."""
        return self._solver.spectra(exponents)

    def traces(self, times: Floats, tolerance: float) -> Floats:
        """(shots, times, receivers), over the band that the spaces suit."""
        end = self._formulation.domain.problem.end
        band = Band.covering(self._formulation.spectrum, end, BandAccuracy(tolerance, tolerance))
        return band.by_shot(self.spectra(band.exponents), times)

    def keeping(self, exponents: np.ndarray, memory: float) -> "Responses":
        """The same, but derivatives at these s keep up to so many bytes of factors and fields."""
        return replace(self, _kept=Background(self._solver, exponents, memory))

    def _background(self, exponents: np.ndarray) -> Background:
        if self._kept is not None and np.array_equal(self._kept.exponents, exponents):
            return self._kept
        return Background(self._solver, exponents)

    def changes(self, exponents: np.ndarray, change: Change) -> np.ndarray:
        """Those of the spectra, to first order in a change of the rock."""
        with blas_threads(1):
            return scatter(self._background(exponents), change)

    def derivatives(
        self,
        exponents: np.ndarray,
        cotangent: Cotangent,
        deposit: Deposit | None,
        change: Change | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spectra, and a function's derivatives by the wavelet's transform, (exponents,).

        Its derivatives by the rock go to `deposit`, if that is given. With a `change` of the rock,
        the spectra's changes take their place, in `cotangent` too.
        """
        background = self._background(exponents)
        with blas_threads(1):
            spectra, by_strength = differentiate(background, cotangent, deposit, change)
        return spectra, by_strength @ self._formulation.acquisition.sources.amplitudes

    @property
    def typical_wavenumber(self) -> float:
        """That of the wavelet's median frequency, in the slowest rock."""
        omega = self._formulation.spectrum.limit(0.5) + 1 / self._formulation.domain.problem.end
        return float(omega / self._formulation.domain.rock.slowest.speed.min())


def _signal(problem: Problem, wavelet: Wavelet | Floats) -> Signal:
    if isinstance(wavelet, Wavelet):
        return wavelet_signal(wavelet, problem.end)
    assert problem.receivers is not None
    step = float(problem.receivers.times(problem.end)[1])
    return Signal(start=0.0, step=step, values=wavelet[None], is_dense=False)
