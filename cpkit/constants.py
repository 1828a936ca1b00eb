"""The constants that change a reported number, or decide a warning, each with its reason.

They are not settings for users. Constants that affect only speed, memory or layout stay beside their code, and so
do the tolerances by which one routine recognises its own rounding error.
"""

# --- Reading times and numbers

# Times this close, relative to the data's scale, differ only by rounding, and are tied.
TIE_TOLERANCE = 1e-10

# A hazard this near 1 takes everyone at risk. It differs from 1 only by the rounding of weights.
CERTAIN_FAILURE_GAP = 1e-10

# A power of a column that adds less than this part to the lower powers is fitted net of them. Otherwise the standard
# errors would lose digits.
NEARLY_COLLINEAR = 1e-4

# A power that adds less than this, relative to the size of the raw values, is collinear.
EXACTLY_COLLINEAR = 1e-12

# A column with more levels than this, which are numbers or differ only in their digits, is not taken for a category.
# A category with more common levels than this takes no part in the terms that a cause model gains.
MANY_LEVELS = 20

# --- Newton's method

# A concave objective on standardised covariates needs about ten steps, and a diverging one about forty.
MAX_NEWTON_STEPS = 100

# A step that would gain less than this for each event is flat. Three such steps mean a maximum at infinity.
FLAT_GAIN = 1e-13

# The maximum is reached when a step would gain less than this for each event.
CONVERGED_GAIN = 1e-18

# Columns are collinear if some direction has less than this part of the greatest curvature.
FLAT_CURVATURE = 1e-12

# Once the objective has stopped rising, a coefficient diverges if its next step is still this long.
DIVERGING_STEP = 1e-4

# Its step must also be this part of the longest, since a diverging coefficient drags the others a little.
DIVERGING_PART = 0.02

# The sieve's constrained steps settle less exactly, so there a diverging coefficient's step must be this long.
SIEVE_DIVERGING_STEP = 1e-2

# In the sieve, a linear predictor with this standard deviation, times any odds rate above 1, has been stopped only by
# the limits on the spline. Its largest effects diverge.
SIEVE_DIVERGING_SPREAD = 5

# In a level that says nothing of a cause, the sieve's linear predictor is lowered by this much. That leaves a risk
# which predictions recognise as a limit of zero.
SIEVE_VANISHING_FALL = 20

# A step to a larger log relative risk is refused, as the squares in a variance would overflow.
MAX_FITTED_LOG_RISK = 150.0

# --- Models for unknown causes

# Under separation, a probability this small is on its way to zero, and is taken as zero.
VANISHING_PROBABILITY = 1e-7

# A stratum with this many failures, of known cause or not, has an intercept of its own.
FAILURES_FOR_STRATUM_INTERCEPT = 10

# A stratum has its own time terms with this many fitted failures for each outcome of the model. The model for
# missingness needs more, since inverse weights magnify any overfitting.
FAILURES_FOR_STRATUM_TIME = {"cause_formula": 10, "missingness_formula": 50}

# The means of the small strata's risk sets join the model if those strata have this many fitted failures for each
# coefficient that they add.
FAILURES_FOR_RISK_SET_MEAN = 15

# The ridge penalty on a stratum's own terms. It holds less information than one failure that could go either way.
STRATUM_PENALTY = 0.2

# In a penalised fit, a default model takes a ridge unless it has this many failures for each coefficient, outside its
# commonest outcome.
FAILURES_WITHOUT_RIDGE = 5

# That ridge is a normal prior, under which all the covariates together give the log odds this variance.
RIDGE_PRIOR_VARIANCE = 4.0

# The check of the cause model examines a stratum alone if it has this many failures of known cause.
FAILURES_TO_CHECK_STRATUM = 10

# --- The terms that a cause model gains

# The part of all the failures that lies beyond each outer knot of a number's bends. There a bend is a straight line.
OUTER_KNOT = 0.025

# The inner knots, as quantiles of the values between the outer ones. The first serves a single bend.
INNER_KNOTS = 0.5, 0.25, 0.75

# Knots are rounded to one of this many steps across a number's range.
KNOT_BINS = 1024

# A level takes part in a product if it has this many failures of known cause. A number needs as many away from
# either end of its range.
FAILURES_FOR_LEVEL = 10

