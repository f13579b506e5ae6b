"""The published schemes' defaults and tuned constants. Keys are dimensions."""

# Near the paper's choices. A larger width is more accurate, at the cube of the cost. A larger range
# of weights suits shorter waves, and needs more quadrature and collocation points.
WIDTH = {1: 160, 2: 320, 3: 320}
TANH_RANGE = {1: 1.3, 2: 0.55, 3: 0.22}
QUADRATURE = {1: 15, 2: 9, 3: 8}
COLLOCATION = {1: 13, 2: 45, 3: 60}
# `dg`'s penalties, times the slab's duration and the cell's side. Larger ones trade the equation's
# residual for smaller jumps.
TIME_PENALTY = 2.0
SPACE_PENALTY = 4.0
# Up to here, dense least squares is the quicker.
MOST_DENSE_UNKNOWNS = 1500

# The estimate's reference is solved to these parts of the tolerance in turn, until the difference
# from it is CLEAR_GAP times its own estimate. Smaller parts cost time, and measure smaller errors.
# In 3-D a reference is dear, so a rough one comes first. Its tolerance stays within the range.
REFERENCE_SHARES = {1: (1 / 3, 1 / 50), 2: (1 / 3, 1 / 50), 3: (20, 1 / 3, 1 / 20)}
CLEAR_GAP = 3.0
REFERENCE_RANGE = (1e-7, 3e-2)
# Without receivers, fields are compared at these times and Gauss points for each axis of a cell.
FIELD_TIMES = 16
FIELD_POINTS = {1: 9, 2: 5, 3: 3}
