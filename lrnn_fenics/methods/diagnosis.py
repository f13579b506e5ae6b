"""Why a run is hard, as far as its data show it: the causes that warnings and refusals name."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.errors import format_point
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.problem.boundaries import Dirichlet

# A signal is sampled so many times in a radian of its highest frequency, and in all. A smooth
# one's differences of this order then vanish.
_PER_RADIAN = 4
_SAMPLES = (400, 20_000)
_ORDER = 8
_MOST_PLACES = 200


def narrow_data(analysis: Analysis) -> str | None:
    """The narrow feature that asks for the smallest cells, if there is one, and the remedy."""
    feature = analysis.data_map.narrowest
    if feature is None:
        return None
    width = 2 * np.pi / feature.wavenumber
    return (
        f"{feature.name} is too narrow near {format_point((feature.low + feature.high) / 2)}, "
        f"where it has detail about {width:.1g} across; widen it, shorten the record, or replace "
        "it by a point source, whose amplitude is its integral over space"
    )


def rough_data(analysis: Analysis) -> list[str]:
    """What in the boundary data gives the field a kink that no space follows. Collective."""
    problem = analysis.problem
    if problem.exact or all(field.constant == 0 for field in problem.boundary_fields):
        return []
    count = np.clip(_PER_RADIAN * analysis.data_map.frequency * problem.end, *_SAMPLES)
    times = np.linspace(0, problem.end, int(count))
    return [
        *_abrupt_changes(analysis, times),
        *_contradictions(analysis, times[:: len(times) // 60]),
    ]


def advice_on_resolution(analysis: Analysis, remedy: str) -> str:
    """The likely cause of an error of the spaces, or else a method's own remedy. Collective."""
    if causes := rough_data(analysis):
        return "; and ".join(causes)
    if analysis.is_rough:
        return (
            "the field is too sharp for these cells; use smaller ones over rough rock, and mesh "
            "along strong interfaces"
        )
    return f"the field is too sharp for these cells; {remedy}"


def _on_side(
    analysis: Analysis, label: int, times: Floats, at_corners: bool
) -> tuple[Floats, Floats]:
    """Points on a side, from all ranks, and its values (points, times) there."""
    geometry = analysis.geometry
    field = analysis.problem.conditions[label].value
    parts = [(np.zeros((0, geometry.dim)), np.zeros((0, len(times))))]
    with collective(geometry.comm), np.errstate(all="ignore"):
        for facet, marked in enumerate((analysis.conditions == label).T):
            cells = np.flatnonzero(marked)
            cells = cells if at_corners else cells[:: 1 + len(cells) // _MOST_PLACES]
            rule = geometry.facet_rule(cells, facet, 1)
            points = rule.points
            if at_corners:
                points = geometry.nodes[cells][:, geometry.reference.facet_vertices[facet]]
            if len(cells):
                normals = rule.normals[:, :, None]
                values = field.evaluate(times, points[:, :, None], cells[:, None, None], normals)
                values = np.broadcast_to(values, (*points.shape[:2], len(times)))
                # A value such as sin(x) / x need not be defined at a vertex.
                is_defined = np.isfinite(values).all(axis=2)
                parts.append((points[is_defined], values[is_defined]))
    parts = geometry.comm.allreduce(parts)
    return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])


def _abrupt_changes(analysis: Analysis, times: Floats) -> Iterator[str]:
    problem = analysis.problem
    for label, field in enumerate(problem.boundary_fields):
        if field.constant == 0:
            continue
        _, values = _on_side(analysis, label, times, at_corners=False)
        before = 0 if problem.has_initial_data else _ORDER
        differences = np.diff(np.pad(values, ((0, 0), (before, 0))), _ORDER)
        # A kink whose slope changes by 1 in each step has differences of up to 20.
        kinks = np.abs(differences).max(axis=0, initial=0) / 20
        if kinks.max() > analysis.tolerance * np.abs(values).max(initial=0):
            step = kinks.argmax() + _ORDER // 2 - before
            change = "starts" if step <= 1 else "changes"
            yield (
                f"{field.name} {change} abruptly at t = {times[step] if step > 1 else 0:.3g}, "
                "which sends out a sharp front; ramp it up smoothly over a period or so, for "
                "instance with a factor 1 - exp(-(t / period)**4)"
            )


def _contradictions(analysis: Analysis, times: Floats) -> Iterator[str]:
    conditions = analysis.problem.conditions
    sides = [
        _on_side(analysis, label, times, at_corners=True)
        for label, condition in enumerate(conditions)
        if isinstance(condition, Dirichlet)
    ]
    size = max((np.abs(values).max(initial=0) for _, values in sides), default=0.0)
    for (points, values), (other_points, other_values) in combinations(sides, 2):
        if not len(points) or not len(other_points):
            continue
        distances, nearest = KDTree(other_points).query(points)
        is_shared = distances <= 1e-9 * np.ptp(analysis.box, axis=0).max()
        gaps = np.abs(values - other_values[nearest]).max(axis=1) * is_shared
        if gaps.max() > analysis.tolerance * size:
            yield (
                f"two Dirichlet sides have different values where they meet, at "
                f"{format_point(points[gaps.argmax()])}; taper the value towards that corner"
            )
            return
