"""The harmonic method's settings and its outline."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError, TooLargeError, format_point
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.solve.analysis import Job
from lrnn_fenics.methods.harmonic.solve.refinement import Attempt, refinements
from lrnn_fenics.methods.harmonic.solve.results import solutions
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution

# About what the first-order absorbing condition sends back.
_BARE_ECHO = 0.1


@dataclass(frozen=True, kw_only=True)
class Harmonic(NetworkMethod):
    """Local networks times exp(st), coupled by hybrid DG. One factorisation serves all shots.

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
        keep = None if task.problem.exact is not None else task.keep
        with blas_threads(1):
            job = self.prepare(task)
            best = self.converge(job, keep)
            found = self.solutions(best, keep)
        job.whole.comm.Barrier()
        for path in best.swept.files if job.whole.comm.rank == 0 else ():
            path.unlink(missing_ok=True)
        return found

    def prepare(self, task: Task, varying: bool = False, highest: float | None = None) -> Job:
        """Collective."""
        with task.stopwatch("survey"):
            return Job(task, self, varying, highest)

    def converge(self, job: Job, keep: Floats | None, bases: bool = False) -> Attempt:
        """Solve, check, and refine what misses the tolerance while that pays. Collective."""
        attempts = refinements(job, self.tolerance, keep, bases)
        best = next(attempts)
        # Where a further attempt is too large, the caller warns of the estimate so far.
        with suppress(TooLargeError):
            while (
                best.worst > tuning.ACCEPTED * self.tolerance and best.number < tuning.MOST_ATTEMPTS
            ):
                earlier, best = best.worst, next(attempts, best)
                is_near = best.worst < tuning.NEAR_MISS * self.tolerance
                if best.worst == earlier or not (
                    is_near or best.worst < earlier / tuning.WORTHWHILE_GAIN
                ):
                    break
        return best

    def solutions(self, best: Attempt, keep: Floats | None) -> list[Solution]:
        """Collective."""
        (estimates, diagnostics), settings = self._verdict(best), self._settings(best)
        return solutions(best.level, best.band, best.swept, keep, estimates, settings, diagnostics)

    def _verdict(self, best: Attempt) -> tuple[Floats, dict[str, Any]]:
        """The estimates, with what no richer level can see, and the diagnostics."""
        job, found = best.level.job, best.estimate
        estimates = np.hypot(found.total, found.spilt)
        diagnostics: dict[str, Any] = {
            "attempts": best.number,
            "resumed_frequencies": best.swept.resumed,
            "unknowns_per_frequency": best.level.system.size,
            "flops_per_frequency": best.level.system.plan.flops,
        }
        if len(job.leaks):
            estimates = np.maximum(estimates, _BARE_ECHO)
            diagnostics["advice"] = (
                f"{len(job.leaks)} absorbing facets, the first at {format_point(job.leaks[0])}, "
                "are curved or lie in a hollow, where no layer is exact, and their echoes may "
                "arrive in time; make the absorbing sides straight and convex, or move them away"
            )
        elif found.spilt.max() > max(self.tolerance / 2, found.total.max()):
            diagnostics["advice"] = (
                f"the forcing or the initial data have {job.spill:.1e} of their peak on an "
                "absorbing side, and are cut off there; enlarge the mesh until it holds them"
            )
        elif estimates.max() > self.tolerance:
            diagnostics["advice"] = (
                "a wavelet or the data jump, are noisy, or arrive only after the end; smooth "
                "them, or lengthen the run"
                if found.spectral.max() > found.spatial.max()
                else "the networks are too narrow; leave their width out"
                if job.spaces.degree is not None
                else "the field is too sharp for these cells; use smaller ones at corners and "
                "over rough rock, and mesh along strong interfaces"
            )
        return estimates, diagnostics

    def _settings(self, best: Attempt) -> dict[str, Any]:
        level, comm = best.level, best.level.job.whole.comm
        networks = [tables.space.network for tables in level.system.maker.tables.values()]
        activation = "network" if self.network is not None else self.activation or "sine"
        return {
            "name": "harmonic",
            "tolerance": self.tolerance,
            "activation": activation,
            "depth": self.depth,
            "seed": self.seed,
            "width": max(comm.allgather(max((network.width for network in networks), default=0))),
            "enriched_cells": int((level.design.enrichments > 0).sum()),
            "facet_degree": int(level.design.skeleton.degrees.max()),
            "layer_steps": len(level.system.steps.slopes) if level.system.sweeps else 0,
            "frequencies": best.band.count,
            "period": best.band.period,
            "damping": best.band.damping,
        }
