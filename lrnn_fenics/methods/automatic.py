"""The settings of a run that leaves its method to the plan."""

from dataclasses import dataclass, fields

from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.harmonic.method import Harmonic

# The settings that mean the same to both methods.
_COMMON = ("tolerance", "seed")


@dataclass(frozen=True, kw_only=True)
class Automatic(Causal):
    """The cheaper of `Causal` and `Harmonic` that can do the job. The report says which ran.

    If both can do it and the first misses the tolerance, the other is tried too. Any setting but
    `tolerance` and `seed` describes space-time networks, and so chooses the causal method.
    """

    def causal(self) -> Causal:
        return Causal(**{field.name: getattr(self, field.name) for field in fields(self)})

    def harmonic(self) -> Harmonic:
        return Harmonic(**{name: getattr(self, name) for name in _COMMON})

    def needs_causal(self) -> str | None:
        """Why the harmonic method is out of the question, if it is."""
        for field in fields(self):
            if field.name not in _COMMON and getattr(self, field.name) != field.default:
                return f"{field.name} is set"
        return None
