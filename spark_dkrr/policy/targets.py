"""When the label's logarithm is fitted too, and what bounds a prediction."""

#: A label that is never negative is also fitted as its logarithm above this skewness. The blend
#: decides between the two, so the threshold only saves time where the logarithm is unlikely to
#: help.
LOG_SKEWNESS = 0.7
#: A label that comes near zero is shifted by this quantile of its positive values before the
#: logarithm, so that zeros lie just below the other labels in any units. It rests on judgement.
SHIFT_QUANTILE = 0.02
#: The label is near zero if its lowest value is below this share of that quantile.
NEAR_ZERO = 0.05
#: A predicted logarithm is held below that of the highest label plus this, so that no error of it
#: can overflow. It allows 4.5 times the highest label.
LOG_HEADROOM = 1.5
#: In the smearing factor, a few wild labels must not raise every prediction. Labels are wild if
#: their ratios to their predictions are this many times all other ratios. Even a log-normal tail
#: with a deviation of 2 has such a gap in few samples. These thresholds rest on judgement.
WILD_RATIO_GAP = 5
#: They then count as the largest other ratio, or as this one if that is more.
WILD_RATIO_FLOOR = 10
#: "A few" is this many, or this share of the positive labels if that is more,
FEW_WILD_LABELS = 5
WILD_LABELS_SHARE = 0.005
#: but no more than one in this many of them.
LABELS_PER_WILD_LABEL = 10

#: The lowest or the highest label is a limit, which no member predicts beyond, if more than
#: `PILE_ROWS` plus `PILE_SHARE` of the sampled rows have it. A continuous label has it once.
PILE_ROWS = 4
PILE_SHARE = 0.01
