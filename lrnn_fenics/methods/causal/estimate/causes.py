"""The error of each trace: what the bases, the absorbing sides and unseen rock contribute."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.errors import format_point
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.causal import tuning


@dataclass(frozen=True)
class Estimate:
    """One shot's relative errors by cause, for each trace, or for the field as a whole."""

    bases: Floats
    echoes: Floats
    rock: Floats
    scatterer: Floats | None = None
    """Where the rock has its largest unseen feature."""

    @property
    def total(self) -> Floats:
        return np.sqrt(self.bases**2 + self.echoes**2 + self.rock**2)

    def advice(self, on_resolution: str) -> str:
        """The likely cause of the largest error, and its remedy."""
        worst = self.total.argmax()
        if self.echoes[worst] >= max(self.bases[worst], self.rock[worst]):
            return (
                "echoes from the absorbing sides arrive in time; move those sides further out, "
                "give them a thicker damping layer, or use the harmonic method"
            )
        if self.scatterer is not None and self.rock[worst] >= self.bases[worst]:
            return (
                f"the rock near {format_point(self.scatterer)} changes too sharply for its cell; "
                "use a mesh that follows the feature, or smaller cells there"
            )
        return on_resolution


def extrapolation(loss: float, embedded_loss: float) -> float:
    """The solution's error over its difference from the embedded solution.

    Their jumps are in a measured ratio ρ. Local errors are in that ratio too, and independent,
    which gives ρ/√(1 − ρ²). Errors that gather on the way are alike and in the ratio ρ², which
    gives ρ²/(1 − ρ²). This bounds both.
    """
    ratio = np.clip(np.sqrt(loss / embedded_loss) if embedded_loss else 0.5, *tuning.ERROR_RATIOS)
    return float(ratio / (1 - ratio**2))
