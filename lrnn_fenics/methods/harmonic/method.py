"""The harmonic method's settings and its outline."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.sampling import RockSamples
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.base import Attempt, Meshing
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cost import guess_degrees, harmonic_cost
from lrnn_fenics.methods.harmonic.solve.refinement import Refinement
from lrnn_fenics.methods.resolution import highest_wavenumber
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.scales import DataScales


@dataclass(frozen=True, kw_only=True)
class Harmonic(NetworkMethod):
    """Local networks times exp(st): a frequency-domain solver. One factorisation serves all shots.

    It suits surveys, rough rock and long offsets. Absorbing sides are perfectly matched layers,
    and ranks and threads share out the frequencies.

    It takes the settings of `NetworkMethod` but `slabs`. Its networks are functions of position,
    so a `network` of your own may map (n, dim) inputs, as well as (n, 1 + dim).
    """

    name = "harmonic"
    meshing = Meshing(steps_in_time=False, records=tuning.CHECKED_RECORDS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slabs is not None:
            raise InputError("the harmonic method has no time slabs; leave slabs out")

    def cell_sizes(self, analysis: Analysis, rock: RockSamples, data: DataScales) -> Floats:
        wavenumbers = highest_wavenumber(analysis, rock.slowest, data)
        with np.errstate(divide="ignore"):
            return tuning.CELL_PHASE[analysis.problem.dim] / wavenumbers

    def forecast(self, task: Task, census: Census, resources: Resources) -> Cost:
        task = _with_field_for_errors(task)
        return harmonic_cost(task, census, guess_degrees(task, census), resources)

    def first_attempt(self, task: Task) -> Attempt:
        return Refinement.of(_with_field_for_errors(task), self).first_attempt()


def _with_field_for_errors(task: Task) -> Task:
    """Errors against an exact solution are those of the whole field."""
    return task if task.problem.exact is None else replace(task, keep=None)
