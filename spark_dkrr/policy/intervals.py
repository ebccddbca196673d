"""Prediction intervals and quantiles.

A saved model reads `ANCHORS_PER_NEIGHBOUR`, `NEIGHBOURS`, `NEIGHBOUR_WEIGHT` and `NOISE_FLOOR` when
it predicts. To change one of those, first save it with the model.
"""

#: The most held-out rows that a model keeps as anchors of its local noise. It rests on the cost of
#: an interval, which measures the distance to each.
MAX_ANCHORS = 4096
#: The noise at a row is the mean absolute residual of its nearest anchors: one in this many, within
#: the range `NEIGHBOURS`. With normal errors, 48 of them give the noise to 11%.
ANCHORS_PER_NEIGHBOUR = 10
NEIGHBOURS = (8, 48)
#: A neighbour's weight is this, less (its distance / the last one's) to the 8th power. Weights that
#: nearly vanish at the last keep the scale smooth, and still average neighbours that are equally
#: far.
NEIGHBOUR_WEIGHT = 1.1
#: The prediction counts as one more coordinate, with this share of the others' spread, because
#: noise often follows the label's level. It rests on judgement.
PREDICTION_WEIGHT = 0.5
#: This share of the overall error is added, for places where every neighbour happened to fit
#: exactly.
NOISE_FLOOR = 0.02
#: The range of the powers of local noise and of sparsity. The second stays above zero, so that an
#: interval always widens away from the data.
NOISE_POWERS = (0.0, 1.5)
SPARSITY_POWERS = (0.15, 2.0)

#: Beyond a number's training range, the label may move by this many deviations for each further
#: range: a uniform number's range is √12 = 3.5 of its deviations.
RANGE_IN_DEVIATIONS = 3.5
#: With additive effects that is scaled by the number's own effect, taken to be at least this share
#: of the label's deviation, since it may act through interactions. It rests on judgement.
MIN_STRENGTH = 0.1

#: Skewed quantiles are kept for levels of the prediction with this many rows each, at most
#: `MAX_SKEW_LEVELS`. With its neighbours' halves a level has 15 rows beyond its 5% quantile.
SKEW_LEVEL_ROWS = 150
MAX_SKEW_LEVELS = 16
#: A level's quantiles are drawn towards those of all rows as if by this many rows (judgement).
SKEW_POOLED_ROWS = 40
#: They replace symmetric ones if their pinball loss at `SKEW_PROBABILITIES`, over `SKEW_FOLDS`
#: folds, is lower by this many standard errors. Chance does that in under 1% of fits.
SKEW_Z_SCORE = 2.5
SKEW_PROBABILITIES = (0.05, 0.25, 0.5, 0.75, 0.95)
SKEW_FOLDS = 5
#: With fewer rows than this a 5% quantile has under five rows beyond it, and is not tried.
MIN_ROWS_FOR_SKEW = 100

#: In the chance of a pile, a prediction's distance from the limit is at least this share of the
#: labels' mean distance, so that its logarithm is finite. It rests on judgement.
PILE_MARGIN = 0.02
#: The ridge of that logistic regression. It is a prior deviation of 5 for each coefficient, which
#: only matters where the inputs separate the pile from the other rows.
PILE_RIDGE = 0.04
