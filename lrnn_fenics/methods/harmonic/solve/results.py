"""From a sweep to the solutions that a caller gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lrnn_fenics.errors import format_point
from lrnn_fenics.features.element import Element
from lrnn_fenics.features.harmonic_field import HarmonicField, Singularity, on_pieces
from lrnn_fenics.features.synthesis import oscillations
from lrnn_fenics.geometry.cells import Rule
from lrnn_fenics.geometry.reference import time_rule
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.diagnosis import advice_on_resolution, rough_data
from lrnn_fenics.methods.harmonic.cells.assembly import batches
from lrnn_fenics.methods.harmonic.solve.estimate import TraceErrors
from lrnn_fenics.methods.harmonic.solve.formulation import Formulation
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.solve.sweep import Sweep
from lrnn_fenics.methods.harmonic.spaces.networks import own_width
from lrnn_fenics.methods.inflow.values import BARE_ECHO
from lrnn_fenics.methods.laplace.band import Band
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.moduli import MASS


@dataclass(frozen=True)
class Solved:
    """One sweep and its check.

    Attributes:
        task: As it was solved, perhaps on smaller cells.
        has_fixed_width: The settings keep the spaces from being refined.
    """

    task: Task
    formulation: Formulation
    solver: Solver
    band: Band
    swept: Sweep
    errors: TraceErrors
    has_fixed_width: bool


def solutions(solved: Solved, settings: NetworkMethod) -> list[Solution]:
    """Collective."""
    task = solved.task
    receivers = task.problem.receivers
    with task.stopwatch("synthesis"):
        fields = _fields(solved, task.keep)
        traces: list[Traces | None] = [None] * len(fields)
        if receivers is not None:
            times = receivers.times(task.problem.end)
            traces = [
                Traces(times, receivers.positions[channels], values, receivers.quantity)
                for channels, values in zip(
                    task.channels, solved.band.by_shot(solved.swept.spectra, times), strict=True
                )
            ]
    errors = None
    if task.problem.exact is not None:
        with task.stopwatch("errors"):
            errors = _errors(solved, fields[0])
    estimates, diagnostics = _verdict(solved)
    chosen = _chosen_settings(solved, settings)
    found = []
    for field, recorded, row in zip(fields, traces, estimates, strict=True):
        report = Report(
            settings=dict(chosen),
            unknowns=solved.solver.system.size * solved.band.count * len(solved.solver.strike),
            seconds={},
            errors=errors,
            error_estimate=float(row.max()),
            diagnostics=dict(diagnostics),
            trace_estimates=row.tolist() if recorded else None,
        )
        found.append(
            Solution(task.geometry, task.problem.end, field, recorded, report, task.problem)
        )
    return found


def side_advice(formulation: Formulation, tolerance: float) -> list[str]:
    """What the open sides do wrong, which no richer solve would mend."""
    leaks = formulation.open_sides.leaks
    advice = []
    if len(leaks):
        advice.append(
            f"{len(leaks)} absorbing facets, the first at {format_point(leaks[0])}, "
            "are curved or lie in a hollow, where no layer is exact, and their echoes may "
            "arrive in time; make the absorbing sides straight and convex, or move them away"
        )
    if formulation.spill > tolerance:
        advice.append(_on_spill(formulation))
    return advice


def _on_spill(formulation: Formulation) -> str:
    return (
        f"the forcing, the initial data or a side's value have {formulation.spill:.1e} of their "
        "peak on an absorbing side, and are cut off there; enlarge the mesh until it holds them, "
        "or give a plane wave by name"
    )


def _advice(solved: Solved) -> str:
    """The likely cause of a miss, and its remedy. Collective."""
    errors = solved.errors
    analysis = solved.task.analysis
    if len(solved.formulation.open_sides.leaks):
        return side_advice(solved.formulation, analysis.tolerance)[0]
    if errors.spilt.max() > errors.total.max():
        return _on_spill(solved.formulation)
    if errors.spectral.max() > errors.spatial.max():
        return "; and ".join(rough_data(analysis)) or (
            "a wavelet or the data jump, are noisy, or arrive only after the end; smooth them, or "
            "lengthen the run"
        )
    if solved.has_fixed_width:
        return "the networks are too narrow; leave their width out"
    if solved.formulation.crowded(errors.spatial == errors.spatial.max()).any():
        return (
            "a receiver is too near its source for the rock around them; use smaller cells there, "
            "or leave out the nearest offsets"
        )
    return advice_on_resolution(analysis, "use smaller ones at corners and at sharp data")


def _verdict(solved: Solved) -> tuple[Floats, dict[str, Any]]:
    """The estimates, with what no richer solve can see, and the diagnostics."""
    estimates = np.hypot(solved.errors.total, solved.errors.spilt)
    if len(solved.formulation.open_sides.leaks):
        estimates = np.maximum(estimates, BARE_ECHO)
    diagnostics: dict[str, Any] = {
        "resumed_frequencies": solved.swept.resumed,
        "unknowns_per_frequency": solved.solver.system.size,
        "flops_per_frequency": solved.solver.system.plan.flops,
    }
    if estimates.max() > solved.task.tolerance:
        diagnostics["advice"] = _advice(solved)
    return estimates, diagnostics


def _chosen_settings(solved: Solved, settings: NetworkMethod) -> dict[str, Any]:
    system = solved.solver.system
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
        "frequencies": solved.band.count,
        "period": solved.band.period,
        "damping": solved.band.damping,
        "strike_wavenumbers": len(solved.solver.strike.nodes),
    }


def _fields(solved: Solved, keep: Floats | None) -> list[HarmonicField]:
    solver = solved.solver
    system = solver.system
    geometry = solved.task.geometry
    rates = solved.band.rates
    if solved.swept.weights is None:
        empty = HarmonicField(geometry, [], [], [], np.zeros((0, 0)), rates, keep)
        return [empty] * len(solver.acquisition.channels)
    whole = system.domain.whole
    spaces = []
    bases = []
    dofs = []
    for cells in whole.owned.reshape(-1, len(whole.pieces)).tolist():
        elements, matrices, rows = zip(*(_in_cell(solver, cell) for cell in cells), strict=True)
        spaces.append(on_pieces(whole.pieces, elements))
        bases.append(_block_diagonal(matrices) if cells[1:] else matrices[0])
        dofs.append(np.concatenate(rows))
    return [
        HarmonicField(geometry, spaces, bases, dofs, weights, rates, keep, singularities)
        for weights, singularities in zip(
            solved.swept.weights, _singularities(solved, keep), strict=True
        )
    ]


def _block_diagonal(matrices: Sequence[Floats]) -> sparse.csr_array:
    return sparse.block_diag([sparse.coo_array(each) for each in matrices], format="csr")


def _in_cell(solver: Solver, cell: int) -> tuple[Element, Floats, Ints]:
    """Its element, and the matrix that gives the element's weights from some rows of a field."""
    system = solver.system
    element = system.discretisation.skeleton.layout(cell).element
    if cell not in system.blocks:  # No wave reaches it.
        return element, np.zeros((element.size, 0)), np.zeros(0, dtype=int)
    return element, system.to_weights(cell), solver.whole_route.rows[system.dofs[cell]]


