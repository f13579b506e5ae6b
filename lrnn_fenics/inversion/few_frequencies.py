"""A survey's spectra at a few values of s, and their derivatives."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.inversion.parameters import (
    Collector,
    Perturbation,
    with_values,
)
from lrnn_fenics.inversion.recording import finite
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.harmonic.responses import Cotangent, Responses
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.problem import Problem


class FewFrequencies:
    """The traces' Laplace transforms at a few s. No richer solve checks them."""

    def __init__(
        self, problem: Problem, task: Task, method: Harmonic, exponents: np.ndarray
    ) -> None:
        self.exponents = exponents
        self._problem = problem
        self._first_problem = task.problem
        self._first = Responses.at(task, method, exponents)

    def spectra(self, **parameters: ArrayLike) -> np.ndarray:
        """(frequencies, shots, receivers). Collective."""
        responses = self._first.changed(with_values(self._problem, parameters))
        return finite(responses.spectra(self.exponents))

    def gradient(
        self,
        cotangent: Cotangent,
        names: Collection[str],
        **parameters: ArrayLike,
    ) -> tuple[np.ndarray, dict[str, Floats]]:
        """The spectra, and the derivatives of a J with δJ = Re Σ c · δ(spectra). Collective.

        Args:
            cotangent: c, (shots, receivers), from a frequency's number and its spectra.
        """
        problem = with_values(self._problem, parameters)
        collector = Collector(problem, names)
        responses = self._first.changed(problem)
        spectra, _ = responses.derivatives(self.exponents, cotangent, collector.deposit)
        return finite(spectra), {name: finite(g) for name, g in collector.result().items()}

    def keep(self, memory: float) -> None:
        """Let `migrated` keep so many bytes of factors and fields. Collective."""
        self._first = self._first.keeping(self.exponents, memory)

    def migrated(self, cotangent: Cotangent, name: str, change: Floats | None = None) -> Floats:
        """As `gradient`, for one parameter, in the rock that the spaces were chosen for.

        Args:
            change: The spectra's changes with this one go to `cotangent`, in their place.
        """
        problem = self._first_problem
        collector = Collector(problem, [name])
        perturbation = None if change is None else Perturbation(problem, {name: change})
        self._first.derivatives(self.exponents, cotangent, collector.deposit, perturbation)
        return finite(collector.result()[name])
