"""The traces' derivatives by the parameters, as a linear operator."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from lrnn_fenics.errors import InputError, require_count, require_number
from lrnn_fenics.inversion.parameters import as_values
from lrnn_fenics.inversion.recording import Recording, moved, scale_of
from lrnn_fenics.inversion.simulation import KEPT_BYTES, Simulation
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.sources import finite_array

# Second derivatives are central differences of first ones, over this relative change.
_STEP = 1e-5


class Jacobian(LinearOperator):
    """Born modelling, from changes of the parameters to changes of the traces; and migration.

    `J @ change` takes the named parameters' changes, each flattened and then joined in order. It
    gives the traces' changes, flattened. `J.T` is its exact adjoint. All products are collective.

    Args:
        names: The parameters that change; "speed" by default.
        at: Parameters in place of the problem's.
        memory: The most bytes in which each rank keeps factors and fields between products. Half
            the free memory is a limit too. The frequencies that do not fit are factorised again.

    Attributes:
        recording: The run about which the traces are linearised.
    """

    def __init__(
        self,
        simulation: Simulation,
        *names: str,
        at: Mapping[str, ArrayLike] | None = None,
        memory: float = KEPT_BYTES,
    ) -> None:
        if not isinstance(simulation, Simulation):
            raise InputError("a Jacobian takes a Simulation, and the names of parameters")
        require_number("memory", memory, at_least=0)
        self.names = tuple(dict.fromkeys(names or ["speed"]))
        given = {name: as_values(name, values) for name, values in (at or {}).items()}
        own = {name: simulation.parameter(name) for name in self.names}
        recording = simulation.run(**given)
        self._values = {name: given.get(name, own[name]).reshape(own[name].shape) for name in own}
        self._scales = {name: scale_of(recording, name, self._values[name]) for name in own}
        responses = recording._responses.keeping(recording._band.exponents, memory)
        self.recording: Recording = replace(recording, _responses=responses)
        size = sum(values.size for values in own.values())
        super().__init__(dtype=np.dtype(float), shape=(recording.traces.size, size))

    def split(self, vector: ArrayLike) -> dict[str, Floats]:
        """By name, each parameter's part of a vector, in its own shape."""
        flat = _real("the change", vector, self.shape[1])
        ends = np.cumsum([values.size for values in self._values.values()])
        parts = zip(self._values.items(), np.split(flat, ends[:-1]), strict=True)
        return {name: part.reshape(values.shape) for (name, values), part in parts}

    def _matvec(self, change: ArrayLike) -> Floats:
        return self._born(self.recording, change)

    def _rmatvec(self, by_traces: ArrayLike) -> Floats:
        return self._migrated(self.recording, by_traces)

    def _born(self, recording: Recording, change: ArrayLike) -> Floats:
        return recording.born(**self.split(change)).ravel()

    def _migrated(self, recording: Recording, by_traces: ArrayLike) -> Floats:
        weights = _real("by_traces", by_traces, self.shape[0]).reshape(recording.traces.shape)
        gradients = recording.gradient(weights, *self.names)
        return np.concatenate([gradients[name].ravel() for name in self.names])

    def gauss_newton(self, change: ArrayLike) -> Floats:
        """JᵀJ · change."""
        return self._rmatvec(self._matvec(change))

    def illumination(self, draws: int = 8, seed: int = 0) -> Floats:
        """The diagonal of JᵀJ, from migrated white noise, to within about √(2 / draws)."""
        require_count("draws", draws)
        rng = np.random.default_rng(seed)
        squares = np.zeros(self.shape[1])
        for _ in range(draws):
            squares += self._rmatvec(rng.choice([-1.0, 1.0], self.shape[0])) ** 2
        return squares / draws

    def curvature(self, by_traces: ArrayLike, change: ArrayLike) -> Floats:
        """The Hessian of Σ by_traces · traces, times the change, to about eight digits.

        With the residual as `by_traces`, it is what least squares add to `gauss_newton`.
        """
        ahead, behind, step = self._either_side(change)
        return (self._migrated(ahead, by_traces) - self._migrated(behind, by_traces)) / (2 * step)

    def _second_born(self, change: ArrayLike, other: ArrayLike) -> Floats:
        """The traces' second derivative, along two changes."""
        ahead, behind, step = self._either_side(change)
        return (self._born(ahead, other) - self._born(behind, other)) / (2 * step)

    def _either_side(self, change: ArrayLike) -> tuple[Recording, Recording, float]:
        """Runs in the same spaces, a step forwards and a step backwards; and the step."""
        changes = self.split(change)
        with np.errstate(all="ignore"):
            parts = [np.abs(changes[name]) / self._scales[name] for name in changes]
        largest = max(np.max(part, initial=0.0, where=np.isfinite(part)) for part in parts)
        step = _STEP / largest if largest else 1.0
        centres = dict(self._values)
        for name in {"gamma", "eta"} & centres.keys():
            # A loss cannot be negative, so one of 0 is differenced just above that.
            centres[name] = np.maximum(centres[name], np.abs(step * changes[name]))
        ahead, behind = (
            moved(self.recording, {n: centres[n] + sign * step * changes[n] for n in centres})
            for sign in (1, -1)
        )
        return ahead, behind, step


def _real(name: str, vector: ArrayLike, size: int) -> Floats:
    if np.iscomplexobj(vector):
        raise InputError(f"{name} is complex; apply the operator to its two parts in turn")
    flat = finite_array(name, vector).ravel()
    if len(flat) != size:
        raise InputError(f"{name} has {len(flat):,} values; give {size:,}")
    return flat
