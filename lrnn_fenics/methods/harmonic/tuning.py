"""The harmonic method's tuned constants.

None of them decides whether a run is right: a richer solve checks each run, and a miss is refined
or reported. They decide how often the first try passes, and what it costs.
`python -m comparisons.trust` shows the first, and `python -m comparisons.survey` the second.
"""

# Shares of the tolerance. A larger one is cheaper, and fails the check more often.
POINTWISE = 10.0  # The polynomial term of a wave that a facet leaves out.
DISPERSION = 30.0  # The phase that those terms lose over the record.
# It scales those two. A degree costs next to nothing in 1-D.
ONE_DIMENSION = 0.04
ROUGH_CELL = 2.2  # The phase lost to rock that a cell's space cannot follow.
ROUGH_FACET = 50.0  # The same for a facet, which matters only close to it.
# Below this accuracy those two shrink, by this power of the ratio.
ROUGH_ACCURACY, ROUGH_POWER = 1e-2, 0.5
CUT = 20.0  # The phase lost to the modes that the reduction drops.
ECHO = 0.03  # What a layer reflects. Echoes can outshine a faint trace.
TRUNCATION = 0.15  # The wavelet's highest frequencies.
WRAP_AROUND = 1e-3  # What comes after a period. It must stay below the faintest trace.
CORNER = 15.0  # Scales the degree at a re-entrant corner.

# The check asks this many times more of each of those, and at least one degree more.
CHECK_MARGIN = 4.0
# In enriched cells, it asks this many times the degree of λ.
CHECK_GROWTH = 1.5
# It solves at this many frequencies, or one for so many of the run's.
# More would steady the estimate, at the price of time.
CHECK_FREQUENCIES, FREQUENCIES_PER_CHECK = 6, 14
# Their damping, times the end time. It weighs an error that grows with t as the record does.
CHECK_DAMPING = 1.25
# A run is refined while its estimate is above this part of the tolerance, and either keeps falling
# or is within so many times the tolerance.
ACCEPTED, MOST_ATTEMPTS, WORTHWHILE_GAIN, NEAR_MISS = 0.9, 4, 1.3, 3.0

# A generated cell is halved if rock jumps in it, or a grid has this many intervals across it.
FEWEST_TO_HALVE = 4

# The penalty over the trace constant. It leaves room for distorted cells.
PENALTY = 3.0
# Neurons for each function that is kept, and how weak the last of those is. Weaker ones mean
# smaller weights, which follow λ's polynomials better but lose more digits to rounding.
OVERSAMPLING, WEAKEST_DIRECTION = 1.5, 1e-8
# The degree of a narrow network. Higher ones add little to enrichment that follows the waves.
NARROW = 5
# Below this size, a cell costs less to eliminate at each frequency than to reduce.
SMALLEST_REDUCED = 50

# By dimension. Beyond these, dense cells cost more than smaller cells would.
MOST_DEGREE = {1: 160, 2: 40, 3: 15}
MOST_PIECES = {1: 48, 2: 12, 3: 3}
MOST_ENRICHMENT = {1: 5, 2: 4, 3: 3}
# Radians across a generated cell, at the frequency above which a hundredth of the wavelet lies;
# and the most grid intervals across one. Larger cells have fewer unknowns between them, and more
# inside.
CELL_PHASE = {1: 16.0, 2: 12.0, 3: 15.0}
GRID_INTERVALS = {1: 48, 2: 10, 3: 3}