# The known failures, outside the commonest cause, that each added coefficient needs.
FAILURES_PER_ADDED_TERM = 5

# The first this many candidates are added one by one, each after a new fit. Later ones go in together.
ADDED_ONE_BY_ONE = 5

# No more columns than this are added, as each is as long as the failures.
MOST_ADDED_TERMS = 200

# A candidate is significant below this p-value. A higher level adds needless terms, which cost precision. A lower
# one misses faults that leave a bias. Chosen by simulation.
CHANCE_FOR_TERM = 0.05

# The levels of like candidates, such as all the products, add up to at most this.
CHANCE_FOR_FAMILY = 0.15

# With fewer known failures than this, outside the commonest cause, for each of the model's coefficients, those levels
# fall with the square of their number. A needless term then costs coverage, and a missed one little.
FAILURES_FOR_FULL_LEVEL = 7

# With fewer known failures than this, outside the commonest cause, a bend that changes a hazard ratio by a quarter is
# often not significant. So one that moves the results is added anyway. That costs precision where there is no bend.
FAILURES_TO_CONFIRM_BEND = 50

# A significant term is added if it could move a result by this many standard errors. With that much bias, a 95%
# interval covers 94%.
SHIFT_WORTH_A_TERM = 0.25

# Under AIPW, the square of a move counts only beyond this many times what chance would give it.
NOISE_IN_SHIFT = 4

# The data plainly reject a cause model below this p-value, with every candidate allowed for.
PLAIN_REJECTION = 0.002

# Of more products than this, only those that score highest by a rough test get the exact one.
PRODUCTS_TESTED = 28

# The check of the cause model sums the residuals up to this many quantiles of each number.
CHECKED_QUANTILES = 9

# --- A classifier as the cause model

# The folds of its cross-fitting. More would train it on a little more data, at a cost in proportion.
CLASSIFIER_FOLDS = 5

# Its calibration is reported in this many groups of equal size.
CALIBRATION_GROUPS = 5

# It gives a warning if it takes more than this part of the failures to have hardly any chance of a known cause.
POORLY_KNOWN_PART = 0.1

# --- Independent units and censoring

# A stratum with at most this many subjects is one independent unit. With more, taking its subjects as the units
# leaves the standard errors at most about 3% too small.
SMALL_STRATUM_SIZE = 50

# A variance cannot be estimated from fewer small strata than this, so their subjects then stay the units.
FEWEST_SMALL_STRATA = 5

# In Fine–Gray regression, a stratum with more subjects than this estimates its censoring distribution by itself.
SUBJECTS_FOR_OWN_CENSORING = 20

# Under a model for censoring, Fine and Gray's weights come from a low-rank table with this tolerance.
CENSORING_WEIGHT_TOLERANCE = 1e-10

# No row may magnify that table's error by more than the exponential of this, so a weight is right to 4e-8.
CENSORING_WEIGHT_REACH = 6.0

# A curve's inverse weights under that model come from a series, which stops when this part of the largest is left.
INVERSE_WEIGHT_TOLERANCE = 1e-8

# It stops at this many terms in any case. That cuts short only weights in the millions, which no sample could bear.
INVERSE_WEIGHT_TERMS = 40

# --- The small-sample rule

# With this many units that matter, outliers no longer lower the degrees of freedom.
STEADY_UNITS = 200

# The degrees of freedom are at most this many for each unit that carries the variance. Chosen by simulation.
DEGREES_PER_PEAKED_UNIT = 2

# They are also at most this many for each unit that has any influence. Chosen by simulation.
DEGREES_PER_STEADY_UNIT = 0.6

# Where those who inform an estimate have this mean leverage, the sandwich misses as large a part of its variance, and
# no limit is nearer than the model-based one. Ten equal holders of a level have it, or about twenty unequal ones.
HIGH_LEVERAGE = 0.1

# A band follows Student's t up to this normal deviate. Further out, t's tail is far heavier than a supremum's.
FURTHEST_DEVIATE = 3.0

# The degrees of freedom that a band gains when it is not divided by each time's own standard error.
POOLED_DEGREES = 2

# The noise in the first stage's term may not take a score's variance below this part of its own.
LEAST_NULL_VARIANCE = 0.25

# --- Curves and bands

