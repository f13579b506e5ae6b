"""The baseline's tuned constants. `python -m comparisons.trust --method ipdg-cn` tests them."""

import numpy as np

# The parts of the tolerance that the default steps and cells may spend on a wave that travels for
# the whole record. Few do, so they add up to over 1. Less costs time, and more costs warnings.
STEP_SHARE = 0.9
DISPERSION_SHARE = 0.5
APPROXIMATION_SHARE = 0.4
# For data that vary slowly, whose frequencies say little about the error.
FEWEST_STEPS = 32
# Where the cells are left open too, the degree is the tolerance's digits plus this, up to a limit
# by dimension. A higher one needs fewer unknowns, but fuller matrices and a longer compilation.
DEGREE_OVER_DIGITS = 2
HIGHEST_FREE_DEGREE = {1: 6, 2: 6, 3: 4}

# The estimate's second march takes this many times fewer steps. More would be cheaper, but its
# error grows as the square, and an error near 1 no longer tells its size.
COARSENING = 3
# The residuals of its steps add up to this part of the tolerance. Less costs iterations.
SECOND_RESIDUAL = 0.1
# How much more dispersion a simplex has than its highest modes account for, by dimension. It is
# the price of joining the cells' gradients, and there is none in 1-D or on tensor cells.
SIMPLEX_DISPERSION = {1: 1.0, 2: 1.5, 3: 2.0}
# A trace's error over the root mean square error in its receiver's cell. It covers the source's
# cell too, and the points in a cell where the error peaks.
POINT_ERROR = 2.0
# Without receivers the estimate looks at this many times and cells. More cost memory.
FIELD_TIMES = 32
FIELD_CELLS = 4000

# Up to this many matrix entries in the diagonal blocks, a reused factorisation beats iteration.
MOST_DIRECT_ENTRIES = {1: np.inf, 2: 5e6, 3: 5e4}
# A cell's size is its diameter, unless it is so flat that this multiple of its height is less.
# A smaller multiple raises the penalty: safer, but with more iterations.
HEIGHTS = 2.5
# Iterations spent on finding a penalty too small before the march. The march checks again.
STABILITY_ITERATIONS = 40
# Steps whose loads are sampled together, and points at once: memory against Python's overhead.
WINDOW = 16
POINTS_AT_ONCE = 2e4
