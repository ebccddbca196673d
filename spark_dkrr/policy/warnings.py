"""When a fit warns. These change no model, and rest on judgement unless they say more."""

#: With fewer rows than this, outliers and leaks cannot be told from chance.
MIN_ROWS = 20
#: Values are outliers if they are at most this share of the rows (and one more), and `OUTLIER_GAP`
#: times as far from the median as all others.
OUTLIER_SHARE = 0.03
OUTLIER_GAP = 4.0
#: A column with fewer distinct values is a small count, in which a larger one is no surprise.
MIN_DISTINCT_VALUES = 5

#: A feature is a copy of the label if it is within `LEAK_DISTANCE` of the label's deviation in more
#: than `LEAK_SHARE` of the rows. That deviation is at most `DEVIATIONS_PER_MAD` times the median
#: absolute one, as for a normal label, or one wild label would make every feature seem near.
LEAK_DISTANCE = 0.05
LEAK_SHARE = 0.8
DEVIATIONS_PER_MAD = 1.5
#: It is the label in other units if a line leaves less than this share of the variance, or if a
#: line through the ranks leaves less than `LEAK_RANK_UNEXPLAINED`.
LEAK_UNEXPLAINED = 5e-4
LEAK_RANK_UNEXPLAINED = 1e-4

#: dGCV is too hopeful if the held-out RMSE is this many times the root of its score, and above
#: `NEGLIGIBLE_ERROR` of the label's deviation.
OPTIMISM_RATIO = 1.5
NEGLIGIBLE_ERROR = 0.05
#: A model is no better than a constant from this ratio of their errors.
NO_GAIN_RATIO = 0.99
#: A bound on the centres is too tight if it moves predictions by this share of the held-out RMSE.
#: An independent error of that size raises the RMSE by 4.4%.
COSTLY_BOUND = 0.3

#: After a refit, a search is due if the error has grown by this ratio and by `STALE_Z_SCORE`
#: standard errors, or if the number of rows has changed by `STALE_ROWS_RATIO`.
STALE_ERROR_RATIO = 1.1
STALE_Z_SCORE = 2
STALE_ROWS_RATIO = 4.0

#: A category's level has an error of its own in the summary from this many held-out rows.
MIN_GROUP_ROWS = 10
#: A period of time needs this many times as many, since its error is drawn as part of a curve.
PERIOD_ROWS_FACTOR = 3

#: Two errors that differ by less than this share of the label's deviation are equal.
ROUNDING = 1e-6
#: A backtest that reaches this share of the horizon passes for all of it, as closed days may take
#: its last steps.
TESTED_SHARE_OF_HORIZON = 0.9
