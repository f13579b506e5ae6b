"""From a sweep to the solutions that a caller gets."""

from typing import Any

import numpy as np

from lrnn_fenics.features.harmonic_field import HarmonicField, Singularity, oscillations
from lrnn_fenics.geometry.cells import Rule
from lrnn_fenics.geometry.reference import time_rule
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.domain.moduli import MASS
from lrnn_fenics.methods.harmonic.solve.solver import Level
from lrnn_fenics.methods.harmonic.solve.sweep import Sweep
from lrnn_fenics.methods.harmonic.spectrum.band import Band
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.solution import Report, Solution, Traces


def solutions(
    level: Level,
    band: Band,
    swept: Sweep,
    keep: Floats | None,
    estimates: Floats,
    settings: dict[str, Any],
    diagnostics: dict[str, Any],
) -> list[Solution]:
    """Collective."""
    task, receivers = level.job.task, level.job.task.problem.receivers
    with task.stopwatch("synthesis"):
        fields = _fields(level, band, swept.weights, keep)
        traces: list[Traces | None] = [None] * len(fields)
        if receivers is not None:
            times = receivers.times(task.problem.end)
            values = band.synthesise(swept.spectra, times)
            traces = [
                Traces(times, receivers.positions[heard], values[:, shot].copy())
                for shot, heard in enumerate(task.heard)
            ]
    errors = None
    if task.problem.exact is not None:
        with task.stopwatch("errors"):
            errors = _errors(level, band, fields[0])
    seconds, found = task.stopwatch.seconds(), []
    for field, recorded, row in zip(fields, traces, estimates, strict=True):
        report = Report(
            *(dict(settings), level.system.size * band.count, dict(seconds), errors),
            *(float(row.max()), dict(diagnostics), row.tolist() if recorded else None),
        )
        found.append(
            Solution(task.geometry, task.problem.end, field, recorded, report, task.problem)
        )
    return found


def _fields(
    level: Level, band: Band, weights: Floats | None, keep: Floats | None
) -> list[HarmonicField]:
    job, system, drive = level.job, level.system, level.job.drive
    if weights is None:
        empty = HarmonicField(job.task.geometry, [], [], [], np.zeros((0, 0)), band.rates, keep)
        return [empty] * len(job.heard)
    cells = job.whole.owned.tolist()
    # In the cells that no wave reaches, any space will do, with a basis of no functions.
    spare = job.spaces.tables(level.design, np.array([0]))[0].space
    spaces, bases, dofs = (
        [spare] * len(cells),
        [np.zeros((spare.size, 0))] * len(cells),
        [np.zeros(0, dtype=int)] * len(cells),
    )
    for local, cell in enumerate(cells):
        if (block := system.blocks.get(cell)) and block.basis is not None:
            spaces[local], bases[local] = system.maker.tables[cell].space, block.basis
            dofs[local] = level.whole_route.rows[system.dofs[cell]]
    singularities: list[list[Singularity]] = [[] for _ in weights]
    if len(drive.shots):
        near = level.near.weights(level.source_rock, band.exponents) * level.source_rock[MASS]
        strengths = drive.source_strengths(band.exponents, level.wavelets)
        for shot, place, strength in zip(drive.shots, drive.places, strengths.T, strict=True):
            amplitudes = band.amplitudes(near[:, :, place] * strength[:, None]).T.copy().view(float)
            if keep is not None:
                amplitudes = amplitudes @ oscillations(band.rates, keep).T
            singularities[shot].append(level.near.singularity(place, amplitudes))
    return [
        HarmonicField(job.task.geometry, spaces, bases, dofs, mine, band.rates, keep, sharp)
        for mine, sharp in zip(weights, singularities, strict=True)
    ]


def _errors(level: Level, band: Band, field: HarmonicField) -> dict[str, float]:
    task, whole = level.job.task, level.job.whole
    assert task.problem.exact is not None
    norms, end = ErrorNorms(task.problem.exact, task.geometry), task.problem.end
    (nodes, weights), slabs = time_rule(8), band.count // 2 + 1
    times = end / slabs * (np.arange(slabs)[:, None] + (nodes + 1) / 2).ravel()
    rules = ((times, np.tile(weights * end / slabs / 2, slabs)), (np.array([end]), None))
    with collective(whole.comm):
        for instants, time_weights in rules:
            value, rate = (oscillations(band.rates, instants, order) for order in (0, 1))
            for local, cell in enumerate(whole.owned.tolist()):
                tables = level.system.maker.tables[cell]
                patch, u = (
                    tables.stencil.on(cell),
                    tables.evaluate(field.cell_weights(local, value)),
                )
                slopes = (patch.duals.mT @ u[:, 1:]).swapaxes(0, 1)
                jet = [u[:, 0], tables.evaluate(field.cell_weights(local, rate))[:, 0], *slopes]
                rule = Rule(patch.points[None], patch.weights[None])
                norms.add(np.array([local]), rule, instants, time_weights, [j[None] for j in jet])
    return norms.result()
