"""From the last attempt to the solutions that a caller gets."""

from typing import Any

import numpy as np
from scipy import sparse

from lrnn_fenics.errors import format_point
from lrnn_fenics.features.element import Element
from lrnn_fenics.features.harmonic_field import HarmonicField, Singularity, on_pieces, oscillations
from lrnn_fenics.geometry.cells import Rule
from lrnn_fenics.geometry.reference import time_rule
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.cells.assembly import batches
from lrnn_fenics.methods.harmonic.solve.refinement import Attempt
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.spaces.networks import own_width
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.problem.moduli import MASS

# About what the first-order absorbing condition sends back.
_BARE_ECHO = 0.1


def solutions(attempt: Attempt, settings: NetworkMethod) -> list[Solution]:
    """Collective."""
    task = attempt.task
    receivers = task.problem.receivers
    with task.stopwatch("synthesis"):
        fields = _fields(attempt, task.keep)
        traces: list[Traces | None] = [None] * len(fields)
        if receivers is not None:
            times = receivers.times(task.problem.end)
            traces = [
                Traces(times, receivers.positions[channels], values)
                for channels, values in zip(
                    task.heard, attempt.band.by_shot(attempt.swept.spectra, times), strict=True
                )
            ]
    errors = None
    if task.problem.exact is not None:
        with task.stopwatch("errors"):
            errors = _errors(attempt, fields[0])
    estimates, diagnostics = _verdict(attempt, settings.tolerance)
    chosen = _chosen_settings(attempt, settings)
    seconds = task.stopwatch.seconds()
    found = []
    for field, recorded, row in zip(fields, traces, estimates, strict=True):
        report = Report(
            settings=dict(chosen),
            unknowns=attempt.solver.system.size * attempt.band.count,
            seconds=dict(seconds),
            errors=errors,
            error_estimate=float(row.max()),
            diagnostics=dict(diagnostics),
            trace_estimates=row.tolist() if recorded else None,
        )
        found.append(
            Solution(task.geometry, task.problem.end, field, recorded, report, task.problem)
        )
    return found


def _verdict(attempt: Attempt, tolerance: float) -> tuple[Floats, dict[str, Any]]:
    """The estimates, with what no richer solve can see, and the diagnostics."""
    errors = attempt.errors
    leaks = attempt.analysis.echoes.leaks
    estimates = np.hypot(errors.total, errors.spilt)
    diagnostics: dict[str, Any] = {
        "attempts": attempt.number,
        "resumed_frequencies": attempt.swept.resumed,
        "unknowns_per_frequency": attempt.solver.system.size,
        "flops_per_frequency": attempt.solver.system.plan.flops,
    }
    if len(leaks):
        estimates = np.maximum(estimates, _BARE_ECHO)
        diagnostics["advice"] = (
            f"{len(leaks)} absorbing facets, the first at {format_point(leaks[0])}, "
            "are curved or lie in a hollow, where no layer is exact, and their echoes may "
            "arrive in time; make the absorbing sides straight and convex, or move them away"
        )
    elif errors.spilt.max() > max(tolerance / 2, errors.total.max()):
        diagnostics["advice"] = (
            f"the forcing or the initial data have {attempt.analysis.spill:.1e} of their peak on "
            "an absorbing side, and are cut off there; enlarge the mesh until it holds them"
        )
    elif estimates.max() > tolerance:
        diagnostics["advice"] = (
            "a wavelet or the data jump, are noisy, or arrive only after the end; smooth "
            "them, or lengthen the run"
            if errors.spectral.max() > errors.spatial.max()
            else "the networks are too narrow; leave their width out"
            if attempt.has_fixed_width
            else "the field is too sharp for these cells; use smaller ones at corners and "
            "over rough rock, and mesh along strong interfaces"
        )
    return estimates, diagnostics


def _chosen_settings(attempt: Attempt, settings: NetworkMethod) -> dict[str, Any]:
    system = attempt.solver.system
    skeleton = system.discretisation.skeleton
    widest = max(layout.element.size for layout in skeleton.layouts)
    has_layers = any(each.planes for each in system.extrusions)
    return {
        "name": "harmonic",
        "tolerance": settings.tolerance,
        "activation": "network" if settings.network is not None else settings.activation or "sine",
        "depth": settings.depth,
        "seed": settings.seed,
        "width": own_width(settings, system.domain.problem.dim) or widest,
        "enriched_cells": 0,  # Released programs may read it.
        "facet_degree": int(skeleton.degrees.max()),
        "layer_steps": len(system.steps.slopes) if has_layers else 0,
        "frequencies": attempt.band.count,
        "period": attempt.band.period,
        "damping": attempt.band.damping,
    }


