"""The jump with which a field starts at t = 0, unless it starts from rest.

Its spectrum falls only as 1 / s, so no band holds it. But above the waves' own frequencies that
spectrum is smooth, and a few decaying exponentials match it. They are taken out before the
synthesis, and added back exactly.
"""

from dataclasses import dataclass, field

import numpy as np

from lrnn_fenics.linalg.arrays import Floats

_MOST_TERMS = 20


@dataclass(frozen=True)
class Onset:
    """Re Σ a exp(rate · t), whose transform equals the field's at the `nodes`."""

    nodes: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=complex))
    rates: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=complex))

    @classmethod
    def choose(cls, nodes: np.ndarray, rates: np.ndarray, weights: Floats, level: float) -> "Onset":
        """The few of these with which every 1 / (s − rate) is matched at every node, to `level`.

        Args:
            weights: How much each pair matters, (nodes, rates).
        """
        errors = weights.copy()
        chosen = list[tuple[complex, complex]]()
        while len(chosen) < _MOST_TERMS and (errors.max() > level or not chosen):
            row, column = np.unravel_index(errors.argmax(), errors.shape)
            node = nodes[row]
            rate = rates[column]
            chosen.append((node, rate))
            # The relative error of rational interpolation is a product of such factors.
            errors *= np.outer(_ratio(nodes, node, rate), _ratio(rates, rate, node))
        return cls(*np.array(chosen).T)

    def transforms(self, exponents: np.ndarray) -> np.ndarray:
        """Those of the terms that Re a, and then Im a, multiply: (exponents, 2 · rates)."""
        direct, mirrored = (0.5 / (exponents[:, None] - r) for r in (self.rates, self.rates.conj()))
        return np.hstack([direct + mirrored, 1j * (direct - mirrored)])

    def fit(self, spectra: np.ndarray) -> Floats:
        """Re a and then Im a, (2 · rates, n), from spectra (nodes, n)."""
        matrix, values = (self.nodes[:, None] * x for x in (self.transforms(self.nodes), spectra))
        return np.linalg.solve(*(np.vstack([x.real, x.imag]) for x in (matrix, values)))


def _ratio(points: np.ndarray, zero: complex, pole: complex) -> Floats:
    above, below = ((points - z) * (points - np.conj(z)) for z in (zero, pole))
    return np.abs(above / below)