# By default a band runs between these quantiles of the cause's failure times. Outside them, few failures or few
# subjects make the normal approximation poor.
BAND_QUANTILES = 0.05, 0.95

# A band's critical value is drawn at this many times at most, with a correction for those between them.
BAND_GRID_SIZE = 500

# Where a smooth curve reaches a level between two of its times, it is taken to be straight between this many points.
POINTS_AT_CROSSING = 100

# A curve's limits have no width before its first failure. If a level takes fewer failures than this to reach, its true
# time comes before that failure too often: with a chance of exp(−failures).
FEW_FAILURES_AT_CROSSING = 4

# A curve that can leave its range has a plain interval within this many standard errors of an end of that range. On
# its usual scale, landing there by chance would spread the interval over the whole range. A rising curve that is
# still this near to zero rests on a tiny share of a failure.
NEAR_END = 0.5

# An average's follow-up ends when that of the strata of this part of its rows has ended.
ENDED_PART = 0.05

# A chance of no failure that is this small is zero but for rounding, and nothing can be conditioned on it.
NO_SURVIVORS = 1e-8

# A profile's log relative risk is cut to this, where failure has long been certain.
MAX_PREDICTED_LOG_RISK = 100.0

# The hazards' jumps among several states are scaled down to this total, beyond which their exponential loses digits.
LARGEST_STEP = 1e6

# A hazard's jump is cut to this. AIPW's negative jumps, times a risk far beyond the data, would make survival
# overflow.
LOWEST_JUMP = -5.0

# The tolerance on each entry of a low-rank table of incidence. In an incidence, their errors largely cancel.
LOW_RANK_ESTIMATE_TOLERANCE = 2e-8

# The tolerance on each entry of a low-rank table that serves only for standard errors.
LOW_RANK_VARIANCE_TOLERANCE = 1e-5

# Each local fit in the smooth of the residuals uses this part of the failures, as in Fine and Gray's figure.
SMOOTH_SPAN = 0.5

# --- The sieve's spline

# The first coefficient is at least this, which gives an incidence of about 1e-11.
SPLINE_LOWEST_START = -25.0

# Each coefficient exceeds the last by at least this, so that every interval has some probability.
SPLINE_SMALLEST_INCREMENT = 1e-5

# Each coefficient exceeds the last by at most this, which keeps an unbounded objective finite.
SPLINE_LARGEST_INCREMENT = 30.0

# --- The sieve's check

# The sieve's check compares observed and expected failures in this many periods: early, middle and late.
MISFIT_PERIODS = 3

# The part of the raw covariance that the check adds before inverting. From 0.02 to 0.5, its level hardly changes.
MISFIT_RIDGE = 0.1

# --- Validation

# Inside a logit, and nowhere else, a predicted risk is kept this far from 0 and from 1.
SMALLEST_RISK = 1e-8

# The knots of a smooth calibration curve, as quantiles of the risks. The first set that can be fitted is used.
CALIBRATION_KNOTS = ([0.05, 0.35, 0.65, 0.95], [0.1, 0.5, 0.9], [0.0, 1.0])

# Rows whose times match a fit's with a smaller chance than this are its training rows, and the scores are apparent.
COINCIDENCE = 1e-9

# --- Exports

# An export's risks are this close to those of its fit, or it is refused.
EXPORT_TOLERANCE = 0.001

# That is checked on this many evenly spaced training rows, and on as many at the highest risk of each cause.
EXPORT_CHECKED_ROWS = 500

# A baseline's grid has this many steps, unless the tolerance needs more. A finer grid tells more of the exit times.
EXPORT_STEPS = 256

# The baselines of one fit hold at most this many numbers, of four bytes each.
EXPORTED_BASELINE_VALUES = 20_000

# A level with fewer subjects than this is not exported. It is a common limit for the cells of a published table.
SMALLEST_EXPORTED_GROUP = 5

# --- Warnings. These decide whether a user is told to doubt a number. Any that also changes one says so.

# A bias of this many standard errors is warned of. A 95% interval then covers 92%. In a small sample, a bend that
# could cause as much is added to the cause model.
BIAS_THAT_MATTERS = 0.5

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

# Only this many numbers are cut, the most significant first. Their groups multiply, and so does the time of the refit.
TERMS_CUT_FOR_ENTRY = 2