def _singularities(solved: Solved, keep: Floats | None) -> list[list[Singularity]]:
    """Those of each shot."""
    solver = solved.solver
    band = solved.band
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


def _errors(solved: Solved, field: HarmonicField) -> dict[str, float]:
    """Against the exact solution."""
    problem = solved.task.problem
    system = solved.solver.system
    whole = system.domain.whole
    assert problem.exact is not None
    norms = ErrorNorms(problem.exact, solved.task.geometry)
    nodes, weights = time_rule(8)
    slabs = solved.band.count // 2 + 1
    times = problem.end / slabs * (np.arange(slabs)[:, None] + (nodes + 1) / 2).ravel()
    spans = np.tile(weights * problem.end / slabs / 2, slabs)
    in_time = [
        (instants, weights, [oscillations(solved.band.rates, instants, order) for order in (0, 1)])
        for instants, weights in ((times, spans), (np.array([problem.end]), None))
    ]
    with collective(whole.comm):
        for batch in batches(system.domain, system.discretisation, whole.owned.tolist()):
            rule = batch.shared.rule
            table = batch.shared.element.tabulate(rule.points)
            for cell in batch.cells[:, None]:
                local = whole.local[cell]
                patch = rule.on(cell)
                _, matrix, rows = _in_cell(solved.solver, cell[0])
                amplitudes = matrix @ field.weights[rows]
                placed = Rule(rule.positions(cell), rule.weights * patch.volumes)
                for instants, time_weights, (value, rate) in in_time:
                    u = table @ (amplitudes @ value.T)
                    velocity = table[0] @ (amplitudes @ rate.T)
                    slopes = (patch.duals[0].mT @ u[1:].swapaxes(0, 1)).swapaxes(0, 1)
                    jet = [part[None] for part in (u[0], velocity, *slopes)]
                    norms.add(local, placed, instants, time_weights, jet)
    return norms.result()
