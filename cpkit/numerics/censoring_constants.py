"""The constants of the censoring weights and their checks, each with its reason."""

# Under a model for censoring, Fine and Gray's weights come from a low-rank table with this tolerance.
CENSORING_WEIGHT_TOLERANCE = 1e-10

# No row may magnify that table's error by more than the exponential of this, so a weight is right to 4e-8.
CENSORING_WEIGHT_REACH = 6.0

# A curve's inverse weights under that model come from a series, which stops when this part of the largest is left.
INVERSE_WEIGHT_TOLERANCE = 1e-8

# It stops at this many terms in any case. That cuts short only weights in the millions, which no sample could bear.
INVERSE_WEIGHT_TERMS = 40

# Censoring is taken to depend on a model's terms at this level, for all of them together. So at most this part of the
# fits with independent censoring can give a warning.
CENSORING_TEST_LEVEL = 0.01

# With fewer censorings than this, no weight is far from 1 or no test has power, and a fit does not check them.
FEWEST_CENSORED_TO_CHECK = 20

# A number has a long tail if some value is this many standard deviations from the mean, as no normal sample has. The
# model for censoring that a warning suggests clips it at half of that.
LONG_TAIL = 6.0

# To judge how much entry times depend on a number, it is cut into this many groups.
ENTRY_GROUPS = 4

# Rows could not be followed to a time if none reaches it, where this many were expected. By chance that happens once
# in 20,000.
EXPECTED_FOLLOWED = 10

# A standardised difference between weighted groups is plainly too large above this, by the usual rule of thumb.
LARGE_IMBALANCE = 0.25

# So many times that each hold a case and its controls, and no other row, are a sign of sampling and not of chance.
FEWEST_SAMPLED_SETS = 30

# A weighted curve looks for such rows at the times that cut its group's failures into this many parts.
UNFOLLOWED_GRID_SIZE = 20
