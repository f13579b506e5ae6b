"""Make a marine line as a vessel would record it, and the case file that inverts it.

    python -m examples.recorded_line [FOLDER]

Point sources fire over the gallery's marine model. The traces then get what real ones have: map
coordinates, a wavelet that is not told, uneven shots, noise, swell, spikes and bad channels.
"""

import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import segyio
from scipy import signal

import lrnn_fenics as lrnn
from examples.marine_model import SPACING, marine_speeds, marine_start

ORIGIN = np.array([431200.0, 5812300.0])
BEARING = np.array([0.6, 0.8])


@dataclass(frozen=True)
class Flaws:
    """Sizes are parts of a typical trace's peak.

    Attributes:
        swell: Slow noise, on every tenth channel.
        hum: A steady tone, at `hum_frequency`.
        channel_gains: By channel number. One of 0 records only noise.
        shot_gains: The standard deviation of the logarithm of the shots' strengths.
    """

    noise: float = 0.02
    swell: float = 0.0
    hum: float = 0.0
    hum_frequency: float = 50.0
    spikes: int = 0
    channel_gains: dict[int, float] = field(default_factory=dict)
    shot_gains: float = 0.2


@dataclass(frozen=True)
class Line:
    """Attributes:
    rock: The part of both case files that describes the model. It reads `speed.npy`.
    layout: Sources, receivers and time, which only the recording knows. It reads `wavelet.csv`.
    known: What the inversion is told, besides the rock and the file.
    frequency: Near that at which the wavelet is strongest.
    """

    title: str
    truth: np.ndarray
    start: np.ndarray
    rock: str
    layout: str
    known: str
    frequency: float
    flaws: Flaws
    bubble: float = 0.35


def marine_line() -> Line:
    return Line(
        title="A recorded marine line",
        truth=marine_speeds(),
        start=marine_start(),
        rock=f"""field = "pressure"
spreading = "spherical"
mesh.box = [[0.0, 0.0], [4000.0, 1500.0]]
material = [{{ speed = {{ file = "speed.npy", spacing = {SPACING} }} }}]
boundary = [
    {{ on = "ymin", type = "dirichlet" }},
    {{ on = ["xmin", "xmax", "ymax"], type = "absorbing" }},
]
""",
        layout="""
time.end = 2.2
[[source]]
line = { start = [100.0, 8.0], end = [1900.0, 8.0], count = 19 }
wavelet = "wavelet.csv"
[receivers]
line = { start = [100.0, 4.0], end = [2050.0, 4.0], count = 40 }
relative = true
interval = 0.008
""",
        known="[inversion]\nwater = 1500.0\n",
        frequency=5.0,
        flaws=Flaws(swell=1.0, spikes=12, channel_gains={9: -1.0, 22: 0.0, 31: 1.6}),
    )


def air_gun(frequency: float, bubble: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and values: a lopsided pulse, and its bubble's two echoes."""
    times = np.arange(0, 6, 0.02) / frequency

    def pulse(delay: float) -> np.ndarray:
        phase = np.pi * frequency * (times - delay)
        return np.exp(-(phase**2)) * (1 - 2 * phase**2 - 1.2 * phase)

    pulses = [(-bubble) ** k * pulse((1.3 + 1.15 * k) / frequency) for k in range(3)]
    return times, np.sum(pulses, axis=0)


def spoiled(
    traces: np.ndarray, times: np.ndarray, line: Line, rng: np.random.Generator
) -> np.ndarray:
    """(shots, times, receivers)."""
    flaws = line.flaws
    shots, _, channels = traces.shape
    traces = -3e7 * traces * np.exp(rng.normal(0, flaws.shot_gains, (shots, 1, 1)))
    typical = np.median(np.abs(traces).max(axis=1))
    for channel, gain in flaws.channel_gains.items():
        traces[:, :, channel - 1] *= gain

    slow = signal.butter(4, 0.2 * line.frequency, fs=1 / times[1], output="sos")
    swell = signal.sosfilt(slow, rng.normal(size=(shots, 4 * len(times), channels)), axis=1)
    swell = swell[:, -len(times) :] * (np.arange(channels) % 10 == 3)
    phases = rng.uniform(0, 2 * np.pi, (shots, 1, channels))
    noise = flaws.noise * rng.normal(size=traces.shape)
    noise += flaws.swell * swell / np.abs(swell).max()
    noise += flaws.hum * np.sin(2 * np.pi * flaws.hum_frequency * times[:, None] + phases)
    noise.flat[rng.choice(noise.size, flaws.spikes)] += rng.uniform(2, 20, flaws.spikes)
    return traces + typical * noise


def write_segy(path: Path, traces: np.ndarray, case: lrnn.Case) -> None:
    """With coordinates and depths in centimetres."""
    receivers = case.problem.receivers
    assert receivers is not None
    spec = segyio.spec()
    spec.format = 5
    spec.samples = 1000 * receivers.times(case.problem.end)
    spec.tracecount = traces.shape[0] * traces.shape[2]
    word = segyio.TraceField
    with segyio.create(path, spec) as file:
        for index, (shot, channel) in enumerate(np.ndindex(traces.shape[::2])):
            sources = list(case.shots.values())[shot]
            points = [sources[0].position, receivers.of_shot(sources)[channel]]
            source, receiver = (
                np.rint(100 * np.append(ORIGIN + x * BEARING, depth)).astype(int)
                for x, depth in points
            )
            file.header[index] = {
                word.FieldRecord: 101 + shot,
                word.TraceNumber: 1 + channel,
                word.SourceGroupScalar: -100,
                word.ElevationScalar: -100,
                word.SourceX: source[0],
                word.SourceY: source[1],
                word.SourceDepth: source[2],
                word.GroupX: receiver[0],
                word.GroupY: receiver[1],
                word.ReceiverGroupElevation: -receiver[2],
                word.TRACE_SAMPLE_INTERVAL: round(1e6 * receivers.interval),
            }
            file.trace[index] = traces[shot, :, channel].astype(np.float32)


def record(line: Line, folder: Path, seed: int = 0) -> Path:
    """Write `line.segy`, `line.toml` and the start; and in `truth`, what they came from."""
    truth = folder / "truth"
    truth.mkdir(parents=True, exist_ok=True)
    np.save(truth / "speed.npy", line.truth)
    wavelet = np.column_stack(air_gun(line.frequency, line.bubble))
    np.savetxt(truth / "wavelet.csv", wavelet, delimiter=",", header="t,amplitude", comments="")
    (truth / "case.toml").write_text(line.rock + line.layout)
    case = lrnn.load_case(truth / "case.toml")
    method = lrnn.Harmonic(tolerance=5e-3, seed=1)
    shots = lrnn.solve_shots(case.problem, list(case.shots.values()), method, keep=[])
    gathers = [shot.traces for shot in shots if shot.traces]
    traces = np.stack([gather.values for gather in gathers])
    rng = np.random.default_rng(seed)
    write_segy(folder / "line.segy", spoiled(traces, gathers[0].times, line, rng), case)

    np.save(folder / "speed.npy", line.start)
    (folder / "line.toml").write_text(case_text(line))
    return folder / "line.toml"


def case_text(line: Line) -> str:
    return f"""title = "{line.title}"
{line.rock}
[survey]
file = "line.segy"
start = {ORIGIN.tolist()}
towards = {(ORIGIN + 1000 * BEARING).tolist()}

{line.known}"""


if __name__ == "__main__":
    print("wrote", record(marine_line(), Path(sys.argv[1] if len(sys.argv) > 1 else "line")))
