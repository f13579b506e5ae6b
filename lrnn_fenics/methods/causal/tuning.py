"""The causal method's tuned constants, and what each trades. Keys are dimensions.

They decide the cost: the estimate is what guards the result. Those in FITTED are set so that random
problems meet their tolerance at the first attempt and at the least cost, and
`python -m comparisons.refit tuning` looks for better values. `refit widths` does so for HEADROOM
and VALUE_TO_ENERGY_ERROR.
The sizes of cells and slabs, which other methods share, are in `methods/resolution.py`.
"""

FITTED = (
    "THRESHOLD",
    "THRESHOLD_FOR_LOSSES",
    "SHORT_JOURNEY",
    "LONGEST_JOURNEY",
    "WEAR",
    "REACH",
    "FREQUENCIES_FOR_VISCOSITY",
    "GENERAL_MARGIN",
)

# ---- What the tolerance asks for

# Basis directions are dropped below this part of the tolerance. More is cheaper.
THRESHOLD = {1: 0.03, 2: 0.18, 3: 0.12}
# Each slab loses about the square of its error in energy, so the threshold is also at most this
# times √(tolerance / slabs).
THRESHOLD_FOR_LOSSES = 0.06
# Each slab wears down a wavelet's highest frequencies, so the threshold is divided by
# (slabs / SHORT_JOURNEY) ** WEAR. After the longest journey they are gone.
SHORT_JOURNEY = 3.0
LONGEST_JOURNEY = 300.0
WEAR = 0.6
# The band of the other data is widened by this power of that divisor, and of a later attempt's.
REACH = 0.13
# The sweeps stop at this part of the tolerance; or at the second, if the user fixed the width and
# so may be after more. Less costs sweeps; more adds to the error. In 1-D, sweeps gain most.
RESIDUAL = {1: 1e-4, 2: 1 / 8, 3: 1 / 8}
RESIDUAL_AT_A_FIXED_WIDTH = 1e-5
# Single precision halves the cost of a sweep, and is good to about this residual.
SINGLE_PRECISION_RESIDUAL = 9e-7

# ---- Bases

# Cells share a family if their logarithmic sizes and stretches round to the same multiples.
# Coarser steps draw fewer bases, which fit their cells less well.
SIZE_STEP = 0.15
STRETCH_STEP = {1: 1.0, 2: 0.25, 3: 0.55}
# With more kinds of rock or of cell than these, drawing or reducing each costs more than it saves.
MOST_ROCKS = 64
MOST_REDUCTIONS = 32
# Beyond these degrees, smaller cells are cheaper than larger bases. Around a delta, the pair is
# for time and for space.
MOST_WAVE_DEGREE = {1: 60, 2: 22, 3: 12}
MOST_DEGREE = {1: 32, 2: 15, 3: 9}
MOST_SOURCE_DEGREES = {1: (24, 24), 2: (10, 13), 3: (5, 7)}
# Further frequencies for viscous rock, for each factor e of accuracy and of crowding.
FREQUENCIES_FOR_VISCOSITY = 0.1
# General features spend most of their principal directions on what is not a wave, so they get
# this part of the threshold.
GENERAL_MARGIN = 0.2
# Sines fit worst at the edge of their range. Only in 1-D are there enough to spread them wider.
HEADROOM = {1: 1.15, 2: 1.0, 3: 1.0}
# Detail in the rock is followed down to this multiple of the threshold. Less widens rough cells.
ROUGHNESS_TO_THRESHOLD = 8.0
# The highest degree at which it is looked for.
MOST_DETAIL = {1: 20, 2: 9, 3: 4}
# Random features are not quite polynomials, so reduction keeps more than those would need.
# In 1-D they are few, and many more cost little and make the error depend less on the draw.
REDUCTION_MARGIN = {1: 3.0, 2: 1.1, 3: 1.1}

# ---- Point sources. Distances are to the centre of a cell, in radii of that cell.

# Cells nearer than this take the near field. More costs loads; less leaves the networks a
# steeper field.
PATCH = 3.0
# Cells nearer than this must be of the source's rock, or the source enters as a delta.
CLEARANCE = 1.5
# Cells nearer than this to a delta need general features, which are costly.
DISTURBED = {1: 1.0, 2: 2.6, 3: 1.7}
# Receivers in those cells and themselves nearer than this get a warning.
ROUGH = 2.0
# A larger penalty there keeps the delta's unresolved detail from leaking out, and costs sweeps.
STIFFENING = 8.0

# ---- The march

# Up to this many unknowns in a slab, one factorisation is cheaper than sweeps.
MOST_DIRECT_UNKNOWNS = {1: 4000, 2: 1500, 3: 1500}
# Cells are solved once the front is within this many radii of their centres. More costs cells.
FRONT_MARGIN = 1.25
# Loads are computed for this many entries or slabs at a time. More takes memory, and spaces the
# checkpoints further apart.
WINDOW_ENTRIES = 1e7
LONGEST_WINDOW = 32

# ---- The estimate

# The embedded solution has this part of each basis. Less is cheaper, but further from the solution.
EMBEDDED = 0.8
# Its sweeps stop at this residual, or at the second number over the slabs, since errors add up.
EMBEDDED_RESIDUAL = 0.12
EMBEDDED_DRIFT = {1: 0.03, 2: 1.5, 3: 1.5}
# The estimate scales that difference down, so the sweeps' residual enters it scaled up.
RESIDUAL_WEIGHT = 3.0
# The ratio of the two solutions' errors is taken to lie between these.
ERROR_RATIOS = 0.03, 0.9
# With a fixed width and no receivers there is no embedded solution. Jumps measure the error of u_t
# and ∇u, which is larger than that of u by about the inverse of this.
VALUE_TO_ENERGY_ERROR = 0.2
# An estimate above this part of the tolerance leads to another solve. Less costs needless solves;
# more lets errors just above the tolerance through.
DOUBT = 0.75
# Its threshold aims at AIM times the tolerance, but falls by at most LARGEST_STEP.
AIM = 1 / 5
LARGEST_STEP = 100.0