# Rows could not be followed to a time if none reaches it, where this many were expected. By chance that happens once
# in 20,000.
EXPECTED_FOLLOWED = 10

# The end of a range is taken as never followed if it holds this many who were last seen free of failure. With one
# chance in ten of being followed, they would all be lost once in 70 samples.
UNFOLLOWED_IN_RANGE = 40

# In a small sample, this part of all the subjects is enough.
UNFOLLOWED_PART = 0.1

# A weighted curve looks for such rows at the times that cut its group's failures into this many parts.
UNFOLLOWED_GRID_SIZE = 20

# A standardised difference between weighted groups is plainly too large above this, by the usual rule of thumb.
LARGE_IMBALANCE = 0.25

# So many times that each hold a case and its controls, and no other row, are a sign of sampling and not of chance.
FEWEST_SAMPLED_SETS = 30

# Under delayed entry, the chance of living to enter is worked out at this many times.
ENTRY_TIMES = 10

# An average over those who lived to enter is judged at these quantiles of the times at which it moves.
JUDGED_QUANTILES = 0.25, 0.5, 0.75

# Fewer failures than this at one time are chance, and no sign of a coarse time scale.
FEWEST_TIED = 3

# With fewer clusters than this, no rule makes a sandwich reliable.
FEW_CLUSTERS = 10

# Where clusters or subjects link too many small strata to be taken together, they may cut across this part of them.
SPLIT_STRATA_PART = 0.05

# The clusters that each coefficient of a cause needs.
CLUSTERS_PER_COEFFICIENT = 2

# The failures of known cause that each coefficient of that cause needs.
FAILURES_PER_COEFFICIENT = 3

# The subjects that each level of a term needs. With two or three, a test can be twice too ready to reject.
SUBJECTS_AT_LEVEL = 5

# The clusters that each level of a term needs. With fewer, almost nothing shows how much its clusters differ.
CLUSTERS_AT_LEVEL = 3

# The subjects that a stratum needs for a baseline hazard.
SUBJECTS_FOR_BASELINE = 10

# Among fewer subjects at risk than this, one failure takes over a tenth of those left.
TINY_RISK_SET = 10

# A risk set is tiny for want of entrants if a later one is this many times its size.
RISK_SET_GROWTH = 5

# A move that is never seen among fewer known moves from its state could be absent by chance, at a rate of a quarter.
KNOWN_TO_RULE_OUT_MOVE = 10

# An arm with no events could have none by chance, if it would expect fewer than this.
FEW_EXPECTED_EVENTS = 5

# Outside these cumulative hazards a risk is within a millionth of 0 or 1, as a diverging coefficient makes it.
DEGENERATE_HAZARDS = 1e-6, 14.0

# A cause model whose coefficients diverge is warned of if its probabilities of zero rule out this many failures.
FAILURES_RULED_OUT = 1

# The failures of each true cause that a validation study needs, for its sampling error to act nearly linearly.
FEW_VALIDATED = 25

# The standard errors by which the chances from a validation study must differ from a singular table.
FROM_SINGULAR = 4

# The cases, and the controls, that a validation needs at each time.
FEW_CASES = 10

# An inverse probability weight is large above this, as for a chance below 5%. In a comparison of groups, it is this
# many times the group's mean weight. The weights in a classifier's shares are cut to it.
LARGE_WEIGHT = 20

# Among many strata, a low chance of a known cause that gives no weight is warned of only if its block has this many.
LOW_CHANCES_IN_BLOCK = 5

# Overlap is poor if more than this part of the target population would need a large weight.
SCARCE_PART = 0.02

# Overlap is also poor if one large weight holds more than this part of its group.
DOMINANT_PART = 0.05

# The sieve is refitted without a censored row whose fitted survival is below this, if its leverage is high.
SIEVE_LOW_SURVIVAL = 0.25

# A row's leverage on the sieve is high above this.
SIEVE_HIGH_LEVERAGE = 0.8

# The sieve fits badly if, in some period, observed over expected failures changes by this much with one standard
# deviation of a covariate. For two equal groups, those ratios are 0.9 and 1.1.
MISFIT_THAT_MATTERS = 0.1

# That must also be beyond chance, at this level for all the coefficients together.
MISFIT_LEVEL = 0.005
