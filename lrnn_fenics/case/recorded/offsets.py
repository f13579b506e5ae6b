"""The headers' offsets, as a check on any other geometry."""

import numpy as np

from lrnn_fenics.formats.gathers import Gathers
from lrnn_fenics.linalg.arrays import Floats

# Offsets are whole numbers, and often nominal ones.
OFFSET_STEP = 1.0
_NOMINAL = 0.02


def check_offsets(data: Gathers, apart: Floats, remarks: list[str]) -> None:
    """Tell if they contradict `apart`, from each trace's source to its receiver, or NaN."""
    if data.down:
        return
    offsets = np.abs(data.offsets)
    level = np.linalg.norm(apart[:, : max(1, apart.shape[1] - 1)], axis=1)
    slant = np.linalg.norm(apart, axis=1)
    misses = np.nan_to_num(np.minimum(np.abs(offsets - level), np.abs(offsets - slant)))
    margins = OFFSET_STEP + 1.5 * data.resolution[:, 0] + _NOMINAL * level
    wrong = ~data.dead & (misses > margins)
    if wrong.any():
        worst = np.where(wrong, misses, 0.0).argmax()
        remarks.append(
            f"the headers' offsets contradict the positions of {wrong.sum()} of {len(data)} "
            f"traces, and are not used: channel {data.channels[worst]} of shot "
            f"{data.shots[worst]} has an offset of {data.offsets[worst]:g}, and lies "
            f"{level[worst]:.6g} from its source; check the positions, their scalar and their unit"
        )
