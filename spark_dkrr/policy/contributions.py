"""The Shapley values that explain a prediction."""

#: A column that is left out takes its values from this many background rows. It rests on cost: each
#: takes two predictions a column. A saved model's first examples are its background, so to change
#: this, first save it with the model.
BACKGROUND_ROWS = 16
#: In choosing those rows, a value counts as at most this many deviations from its mean, so that an
#: outlier does not decide the choice. It rests on judgement.
MAX_Z_SCORE = 4

#: Up to this many columns every order is taken, since its 30 coalitions cost little more than a
#: sample of orders.
MAX_EXACT_COLUMNS = 5
#: Beyond that, the stated sampling error is the spread over this many seeds, pooled over
#: `ERROR_ROWS` rows and all columns. Both rest on cost: only the error's magnitude matters.
ERROR_SEEDS = 4
ERROR_ROWS = 8
