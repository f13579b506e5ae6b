"""Boundary conditions. Values are numbers, callables f(t, x) or `fem.Function`s."""

from lrnn_fenics.errors import InputError, require_number
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.fields import FieldLike, as_field


class Dirichlet(Editable):
    """u = value."""

    def __init__(self, value: FieldLike = 0.0) -> None:
        self.value = as_field(value, "the Dirichlet value", timed=True)


class Robin(Editable):
    """∂u/∂n + κu = value, with κ ≥ 0 a number, a callable f(x) or a `fem.Function`."""

    def __init__(self, kappa: FieldLike, value: FieldLike = 0.0) -> None:
        self.kappa = as_field(kappa, "kappa", timed=False)
        self.value = as_field(value, f"the {type(self).__name__} value", timed=True)
        self.check()

    def check(self) -> None:
        if self.kappa.constant is not None and self.kappa.constant < 0:
            raise InputError(f"kappa = {self.kappa.constant} feeds energy in; give 0 or more")


class Neumann(Robin):
    """∂u/∂n = value."""

    def __init__(self, value: FieldLike = 0.0) -> None:
        super().__init__(0.0, value)


class Absorbing(Editable):
    """The first-order condition (ξ²∇u + η∇u_t)·n + ξu_t = value.

    Args:
        value: 0, unless a wave is to come in; then the left-hand side for that wave.
        layer: Thickness of a damping layer that lies inside the mesh, along these sides.
    """

    def __init__(self, value: FieldLike = 0.0, *, layer: float = 0.0) -> None:
        self.value = as_field(value, "the absorbing value", timed=True)
        require_number("layer", layer, at_least=0)
        self.layer = float(layer)


type Condition = Dirichlet | Robin | Absorbing


def is_open(condition: Condition) -> bool:
    """Whether the side stands for rock that goes on beyond it, from which nothing comes in."""
    return isinstance(condition, Absorbing) and condition.value.constant == 0


def lets_in(condition: Condition) -> bool:
    return isinstance(condition, Absorbing) and condition.value.constant != 0


def is_neumann(condition: Condition) -> bool:
    return isinstance(condition, Robin) and condition.kappa.constant == 0
