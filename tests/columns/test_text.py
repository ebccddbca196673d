"""Which columns are read as words, and what becomes of their cells."""

import uuid

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from tables import listings

from spark_dkrr import DataError, ParameterError
from spark_dkrr.columns import words
from spark_dkrr.columns.conventions import ProfiledTable
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.profile import profile_cells
from spark_dkrr.columns.schema import build_schema
from spark_dkrr.columns.spec import ColumnSpec, with_text_columns
from spark_dkrr.training.group_search import key_of_columns
from spark_dkrr.training.groups import GroupKey

RANDOM = np.random.default_rng(0)
TITLES = listings().title.tolist()


def schema_of(cells, coded=True, text_cols=None, **said):
    columns = [ColumnSpec("a", **said), ColumnSpec("n", "number")]
    arrays = [pa.array(cells, pa.string()), pa.array(np.arange(len(cells), dtype=float))]
    profiles = {c.name: profile_cells(c, a) for c, a in zip(columns, arrays, strict=True)}
    columns = with_text_columns(columns, text_cols)
    return build_schema(columns, ProfiledTable(profiles, coded=coded), "")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Château d'YQUEM, 1998!", ["chateau", "d", "yquem", "1998"]),
        ("Straße ＡＢＣ", ["strasse", "abc"]),
        ("Красное вино", ["красное", "вино"]),
        ("हिन्दी किताब", ["हिन्दी", "किताब"]),
        ("新品iPhone手机壳", ["新品", "iphone", "手机", "机壳"]),
        ("좋은 와인👍", ["좋은", "와인", "👍"]),
        ("...", []),
    ],
)
def test_words_in_any_script(text, expected):
    assert words.words_of(text) == expected


def test_the_hashes_are_those_that_saved_models_have():
    # 0xCBF43926 is the published check value of CRC-32.
    assert words.bucket_of("123456789") == 1 + 0xCBF43926 % 131_071
    terms = ["ab", "c", "ab c", "#<ab", "#ab>", "#<ab>", "#<c>"]
    assert words.buckets_of("Ab, c", True) == [words.bucket_of(term) for term in terms]


def test_slots_hold_the_hashes_exactly_and_a_cut_spares_the_words():
    unpacked = words.unpack(words.pack(TITLES, True, 40))
    for title, row in zip(TITLES, unpacked, strict=True):
        assert row[row > 0].tolist() == words.buckets_of(title, True)
    cut = words.unpack(words.pack(["one two three four " * 9999], True, 1))
    assert cut.tolist() == [[words.bucket_of(word) for word in ("one", "two", "three")]]


@pytest.mark.parametrize(
    ("cells", "read_as"),
    [
        (TITLES, "text"),
        (["".join(RANDOM.choice(list("红白酒干甜新老大小瓶"), 6)) for _ in range(300)], "text"),
        ([title.replace(" ", "|") for title in TITLES], "text"),
        (TITLES[:30] * 20, "category"),
        ([str(uuid.UUID(bytes=RANDOM.bytes(16))) for _ in range(300)], "left out"),
        ([f"Order number {k}" for k in range(300)], "left out"),
        ([title.replace(" ", ".") + "@example.com" for title in TITLES], "left out"),
        ([f"{k} Jan 2024" for k in range(1, 31)], "date"),
    ],
    ids=["titles", "Chinese", "tags", "common", "uuid", "numbered", "addresses", "dates"],
)
def test_which_columns_are_text(cells, read_as):
    assert schema_of(cells, asked=False).columns[0]["readAs"] == read_as


def test_the_user_has_the_last_word():
    assert schema_of(TITLES[:5] * 20, text_cols=["A"]).encoding.text_columns == ("a",)
    assert not schema_of(TITLES, text_cols=[]).encoding.text_columns
    assert schema_of(TITLES * 2, categorical=True).columns[0]["readAs"] == "category"
    with pytest.raises(ParameterError, match="textCols has 'b', which is not a feature"):
        schema_of(TITLES, text_cols=["b"])
    with pytest.raises(DataError, match="textCols: column 'n' is the time column or holds no text"):
        schema_of(TITLES, text_cols=["n"])


def test_the_default_preset_keeps_its_encoding_and_names_the_other():
    found = schema_of(TITLES * 2, coded=False)
    without = schema_of(TITLES * 2, coded=False, text_cols=[])
    assert found.encoding == without.encoding and not without.warnings
    assert 'preset="accurate" would read them' in found.warnings[0]


def test_text_that_recurs_is_a_category_too_and_a_new_one_is_no_fault():
    encoding = Encoding.from_json(schema_of(TITLES * 2).encoding.to_json())
    recipe = encoding.recipes[0]
    cells = pa.array([TITLES[0], TITLES[0].upper(), "never seen", None, "n/a"])
    x = recipe.encode(recipe.values(cells))
    assert x[:, 0].tolist() == [recipe.levels.index(TITLES[0])] * 2 + [-1] * 3
    assert_array_equal(x[[0, 3]], x[[1, 4]])
    assert encoding.from_category.sum() == 1 and encoding.holds_words.sum() == recipe.slots
    assert not recipe.warnings(recipe.examine(recipe.values(cells), cells))
    assert recipe.encode(recipe.values(cells[:0])).shape == (0, 1 + recipe.slots)


def test_a_group_that_a_text_names_is_told_by_its_code_alone():
    assert key_of_columns(schema_of(TITLES * 2).encoding, ["a"]) == GroupKey((0,), -1.0)
