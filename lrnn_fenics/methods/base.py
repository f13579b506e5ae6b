"""What a method offers to the plan, and to the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from lrnn_fenics.geometry.sampling import RockSamples
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.solution import Solution
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.scales import DataScales


@dataclass(frozen=True)
class Meshing:
    """What a method asks of a mesh that is made for it, besides the size of its cells.

    Attributes:
        steps_in_time: It needs rock outside open sides, where the harmonic method has a PML.
        damps_by_gamma: Its sponge adds to γ, where the causal method's acts between slabs.
        meets_sources: In 1-D, each source is to lie between two cells, since u has a kink there.
        records: For how many records its cells must follow the waves of narrow data.
    """

    steps_in_time: bool = True
    damps_by_gamma: bool = False
    meets_sources: bool = False
    simplices: bool = False
    records: float = 1.0


@dataclass(frozen=True)
class Result:
    """What an attempt found.

    Attributes:
        error: The part of the estimate that a finer attempt could lower.
        refined: Prepares that attempt, if one is called for. Collective.
        checkpoints: This rank's files, which are needless once the solutions are safe.
        has_new_remedy: The error is now of another kind than the last refinement aimed at, so it
            is worth another attempt even if it has not fallen.
    """

    solutions: list[Solution]
    error: float = 0.0
    refined: Callable[[], "Attempt | None"] = lambda: None
    checkpoints: Sequence[Path] = ()
    has_new_remedy: bool = False


@dataclass(frozen=True)
class Attempt:
    """A solve and its estimate. Its spaces are chosen, but nothing large is allocated yet.

    Attributes:
        solve: Collective.
        what: Its words in a message; `remedy` says how to make it smaller.
        cautions: Warnings of errors that its estimate cannot show.
        risks: What is likely to make it miss the tolerance. The estimate will tell.
        cheaper: Prepares a less accurate one, in case this one does not fit.
    """

    solve: Callable[[], Result]
    cost: Cost
    what: str
    remedy: str
    cautions: Sequence[str] = ()
    risks: Sequence[str] = ()
    cheaper: Callable[[], "Attempt"] | None = None


class Method(ABC):
    """A discretisation and its settings. Give it to `solve`, which checks the input first."""

    name: ClassVar[str]
    meshing: ClassVar[Meshing] = Meshing()
    tolerance: float

    @abstractmethod
    def cell_sizes(self, analysis: Analysis, rock: RockSamples, data: DataScales) -> Floats:
        """The side of the cheapest cells, for each entry of the rock and the data."""

    @abstractmethod
    def forecast(self, task: Task, census: Census, resources: Resources) -> Cost:
        """That of the first attempt on a mesh, with its spaces guessed. Collective."""

    @abstractmethod
    def first_attempt(self, task: Task) -> Attempt:
        """Collective."""
