"""Solves of a job, each checked, and each richer than the last where that one fell short."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from lrnn_fenics.errors import SolveError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.progress import cell_work, frequency_work
from lrnn_fenics.methods.harmonic.solve.analysis import Job
from lrnn_fenics.methods.harmonic.solve.estimate import Estimate, estimate
from lrnn_fenics.methods.harmonic.solve.solver import Level
from lrnn_fenics.methods.harmonic.solve.sweep import Sweep, sweep
from lrnn_fenics.methods.harmonic.spaces.degrees import Design
from lrnn_fenics.methods.harmonic.spectrum.band import Band

# A part of the error is refined if it takes more than this share of the tolerance.
_SHARE = 0.4
# About how many times the work of a level its check is, for the progress bar.
_RICHER = 2.5


@dataclass(frozen=True)
class Attempt:
    level: Level
    band: Band
    swept: Sweep
    estimate: Estimate
    number: int

    @property
    def worst(self) -> float:
        return float(self.estimate.total.max())


def _set_up_work(job: Job, design: Design) -> float:
    """Uniform cells mostly share theirs."""
    mine = job.scene.mine
    with collective(job.whole.comm):
        tables = job.spaces.tables(design, mine)
    return sum(cell_work(tables[cell].space.size) for cell in mine[~job.scene.uniform[mine]])


def refinements(job: Job, tolerance: float, keep: Floats | None, bases: bool) -> Iterator[Attempt]:
    """They end when nothing more can be refined. Collective."""
    task, stopwatch = job.task, job.task.stopwatch
    fields, is_fixed = keep is None or len(keep) > 0, job.spaces.degree is not None
    design, accuracy = job.designer.design(tolerance, degree=job.spaces.degree), tolerance
    level, richer, files = None, None, []
    for number in count(1):
        with closing(job.scene.progress) as progress:
            with stopwatch("cells"):
                cells = _set_up_work(job, design)
                progress.begin("cells", cells * (level is None), (_RICHER + 0.5) * cells)
                level = level or Level(job, design, fields=fields, bases=bases)
            with stopwatch("frequencies"):
                band = Band.covering(job.drive.content, job.end, accuracy)
                each = frequency_work(level.system.plan.flops) / job.whole.comm.size
                check = (
                    _RICHER * cells * (richer is None)
                    + (1 + _RICHER) * tuning.CHECK_FREQUENCIES * each
                )
                progress.begin("frequencies", band.count * each, check)
                swept = sweep(level, band, keep, task.checkpoint)
            with stopwatch("estimate"):
                progress.begin("check", check)
                if richer is None:
                    finer = job.designer.check_of(design)
                    richer = Level(job, finer, spaces=job.checking_spaces)
                found = estimate(level, richer, band, swept.spectra)
        if not np.isfinite(found.total).all():
            raise SolveError("the results are not finite; rescale the data to moderate sizes")
        files += swept.files
        yield Attempt(level, band, replace(swept, files=files), found, number)

        spatial, spectral = (part.max() / tolerance for part in (found.spatial, found.spectral))
        if spectral > _SHARE:
            accuracy /= min(4 * spectral, 100)
            job.drive.content = replace(job.drive.content, ceiling=2 * job.drive.content.ceiling)
        if spatial > _SHARE and not is_fixed:
            target = design.accuracy / min(3 * spatial, 300)
            with stopwatch("survey"):
                smaller = job.on_smaller_cells()
            if smaller is not None:
                smaller.drive.content = job.drive.content
                job, design, level, richer = smaller, smaller.designer.design(target), None, None
                continue
            richest = tuning.MOST_ENRICHMENT[task.geometry.dim]
            can_be_checked = richer.design.enrichments.max() <= richest
            is_enough = target > richer.design.accuracy and can_be_checked
            design = richer.design if is_enough else job.designer.design(target, design)
            level, richer = richer if is_enough and not (fields or bases) else None, None
        elif spectral <= _SHARE:
            return
