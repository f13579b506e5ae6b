"""The harmonic method's tuned constants.

Those of the check decide how sharp an estimate is. The others cannot make a run wrong, since a
miss is refined or reported. They decide how often the first try passes, and what it costs.
`python -m comparisons.trust` shows the first, and `python -m comparisons.survey` the second.
"""

# Shares of the tolerance. A larger one is cheaper, and fails the check more often.
POINTWISE = 1.5  # The part of a wave that an edge's network misses.
DISPERSION = 1.5  # The phase that this loses over the record.
ROUGHNESS = 2.0  # The phase lost to rock that a cell's space cannot follow.
ROUGH_POINT = 0.5  # The fine detail that such rock gives the field at a source or a receiver.
ONE_DIMENSION = 0.04  # It scales those four, since a degree costs next to nothing in 1-D.
CUT = 20.0  # The phase lost to the modes that the reduction drops.
ECHO = 0.03  # What a layer reflects. Echoes can outshine a faint trace.
STRIKE = 0.3  # The rule over the wavenumbers along the strike.
SWAMPED = 4.0  # A part of a near trace that may be taken from uniform rock.
CORNER = 30.0  # Scales the degree at a re-entrant corner.

# The check asks this many times more of each of those, and at least one degree more.
CHECK_MARGIN = 4.0
# In rough rock it, like a refinement, asks at most this many times the degree.
CHECK_GROWTH = 1.33
# It solves at this many frequencies, or one for so many of the run's.
# More would steady the estimate, at the price of time.
CHECK_FREQUENCIES = 6
FREQUENCIES_PER_CHECK = 14
# It also sees, ever more faintly, what comes after the end. So coarse cells, which reflect the
# short waves of narrow data, must lie as far off as those travel in so many records.
CHECKED_RECORDS = 3.0

# Scales the distance from a point source within which that rule gives way to uniform rock.
STRIKE_REACH = 18.0

# With fewer inner functions, a cell costs less to eliminate at each frequency than to reduce.
SMALLEST_REDUCED = 70
# A check reduces only its largest cells, once the others take so many bytes.
UNREDUCED_BYTES = 8e8

# By dimension. Beyond these, dense cells cost more than smaller cells would.
MOST_DEGREE = {1: 160, 2: 40, 3: 14}
MOST_FOR_ROCK = {1: 60, 2: 12, 3: 8}
# Radians across a generated cell, at the frequency above which a hundredth of the wavelet lies.
# Larger cells have fewer unknowns between them, and more inside.
CELL_PHASE = {1: 16.0, 2: 12.0, 3: 15.0}
