"""Traces and a gradient from Deepwave's `acoustic` propagator, in our conventions."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import deepwave
import numpy as np
import torch
from deepwave.time_dispersion import correct_receivers, correct_source

from comparisons.marine import Survey
from comparisons.records import Row
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import thread_count

_ORDER = 8
_RADIUS = 6
_LAYER = 12
_COURANT = 0.75
# The record runs on for this many periods and fades, so that correcting it does not ring.
_FADE = 0.75
# Its layers repeat the last node, which must lie beyond what the filter blurs.
_MARGIN = 2
_FIRST = np.array([_MARGIN, 0])


def _rock(survey: Survey, speeds: Any, spacing: float) -> tuple[Any, Any]:
    """Speed and density on Deepwave's nodes, from the filtered compliance and density."""
    nodes = (
        spacing * np.arange(-first, np.ceil(side / spacing) + _MARGIN + 1)
        for first, side in zip(_FIRST, survey.size, strict=True)
    )
    (to_x, on_x), (to_depth, on_depth) = (
        [torch.tensor(matrix.toarray()) for matrix in survey.resampling(axis, each)]
        for axis, each in enumerate(nodes)
    )
    speed, density = (to_x @ v @ to_depth.T for v in (speeds, torch.tensor(survey.densities)))
    compliance, density = (on_x @ v @ on_depth.T for v in (1 / (density * speed**2), density))
    return (compliance * density) ** -0.5, density


def _weight_at(survey: Survey, speeds: Any, points: Floats) -> Any:
    """1 / (ρξ²), by which our equation multiplies a source."""
    last = survey.spacing * (np.array(speeds.shape) - 1)
    places = torch.tensor(2 * points / last - 1).flip(-1)[None, None]
    rock = torch.stack([speeds, torch.tensor(survey.densities)])[None]
    speed, density = torch.nn.functional.grid_sample(rock, places, align_corners=True)[0, :, 0]
    return 1 / (density * speed**2)


def gradient(survey: Survey, spacing: float, shots: Sequence[int], by_traces: Floats) -> Row:
    """The traces of these shots, and the derivative of Σ by_traces · traces by the speeds.

    `seconds` is the time in the propagator, forward and backward. Shots run side by side.
    """
    torch.set_num_threads(thread_count())
    speeds = torch.tensor(survey.speeds, requires_grad=True)
    speed, density = (values.float() for values in _rock(survey, speeds, spacing))
    propagate = partial(
        deepwave.acoustic,
        accuracy=_ORDER,
        pml_width=[_LAYER, _LAYER, 0, _LAYER],
        boundary=["pml", "pml", "free", "pml"],
        pml_freq=survey.frequency,
        courant_number=_COURANT,
    )
    # If Deepwave divided the step itself, the source would no longer act half a step late.
    trial = propagate(
        speed.detach(),
        density.detach(),
        spacing,
        survey.interval,
        source_amplitudes_volume_rate=torch.zeros(1, 1, 2),
        source_locations_volume_rate=torch.ones(1, 1, 2, dtype=torch.long),
    )
    substeps = trial.info.step_ratio
    step = survey.interval / substeps
    fade = _FADE / survey.frequency
    times = step * torch.arange(substeps * int((survey.end + fade) / survey.interval)).double()
    # A volume rate is the integral of our wavelet, and acts half a step late.
    late = times + step / 2 - survey.delay
    rate = late * torch.exp(-((np.pi * survey.frequency * late) ** 2)) / spacing**2
    sources = survey.sources[list(shots)]
    receivers = np.tile(survey.receivers, (len(shots), 1, 1))
    amplitudes = _weight_at(survey, speeds, sources)[:, None, None] * correct_source(rate, step)
    # Single precision would underflow at the natural size.
    scale = amplitudes.abs().max().item()
    amplitudes = (amplitudes / scale).float()
    inputs = [each.detach().requires_grad_() for each in (speed, amplitudes)]

    start = time.perf_counter()
    recorded = propagate(
        inputs[0],
        density,
        spacing,
        step,
        source_amplitudes_volume_rate=inputs[1],
        source_locations_volume_rate=torch.tensor(sources[:, None] / spacing + _FIRST),
        receiver_locations_p=torch.tensor(receivers / spacing + _FIRST),
        model_gradient_sampling_interval=substeps,
        # Its sinc may not reach above the free surface.
        location_interpolation_halfwidth=min(_RADIUS, int(sources[0, 1] / spacing) + 1),
    ).receiver_amplitudes_p
    seconds = time.perf_counter() - start

    raw = recorded.detach().double().requires_grad_()
    fading = torch.cos(np.pi / 2 * ((times - survey.end) / fade).clip(0, 1)) ** 2
    corrected = scale * correct_receivers(raw * fading, step)
    traces = corrected[..., ::substeps][..., : len(survey.times)].swapaxes(1, 2)
    traces.backward(torch.tensor(by_traces))
    size = raw.grad.abs().max().item()

    start = time.perf_counter()
    recorded.backward((raw.grad / size).float())
    seconds += time.perf_counter() - start

    torch.autograd.backward([speed, amplitudes], [each.grad for each in inputs])
    return {
        "deepwave": deepwave.__version__,
        "steps": len(times),
        "seconds": seconds,
        "traces": traces.detach().numpy(),
        "gradient": size * speeds.grad.numpy(),
    }
