"""When rows count as groups, and how a model is tuned for new ones. They rest on judgement."""

#: Found groups must be at least this many. Fewer are the levels of an ordinary category, or the
#: settings of a designed grid, and new rows will be among them.
MIN_FOUND_GROUPS = 20
#: No found group may have more than this share of the rows. A pile of zeros is no entity.
MAX_GROUP_SHARE = 0.2
#: At least this share of the rows must have another row in their found group.
MIN_RECURRING_SHARE = 0.5
#: Named groups must be at least this many, so that each fold has one and leaves three.
MIN_NAMED_GROUPS = 4

#: A feature is continuous if two random rows have the same value with at most this probability.
MAX_CHANCE_OF_TIE = 0.1
#: Columns imply another if rows that tie in them tie in it this often. It is below 1, because two
#: entities may share a rounded age and height by chance.
IMPLIED_SHARE = 0.85
#: A column joins the search if it ties this many times as often as chance would have it.
MIN_LIFT = 3.0
#: With fewer pairs of tied rows, a share of ties has a standard error above 0.07.
MIN_TIED_PAIRS = 30
#: These three rest on cost: the pairs that are compared, the columns that a search starts from, and
#: the most columns that together must imply one more.
MAX_TIED_PAIRS = 2000
MAX_STARTS = 12
MAX_IMPLYING_COLUMNS = 3
#: Groups are periods, such as the days of a daily oil price, if more than this share of the rows
#: have the group of the row before them in time. The backtest is what holds those out.
MAX_SAME_AS_PREVIOUS = 0.5
#: A column that only its name marks as an ID has at most this many rows for each value. Beyond
#: that it is a zone or a store, whose new rows have the old values.
MAX_ROWS_PER_ID = 100
#: Series with at most this many rows each are more like a patient's visits than a history.
MAX_ROWS_OF_SHORT_SERIES = 20
#: Features tell groups apart if this share of the rows has a value, and their distinct values are
#: this share of the groups.
IDENTIFIED_SHARE = 0.9

#: Found groups are kept only if a new one's RMSE is this many times a known one's. It is about
#: three standard errors of an RMSE from 60 groups.
MIN_ERROR_RATIO = 1.25
#: The search ends after one fold if the ratio is below this there.
MIN_FIRST_ERROR_RATIO = 1.05
#: The two must also differ by this share of the label's deviation, since the ratios of a nearly
#: exact fit mean nothing.
MIN_ERROR_GAP = 0.05

#: Folds are held out until this many groups have been: the RMSE then has a standard error of 4%.
HELD_OUT_GROUPS = 300
#: Each fold costs a refit. With too few groups for one fold in `validation.FOLDS` to be enough,
#: there are this many.
FEW_FOLDS = 4
#: The sample has the rows of at most this many groups, so that it has several rows of each.
MAX_SAMPLED_GROUPS = 8000
#: A model keeps the hashes of at most this many groups (32 MB). It takes any others as new.
MAX_KNOWN_GROUPS = 4_000_000

#: The centres of the kernel with random intercepts. What groups share is smooth, so few suffice.
CENTRES = 200
#: Its bandwidths, in root mean square distances from the mean. The widest is nearly a plane.
BANDWIDTHS = (1.0, 2.0, 4.0, 12.0)
#: Its ridges, as the variance of the noise over that of the function.
RIDGES = tuple(10.0 ** (power / 2) for power in range(-10, 9))
#: The variance between groups is taken to be at most this many times the noise's.
MAX_VARIANCE_RATIO = 100.0

#: The size of a new group's error is measured at one level of the prediction for every so many
#: groups, which gives each size a standard error of 8%, and at no more than `MAX_LEVELS`.
GROUPS_PER_LEVEL = 100
MAX_LEVELS = 8
#: No level's size is below this share of the mean size.
MIN_LEVEL_SHARE = 0.1
