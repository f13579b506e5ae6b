"""Make the speed grids of the marine examples: water over folded, faulted beds, and a blur of it.

python examples/marine_model.py [marine_speed.npy [marine_start.npy]]
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

SPACING, WIDTH, DEPTH = 20.0, 4000.0, 1500.0
WATER = 1500.0
# Where each fault meets the sea's surface, how far it leans for each metre of depth, and its throw.
FAULTS = ((1150.0, 0.55, 110.0), (3300.0, -0.45, -80.0))


def marine_speeds(seed: int = 0) -> np.ndarray:
    """Speeds in m/s, shape (x, depth)."""
    x, depth = np.meshgrid(
        np.arange(0, WIDTH + 1, SPACING), np.arange(0, DEPTH + 1, SPACING), indexing="ij"
    )
    sea_floor = 230 + 0.02 * x + 20 * np.sin(x / 420)
    # Beds were laid flat. The deeper ones have since been folded more, and all have been faulted.
    fold = 170 * np.exp(-(((x - 2250) / 520) ** 2)) + 45 * np.sin(x / 310 + 1)
    laid_at = depth + fold * depth / 1000
    for start, lean, throw in FAULTS:
        laid_at -= throw * (x > start + lean * depth)

    rng = np.random.default_rng(seed)
    bottoms = np.cumsum(rng.uniform(50, 130, 30))
    speeds = 1600 + 1.15 * bottoms + rng.uniform(-0.13, 0.13, len(bottoms)) * (900 + bottoms)
    rock = speeds[np.searchsorted(bottoms, laid_at)]
    return np.where(depth < sea_floor, WATER, rock.round()).astype(np.float32)


def marine_start(blur: float = 160.0) -> np.ndarray:
    """Where an inversion starts: the water as it is, and the rock's slowness smoothed."""
    speeds = marine_speeds().astype(float)
    is_rock = speeds > WATER
    weight, slowness = (gaussian_filter(is_rock / part, blur / SPACING) for part in (1.0, speeds))
    return np.divide(weight, slowness, out=speeds, where=is_rock).round().astype(np.float32)


if __name__ == "__main__":
    np.save(sys.argv[1] if len(sys.argv) > 1 else "marine_speed.npy", marine_speeds())
    np.save(sys.argv[2] if len(sys.argv) > 2 else "marine_start.npy", marine_start())
