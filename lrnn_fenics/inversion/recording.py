"""One run of a survey, its derivatives, and other runs in the same spaces."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, SolveError
from lrnn_fenics.inversion.parameters import (
    Collector,
    Perturbation,
    values_of,
    with_values,
)
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic.responses import Band, Responses
from lrnn_fenics.methods.solution import Report
from lrnn_fenics.methods.task import Shots
from lrnn_fenics.problem.fingerprint import digest_of
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import (
    Wavelet,
    finite_array,
)


@dataclass(frozen=True)
class Recording:
    """One run of a `Simulation`.

    Attributes:
        traces: (shots, times, receivers), whole on every rank.
        reports: For each shot, that of the run in which the spaces were chosen and checked.
    """

    times: Floats
    traces: Floats
    reports: list[Report]
    _problem: Problem
    _shots: Shots
    _responses: Responses
    _band: Band
    _digest: str

    def gradient(self, by_traces: ArrayLike, *names: str) -> dict[str, Floats]:
        """A function's derivatives by the named parameters ("speed" by default). Collective.

        Args:
            by_traces: Its derivatives by `traces`, in their shape.
        """
        band = self._band
        weights = finite_array("by_traces", by_traces)
        if weights.shape != self.traces.shape:
            raise InputError(f"by_traces has the shape {weights.shape}; give {self.traces.shape}")
        self._require_unchanged()
        names = names or ("speed",)
        rock = [name for name in names if name != "wavelet"]
        if "wavelet" in names:
            require_one_wavelet(self._shots)
            if not self._shots[0][0].wavelet.samples()[1].any():
                raise InputError(
                    "the wavelet is 0, so no band of frequencies is known for its gradient; give "
                    "the problem's sources one with the band that you expect"
                )
        collector = Collector(self._problem, rock)
        phases = np.exp(np.outer(band.exponents, self.times))
        kernel = band.weights()[:, None] * phases
        cotangents = kernel.real @ weights + 1j * (kernel.imag @ weights)
        _, by_spectrum = self._responses.derivatives(
            exponents=band.exponents,
            cotangent=lambda k, _: cotangents[:, k],
            deposit=collector.deposit if rock else None,
        )
        gradients = collector.result()
        if "wavelet" in names:
            gradients["wavelet"] = self.times[1] * (by_spectrum @ (1 / phases)).real
            gradients["wavelet"][0] /= 2
        return {name: finite(gradients[name]) for name in names}

    def born(self, **changes: ArrayLike) -> Floats:
        """The change of `traces`, to first order in these changes of parameters. Collective."""
        self._require_unchanged()
        arrays = {}
        for name, given in changes.items():
            like = self.times if name == "wavelet" else values_of(self._problem, name)
            arrays[name] = np.atleast_1d(finite_array(f"the change of {name}", given))
            if arrays[name].shape != like.shape:
                raise InputError(
                    f"the change of {name} has the shape {arrays[name].shape}; give {like.shape}"
                )
        exponents = self._band.exponents
        spectra = np.zeros((len(exponents), *self.traces.shape[::2]), dtype=complex)
        wavelet = arrays.pop("wavelet", np.zeros(1))
        if wavelet.any():
            require_one_wavelet(self._shots)
            spectra += self._responses.changed(self._problem, wavelet, is_near=True).spectra(
                exponents
            )
        if any(change.any() for change in arrays.values()):
            spectra += self._responses.changes(exponents, Perturbation(self._problem, arrays))
        return finite(self._band.by_shot(spectra, self.times))

    def _require_unchanged(self) -> None:
        if has_changed(self._problem, self._shots, self._digest):
            raise InputError(
                "the problem was changed after this run; take its derivatives first, or run again"
            )


def near_run(anchor: Recording, problem: Problem, wavelet: Wavelet | Floats | None) -> Recording:
    """A run in the anchor's spaces. With no wavelet, the anchor's fires."""
    responses = anchor._responses.changed(problem, wavelet, is_near=True)
    traces = anchor._band.by_shot(responses.spectra(anchor._band.exponents), anchor.times)
    return replace(
        anchor,
        times=anchor.times.copy(),
        traces=finite(traces),
        reports=deepcopy(anchor.reports),
        _problem=problem,
        _responses=responses,
        _digest=digest_of(problem, anchor._shots),
    )


def moved(recording: Recording, values: Mapping[str, Floats]) -> Recording:
    """A run in the same spaces, with parameters that differ by very little. Collective."""
    recording._require_unchanged()
    rock = {name: each for name, each in values.items() if name != "wavelet"}
    return near_run(recording, with_values(recording._problem, rock), values.get("wavelet"))


def scale_of(recording: Recording, name: str, values: Floats) -> Floats:
    """What a change of each of a parameter's values is measured against."""
    if name == "wavelet":
        return np.full(values.shape, np.abs(values).max())
    # A change of γ or η from 0 counts by what it would do over the record.
    gamma = 1 / recording._problem.end
    eta = gamma / recording._responses.typical_wavenumber**2
    return np.abs(values) + {"gamma": gamma, "eta": eta}.get(name, 0.0)


def has_changed(problem: Problem, shots: Shots, digest: str) -> bool:
    """Collective."""
    return bool(problem.mesh.comm.allreduce(digest_of(problem, shots) != digest))


def require_one_wavelet(shots: Shots) -> None:
    wavelets = {source.wavelet for shot in shots for source in shot}
    if len({np.concatenate(wavelet.samples()).tobytes() for wavelet in wavelets}) > 1:
        raise InputError("the sources have several wavelets; give them one, to vary it")


def finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SolveError("the results are not finite; rescale the data to moderate sizes")
    return values
