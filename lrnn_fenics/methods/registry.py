"""The methods by the names that case files use."""

from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.published.c0 import C0DG
from lrnn_fenics.methods.published.c1 import C1DG
from lrnn_fenics.methods.published.dg import DG
from lrnn_fenics.methods.settings import NetworkMethod

METHODS: dict[str, type[NetworkMethod]] = {
    "causal": Causal,
    "dg": DG,
    "c0": C0DG,
    "c1": C1DG,
    "harmonic": Harmonic,
}
