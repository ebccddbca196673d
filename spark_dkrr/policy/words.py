"""Which columns are read as words, how many terms a row keeps, and the ridge of those terms."""

#: A column is judged by at most this many of its distinct texts. It rests on cost.
SAMPLED_TEXTS = 3000
#: Words are read unasked if at least this share of the cells have a value that occurs in fewer than
#: `COMMON_TEXT_ROWS` rows. A commoner value has rows enough to show its own effect as a category.
#: Both rest on judgement.
MIN_RARE_SHARE = 0.05
COMMON_TEXT_ROWS = 10
#: At least this share of the distinct texts must also have two words or more. It is below a half
#: because many names are one word.
MIN_PHRASE_SHARE = 0.4
#: And this share of them must have a word that another has too, but that no more than
#: `MAX_TELLING_SHARE` of them have. Identifiers such as "Order number 17" have no such word.
MIN_SHARING_SHARE = 0.2
MAX_TELLING_SHARE = 0.9

#: Texts with fewer words than this on average are names or titles. Runs of letters then match their
#: abbreviations and endings. Longer texts have too many such runs for a row to hold.
SHORT_TEXT_WORDS = 12
#: A row has room for `SPARE_ROOM` times the terms of the text at this quantile of length, since a
#: text that is cut loses part of its effect. `MAX_TERMS` rests on cost: it adds 800 bytes to a row.
LONG_TEXT_QUANTILE = 0.99
SPARE_ROOM = 1.2
MAX_TERMS = 300

#: The ridge of the words starts here, where the words explain as much as the noise does.
FIRST_RIDGE = 1.0
#: Rounds of MacKay's updates of the large terms' ridges. It rests on cost: each is one solve.
RIDGE_ROUNDS = 8
#: The updates are slow where terms overlap, so each goes this much further, in logarithms. Below 2
#: it still converges where one plain update would have been exact.
OVER_RELAXATION = 1.6
#: A round changes a ridge by at most this factor, since its degrees of freedom are estimated.
MAX_RIDGE_STEP = 10.0
#: The random vectors of that estimate. With γ degrees of freedom, its relative standard error is
#: about √(2 / (γ × PROBES)), and γ is in the hundreds for a term that matters.
PROBES = 3
#: No large term gets a lower ridge. Copied rows would drive it to zero, and conjugate gradients
#: would then not converge.
MIN_RIDGE = 0.02

#: So that the summary can name words, a model keeps this many of the commonest of a column.
MAX_NAMED_WORDS = 1000
#: Each is in at least this many rows. A rarer word has no reliable effect, and may be private.
MIN_NAMED_WORD_ROWS = 5
#: The summary shows this many words of a column.
SHOWN_WORDS = 20
