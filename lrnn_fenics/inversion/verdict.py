"""How well an inversion explains the data, and warnings where that is in doubt."""

from dataclasses import dataclass, field

import numpy as np

from lrnn_fenics.errors import warn_of_accuracy
from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.inspected import LEAST_FOR_A_GAIN
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Floats

# The start is a cycle off if this share of the traces is out by half a period.
_MOST_SHIFTED = 0.3
# A strength that is off by more than this factor spoils the rock.
_MOST_GAIN = 1.1
# Below this, the result is no explanation.
_LEAST_EXPLAINED = 0.5
# Another wavelet is suggested if it would explain this much more, and halve what is left.
_WORTH_A_WAVELET = 0.03
# Errors of this many times the tolerance leave nothing to improve.
_SOLVED = 3.0


@dataclass(frozen=True)
class Fit:
    """How an inversion's start and result compare with the data.

    Attributes:
        explained: The part of the fitted traces' energy that each explains. The traces are muted,
            filtered and made equally strong for this.
        held_out: The same for traces that took no part; None if there were too few to spare.
        source: What was fitted of each shot's source: "given", "gain" or "estimate".
        wavelets: Each shot's, times its strength, (shots, times); 0 for one that was left out.
        band: The lowest and the highest frequency that was compared.
        remarks: What was found in the data, and left out.
    """

    explained: tuple[float, float]
    held_out: tuple[float, float] | None
    source: str
    wavelets: Floats
    band: tuple[float, float]
    damping: float
    remarks: list[str]
    _comparison: Comparison = field(repr=False, compare=False)

    @classmethod
    def of(cls, simulation: Simulation, start: Comparison, result: Comparison) -> "Fit":
        data = result.data
        held = data.held_out
        given = [shot[0].amplitude * shot[0].wavelet(simulation.times) for shot in simulation.shots]
        return cls(
            explained=(start.explained(~held), result.explained(~held)),
            held_out=(start.explained(held), result.explained(held)) if held.any() else None,
            source=data.inspected.source,
            wavelets=result.sources.applied(
                np.array(given), np.arange(len(given)), len(data.traces.times)
            ),
            band=(float(data.window.band.low), float(data.window.band.high)),
            damping=data.damping,
            remarks=data.remarks,
            _comparison=result,
        )

    def __str__(self) -> str:
        words = "{1:.1%} of the data explained, from {0:.1%}".format(*np.maximum(self.explained, 0))
        if self.held_out is not None:
            words += "; of held-out traces {1:.1%}, from {0:.1%}".format(
                *np.maximum(self.held_out, 0)
            )
        return words


def warn_of_the_start(start: Comparison, first_top: float) -> None:
    shifted = start.share_late_or_early(by=0.5 / first_top)
    if shifted > _MOST_SHIFTED:
        warn_of_accuracy(
            f"the start is a cycle off: {shifted:.0%} of its traces are late or early by over half "
            f"a period at the first stage's frequency, {first_top:.3g}; start from a better model "
            "or lower `frequencies`, or begin with near `offsets`"
        )
    if start.data.inspected.source == "given":
        gain = _strongest_gain(start)
        if not 1 / _MOST_GAIN < gain < _MOST_GAIN:
            warn_of_accuracy(
                f"the observed traces are {gain:.3g} times as strong as the start's, and the rock "
                'will be made to explain that; if the amplitude is in doubt, set source = "gain"'
            )


def _strongest_gain(comparison: Comparison) -> float:
    """The one furthest from 1. The strongest traces decide, since the rock changes them least."""
    data = comparison.data
    observed, modelled = (part / data.weights[:, None] for part in comparison.windowed)
    signs = np.sign(comparison.with_source("gain").sources.taps[:, 0])
    gains = [
        signs[shot] * np.linalg.norm(observed[rows]) / np.linalg.norm(modelled[rows])
        for shot, rows in data.traces.gathers()
    ]
    return float(max(gains, key=lambda gain: np.inf if gain <= 0 else abs(np.log(gain))))


def warn_of_the_result(fit: Fit, tolerance: float) -> None:
    result = fit._comparison
    before, after = fit.held_out or fit.explained
    which = "held-out traces" if fit.held_out else "data"
    advice = (
        "start from lower frequencies or a better model, take more iterations, or raise the "
        "damping if the record rings to its end"
    )
    if after <= before and 1 - after > (_SOLVED * tolerance) ** 2:
        warn_of_accuracy(
            f"the result explains the {which} no better than the start, {after:.1%} against "
            f"{before:.1%}, so do not trust it; {advice}"
        )
    elif after < _LEAST_EXPLAINED:
        warn_of_accuracy(f"the result explains only {max(after, 0):.0%} of the {which}; {advice}")

    counts = np.unique_counts(result.data.traces.shots).counts
    left = 1 - fit.explained[1]
    if (
        fit.source != "estimate"
        and left > _WORTH_A_WAVELET
        and np.median(counts) >= LEAST_FOR_A_GAIN
    ):
        freer = result.with_source("estimate").explained(~result.data.held_out)
        if 1 - freer < min(left / 2, left - _WORTH_A_WAVELET):
            warn_of_accuracy(
                f"other wavelets than the given one would explain {freer:.0%} of the data, and not "
                f'{max(1 - left, 0):.0%}; check its shape and delay, or set source = "estimate"'
            )
