"""Progress bars, which are lively on a terminal and sparse in a log."""

import math
import sys
from typing import Any

from tqdm import tqdm

# Seconds before a bar first shows.
_DELAY = 3
# A log gets at most so many updates of a bar, at least so many seconds apart.
_LOG_UPDATES = 20
_LOG_INTERVAL = 30


def progress_bar(total: float, shown: bool = True, **options: Any) -> tqdm:
    """On standard error. The options are tqdm's."""
    if sys.stderr is None:
        shown = False
    elif not sys.stderr.isatty():
        options["miniters"] = total / _LOG_UPDATES
        options["mininterval"] = _LOG_INTERVAL
        options["maxinterval"] = math.inf
    return tqdm(total=total, delay=_DELAY, disable=not shown, **options)
