"""The harmonic method's settings and its outline."""

from dataclasses import dataclass, replace

from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic.solve.refinement import Refinement
from lrnn_fenics.methods.harmonic.solve.results import solutions
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Harmonic(NetworkMethod):
    """Local networks times exp(st): a frequency-domain solver. One factorisation serves all shots.

    It suits surveys, rough rock and long offsets. Absorbing sides are perfectly matched layers,
    and ranks and threads share out the frequencies.

    It takes the settings of `NetworkMethod` but `slabs`. Its networks are functions of position,
    so a `network` of your own may map (n, dim) inputs, as well as (n, 1 + dim).
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slabs is not None:
            raise InputError("the harmonic method has no time slabs; leave slabs out")

    def run(self, task: Task) -> list[Solution]:
        if task.problem.exact is not None:  # The errors are those of the whole field.
            task = replace(task, keep=None)
        with blas_threads(1):
            best = Refinement(task, self).converge()
            found = solutions(best, self)
        comm = task.geometry.comm
        comm.Barrier()
        for path in best.checkpoints if comm.rank == 0 else ():
            path.unlink(missing_ok=True)
        return found
