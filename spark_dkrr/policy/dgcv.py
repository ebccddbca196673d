"""The thresholds of the paper's method: the subsets, the grid, Newton-Raphson and the diagnostics.

N is the number of rows, m the number of subsets, and m* the number of subsets that are scored.
"""

import math

# The subsets

#: Up to this many rows, the default is one subset, which is exact kernel ridge regression.
#: Judgement: one matrix of this size is cheap, so dividing would only lose accuracy.
ONE_SUBSET_ROWS = 2000

#: The default size of a subset on a larger table. Judgement: larger subsets resolve finer detail,
#: but the cost for each row grows with the square of this number.
SUBSET_ROWS = 1500

#: By default, one row in this many is a validation row. The paper's simulations find that m* has
#: little effect once it is above a fifth of m; docs/experiments.md repeats them.
ROWS_PER_VALIDATION_ROW = 5

#: The default scores at least this many rows, or all of a smaller table. Judgement: they cost
#: little, and a fifth of the rows lost more accuracy in the smaller of those simulations.
MIN_VALIDATION_ROWS = 8_000

#: The default scores no further subset once it has this many rows. Scoring costs N times the
#: validation rows, so a bound keeps a fit linear in N. Its value is judgement.
MAX_VALIDATION_ROWS = 20_000

#: The size of the sample that gives the median distance between rows and describes the features.
#: Judgement: the grid is coarse, so a rough median is enough.
SAMPLE_ROWS = 1000

# The automatic grid. Its exponents are log10 of λ over the kernel's mean value at (x, x).

#: The distance between neighbouring exponents. Half a decade is a convention.
EXPONENT_STEP = 0.5

#: The first grid of λ, from -12 to 1. It rests on cost: one factorization serves every λ, so a wide
#: grid is cheap, and an extension takes another pass.
FIRST_EXPONENTS = tuple(half_decades / 2 for half_decades in range(-24, 3))

#: The first grid where a good guess of λ is known, as offsets from that guess. It rests on cost:
#: within a few decades, a cheaper solver applies.
SHORT_EXPONENTS = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5)

#: The first bandwidths, as multiples of a guess. By convention, that guess comes from the median
#: distance between rows. Three are the fewest that show on which side the best one lies.
FIRST_BANDWIDTHS = (0.5, 1.0, 2.0)

#: No search goes below this exponent: there, n λ is lost in the rounding of the kernel matrix.
MIN_EXPONENT = -14.0

#: No search goes above this exponent: there, the penalty has shrunk the fit to practically zero.
MAX_EXPONENT = 5.0

#: How many values of λ are added at an edge of the grid. Judgement: an extension costs a pass over
#: the subsets, and further values of λ add little to that.
REG_PARAMS_PER_EXTENSION = 8

#: The ratio of neighbouring bandwidths. With 2, the Gaussian and Laplace kernels get one
#: bandwidth's values from another's by squaring, which is far cheaper than `exp`.
BANDWIDTH_RATIO = 2.0

#: The grid grows at an edge only if the last step lowered the score by more than this share, and
#: half a step in bandwidth is tried only if it promises as much. Judgement: it is 0.05% of an RMSE.
MIN_GRID_GAIN = 1e-3

#: The grid grows at most this often, which ends the search on a score that never levels off.
#: Judgement.
MAX_GRID_EXTENSIONS = 8

# Newton-Raphson, whose variables are log λ and the log kernel parameters

#: The longest step in any variable. Log dGCV is not convex, so a full Newton step can be far too
#: long. Wood (2004), whom the paper follows, caps and halves steps; the value is judgement.
NEWTON_MAX_STEP = 2.0

#: How many lengths, each half the last, are tried in one direction. Judgement: each costs a pass.
NEWTON_MAX_TRIALS = 6

#: The search gives up, with a warning, after this many steps. Judgement: it took three on each of
#: the tables that benchmarks/newton.py was run on.
NEWTON_MAX_ITERATIONS = 40

#: Convergence needs every derivative of log dGCV to be below this. Judgement: at this slope, a
#: factor of e in a parameter changes the score by 0.1%.
NEWTON_GRADIENT_TOLERANCE = 1e-3

#: Convergence also needs the last step to have lowered log dGCV by less than this, since a small
#: gradient alone may be a plateau. The value is judgement.
NEWTON_SCORE_TOLERANCE = 1e-5

#: How far a log kernel parameter may move from the grid's best point. Judgement: it stops a
#: parameter that has no optimum, such as the bandwidth of a useless feature.
NEWTON_MAX_DISTANCE = math.log(1000.0)

# Repeated rows

#: A table is a lookup table if its distinct rows recur at least this often on average, and no
#: feature is continuous. New rows will then be among the known ones, so repeats are not treated
#: as accidental copies. Judgement.
LOOKUP_MIN_REPEATS = 5

#: A feature with up to this many values is not continuous. Judgement.
LOOKUP_MAX_LEVELS = 30

#: Nor is one with at most this many values for each distinct row. Judgement: a continuous feature
#: has nearly one.
LOOKUP_MAX_LEVELS_PER_ROW = 0.5

#: A table counts as replicated, as by a union or a join, if less than this share of its distinct
#: rows occur only once. Judgement.
REPLICATED_MAX_SINGLE_SHARE = 0.05

# Heavy tails

#: A feature has heavy tails if its standard deviation is more than this many times its median
#: absolute deviation. That ratio is 1.48 for a normal feature; the margin above it is judgement.
HEAVY_TAIL_RATIO = 2.0

# Precision

#: Kernels are summed in float32 only if that moves a prediction by less than this share of the
#: label's standard deviation. Judgement: it is far below the noise of a measured label.
FLOAT32_TOLERANCE = 1e-4

# Projecting a model on fewer centres

#: The projection is fitted on this many random rows for each centre, so that it is accurate
#: between the centres too. Judgement; its error is then measured on other rows.
PROJECTION_ROWS_PER_CENTRE = 6

#: It is fitted on at least this many rows, where there are so many. Judgement: they cost little.
PROJECTION_MIN_ROWS = 4000

#: The search for the smallest projection starts with this many centres, so a tolerance never
#: gives fewer. Judgement: a smaller model would be hardly quicker.
FIRST_CENTRES = 128

# The diagnostics. The paper's conditions are asymptotic and name no thresholds, so every limit
# below is a rule of thumb. They change advice, never the model.

#: How many subsets the conditions are averaged over. Judgement: each costs an eigendecomposition.
DIAGNOSTIC_SUBSETS = 4

#: How many rows stand in for the whole table. Judgement: their cost is cubic.
DIAGNOSTIC_SAMPLE_ROWS = 3000

#: Above this, C1 suggests that m is too large. The paper expects at most 1 of similar subsets.
C1_LIMIT = 10.0

#: Above this, C1' is quoted beside C1. It is sufficient for C1 and far from necessary, so it gives
#: no advice by itself.
C1_PRIME_LIMIT = 1.0

#: Above this weight of a validation row (C3a), m* is under the fifth of m that the paper advises,
#: which gives a weight of 5. The default passes it beyond about 110,000 rows.
C3_WEIGHT_LIMIT = 5.5

#: Above this mean leverage (C3b), the fit is said to come close to interpolating.
C3_LEVERAGE_LIMIT = 0.2

#: Above this, C4 gives the same advice.
C4_LIMIT = 0.2
