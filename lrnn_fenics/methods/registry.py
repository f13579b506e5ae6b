"""The methods by the names that case files use."""

from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.settings import NetworkMethod

METHODS: dict[str, type[NetworkMethod]] = {"causal": Causal}
