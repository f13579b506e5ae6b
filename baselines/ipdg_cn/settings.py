"""The baseline's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lrnn_fenics.errors import InputError, require_count, require_number

_HIGHEST_DEGREE = 10


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `ipdg_cn.solve`, which describes them."""

    degree: int = 2
    penalty: float | None = None
    steps: int | None = None
    tolerance: float = 1e-3
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_count("degree", self.degree)
        if self.degree > _HIGHEST_DEGREE:
            raise InputError(f"degree = {self.degree} is too high; give 1 to {_HIGHEST_DEGREE}")
        require_number("tolerance", self.tolerance, above=0)
        if self.penalty is not None:
            require_number("penalty", self.penalty, above=0)
        if self.steps is not None:
            require_count("steps", self.steps)
        if not isinstance(self.petsc_options, Mapping):
            raise InputError(
                f"petsc_options = {self.petsc_options!r} is not a table; "
                'write it like { ksp_type = "preonly", pc_type = "cholesky" }'
            )

    @property
    def penalty_factor(self) -> float:
        """27 for degree 2, and growing as the trace inequality does."""
        return self.penalty or 3.0 * (self.degree + 1) ** 2
