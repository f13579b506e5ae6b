"""What is found out about a task once, whatever the accuracy."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.data import part_on_facets
from lrnn_fenics.methods.harmonic.loads.interfaces import Interfaces
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.loads.source_terms import (
    DistributedSources,
    PointSources,
    trace_spectrum,
)
from lrnn_fenics.methods.harmonic.pml.echoes import Echoes, fastest_speed
from lrnn_fenics.methods.harmonic.solve.reach import within_reach
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretiser
from lrnn_fenics.methods.harmonic.spectrum.signals import Signal, TraceSpectrum
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.moduli import STIFFNESS, VISCOSITY

# Without receivers, the field's error is measured at this many random points.
_PROBES = 200
# An echo's derivative by the rock is about its square root, so gradients need fainter ones.
_ECHO_MARGIN = 0.03


@dataclass(frozen=True)
class Excitation:
    """One s, with the strengths there of each point source, and of each load of the data."""

    s: complex
    sources: np.ndarray
    data: np.ndarray


@dataclass(frozen=True)
class Acquisition:
    """Sources and receivers, located in the whole mesh.

    Attributes:
        receivers: The problem's, or if it has none, points that probe the field.
        channels: The indices of the receivers that record each shot, (shots, channels).
    """

    sources: PointSources
    data: DistributedSources
    receivers: Points
    channels: Ints
    has_receivers: bool
    interfaces: Interfaces

    def excitations(self, exponents: np.ndarray) -> list[Excitation]:
        strengths = self.sources.strengths(exponents), self.data.strengths(exponents)
        return [Excitation(*row) for row in zip(exponents, *strengths, strict=True)]


@dataclass(frozen=True)
class Analysis:
    """A task as the harmonic method sees it.

    Attributes:
        spill: The largest part of its peak that the forcing or an initial field has on an open
            side. They are taken as 0 beyond it, though the rock goes on.
    """

    domain: Domain
    acquisition: Acquisition
    spectrum: TraceSpectrum
    echoes: Echoes
    spill: float

    def firing(self, wavelet: Signal) -> "Analysis":
        """The same, with this in place of the sources' one wavelet."""
        sources = replace(self.acquisition.sources, wavelets=[wavelet])
        return replace(self, acquisition=replace(self.acquisition, sources=sources))

    def discretiser(self, settings: NetworkMethod) -> Discretiser:
        points = self.acquisition.sources.points, self.acquisition.receivers
        return Discretiser(
            domain=self.domain,
            settings=settings,
            spectrum=self.spectrum,
            data_wavenumber=self.acquisition.data.wavenumber,
            point_cells=np.concatenate([each.location.cells for each in points]),
            beside_interfaces=self.acquisition.interfaces.cells,
        )


def analyse(
    task: Task,
    tolerance: float,
    varying: bool,
    splits: int = 1,
    spectrum: TraceSpectrum | None = None,
) -> Analysis:
    """Collective.

    Args:
        varying: The rock will change, so even where a grid is uniform each of its nodes counts.
        splits: Each cell is cut into so many along each axis.
        spectrum: That to suit, in place of the one that the task's sources give.
    """
    problem = task.problem
    domain = Domain.of(problem, task.geometry, splits)
    if varying and any(field.spacing for field in problem.material_fields):
        domain = domain.with_rock_of(problem)  # In which no cell counts as uniform.
    sources = PointSources.of(task, domain)
    data = DistributedSources.of(task, domain, tolerance)
    spectrum = spectrum or trace_spectrum(domain, sources, data)
    positions = problem.receivers.positions if problem.receivers else _probes(domain.whole.geometry)
    acquisition = Acquisition(
        sources=sources,
        data=data,
        receivers=Points.at(domain.whole, positions, domain.rock.slowest[STIFFNESS]),
        channels=task.heard if problem.receivers else np.tile(range(_PROBES), (len(task.shots), 1)),
        has_receivers=problem.receivers is not None,
        interfaces=Interfaces.beside(domain, sources.points, positions),
    )
    ends = [] if data else [sources.points.positions]
    if acquisition.has_receivers and task.keep is not None:
        ends.append(positions)
    echoes = Echoes.of(domain, spectrum, ends, _ECHO_MARGIN if varying else 1.0)
    analysis = Analysis(domain, acquisition, spectrum, echoes, _spill(domain, data, echoes))
    return analysis if varying else _cropped(analysis, task, tolerance)


def _probes(geometry: Geometry) -> Floats:
    rule = geometry.cell_rule(np.arange(geometry.count), 5)
    shares = np.cumsum(rule.weights) / rule.weights.sum()
    chosen = shares.searchsorted(
        (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    )
    return rule.points.reshape(-1, geometry.dim)[chosen.clip(0, len(shares) - 1)]


def _spill(domain: Domain, data: DistributedSources, echoes: Echoes) -> float:
    outline = domain.outline
    mine = echoes.is_open & echoes.can_arrive & (domain.whole.local[outline.cells] >= 0)
    facets = np.column_stack([outline.cells, outline.facets])[mine]
    fields = [(field, np.zeros(1)) for field in data.initial or ()]
    if data.forcing is not None:
        fields.append((data.forcing.field, data.forcing.instants.clip(0, domain.problem.end)))
    parts = (part_on_facets(domain.whole, *each, facets, data.wavenumber) for each in fields)
    return max(parts, default=0.0)


def _cropped(analysis: Analysis, task: Task, tolerance: float) -> Analysis:
    """Only in 3-D is it worth the while. Strong viscosity leaves a wave no front to go by."""
    acquisition = analysis.acquisition
    sources = acquisition.sources.points.positions
    rock = analysis.domain.rock.fastest
    is_viscous = (rock[VISCOSITY] * analysis.spectrum.limit(1e-2) > 0.2 * rock[STIFFNESS]).any()
    is_survey = len(sources) and acquisition.has_receivers and not acquisition.data
    if task.geometry.dim < 3 or task.keep is None or is_viscous or not is_survey:
        return analysis
    wavelets = {source.wavelet for shot in task.shots for source in shot}
    onset = min(wavelet.onset(tolerance / 10) for wavelet in wavelets)
    speed = fastest_speed(analysis.domain, analysis.spectrum)
    domain = within_reach(
        analysis.domain,
        sources=sources,
        receivers=acquisition.receivers.positions,
        travel=speed * (task.problem.end - onset),
        radius=speed * (task.keep.max(initial=0) - onset),
    )
    return replace(analysis, domain=domain)