def _fields(attempt: Attempt, keep: Floats | None) -> list[HarmonicField]:
    solver = attempt.solver
    system = solver.system
    geometry = attempt.task.geometry
    rates = attempt.band.rates
    if attempt.swept.weights is None:
        empty = HarmonicField(geometry, [], [], [], np.zeros((0, 0)), rates, keep)
        return [empty] * len(solver.acquisition.channels)
    whole = system.domain.whole
    spaces = []
    bases = []
    dofs = []
    for cells in whole.owned.reshape(-1, len(whole.pieces)).tolist():
        elements, matrices, rows = zip(*(_in_cell(solver, cell) for cell in cells), strict=True)
        spaces.append(on_pieces(whole.pieces, elements))
        bases.append(sparse.csr_array(sparse.block_diag(matrices)) if cells[1:] else matrices[0])
        dofs.append(np.concatenate(rows))
    return [
        HarmonicField(geometry, spaces, bases, dofs, weights, rates, keep, singularities)
        for weights, singularities in zip(
            attempt.swept.weights, _singularities(attempt, keep), strict=True
        )
    ]


def _in_cell(solver: Solver, cell: int) -> tuple[Element, Floats, Ints]:
    """Its element, and the matrix that gives the element's weights from some rows of a field."""
    system = solver.system
    element = system.discretisation.skeleton.layout(cell).element
    if cell not in system.blocks:  # No wave reaches it.
        return element, np.zeros((element.size, 0)), np.zeros(0, dtype=int)
    return element, system.to_weights(cell), solver.whole_route.rows[system.dofs[cell]]


def _singularities(attempt: Attempt, keep: Floats | None) -> list[list[Singularity]]:
    """Those of each shot."""
    solver = attempt.solver
    band = attempt.band
    sources = solver.acquisition.sources
    found: list[list[Singularity]] = [[] for _ in solver.acquisition.channels]
    if not len(sources.shots):
        return found
    near = solver.near.weights(solver.source_rock, band.exponents) * solver.source_rock[MASS]
    strengths = sources.strengths(band.exponents).T
    for shot, place, strength in zip(sources.shots, sources.places, strengths, strict=True):
        amplitudes = band.amplitudes(near[:, :, place] * strength[:, None]).T.copy().view(float)
        if keep is not None:
            amplitudes = amplitudes @ oscillations(band.rates, keep).T
        found[shot].append(solver.near.singularity(place, amplitudes))
    return found


def _errors(attempt: Attempt, field: HarmonicField) -> dict[str, float]:
    """Against the exact solution."""
    problem = attempt.task.problem
    system = attempt.solver.system
    whole = system.domain.whole
    assert problem.exact is not None
    norms = ErrorNorms(problem.exact, attempt.task.geometry)
    nodes, weights = time_rule(8)
    slabs = attempt.band.count // 2 + 1
    times = problem.end / slabs * (np.arange(slabs)[:, None] + (nodes + 1) / 2).ravel()
    spans = np.tile(weights * problem.end / slabs / 2, slabs)
    in_time = [
        (instants, weights, [oscillations(attempt.band.rates, instants, order) for order in (0, 1)])
        for instants, weights in ((times, spans), (np.array([problem.end]), None))
    ]
    with collective(whole.comm):
        for batch in batches(system.domain, system.discretisation, whole.owned.tolist()):
            rule = batch.shared.rule
            table = batch.shared.element.tabulate(rule.points)
            for cell in batch.cells[:, None]:
                local = whole.local[cell]
                patch = rule.on(cell)
                _, matrix, rows = _in_cell(attempt.solver, cell[0])
                amplitudes = matrix @ field.weights[rows]
                placed = Rule(rule.positions(cell), rule.weights * patch.volumes)
                for instants, time_weights, (value, rate) in in_time:
                    u = table @ (amplitudes @ value.T)
                    velocity = table[0] @ (amplitudes @ rate.T)
                    slopes = (patch.duals[0].mT @ u[1:].swapaxes(0, 1)).swapaxes(0, 1)
                    jet = [part[None] for part in (u[0], velocity, *slopes)]
                    norms.add(local, placed, instants, time_weights, jet)
    return norms.result()
