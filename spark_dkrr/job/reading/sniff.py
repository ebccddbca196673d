"""Detects the encoding, the delimiter, the quoting and the header of a text file from its start."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from spark_dkrr.errors import DataError, ParameterError
from spark_dkrr.job.reading.table import BYTE_ORDER_MARK, count_filled, find_header_row

# The mark of UTF-32-LE starts like that of UTF-16-LE, so it must be tried first.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Two ASCII characters in UTF-32: each is one byte, with three zero bytes after it or before it.
_UTF32_LE_START = re.compile(rb"([^\0]\0{3}){2}")
_UTF32_BE_START = re.compile(rb"(\0{3}[^\0]){2}")
# UTF-16 shows within a few lines, by the zero byte in each of its ASCII characters.
_UTF16_SAMPLE_BYTES = 1000
# A guess is limited to what Windows saves text in: its nine code pages for alphabets from 1250 to
# 1258, and those for Thai, Japanese, simplified Chinese, Korean and traditional Chinese.
_WINDOWS_CODE_PAGES = [
    *(f"cp{number}" for number in range(1250, 1259)),
    *("cp874", "cp932", "gbk", "cp949", "big5"),
]
# Three characters in a row that are not ASCII. Western text hardly has them, and other scripts do.
_NON_ASCII_RUN = re.compile(r"[^\x00-\x7f]{3}")

# In order of preference. The comma comes late, because it also occurs inside numbers.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# Enough rows to outnumber any titles, and few enough to parse once for each delimiter.
_SNIFFED_ROWS = 200
# A delimiter is consistent if it gives this share of rows one width. A few may be short or notes.
_MIN_CONSISTENT_SHARE = 0.9
# Excel's way to name the delimiter on the first line, such as sep=; with or without quotes.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s')
# The quoting of a file shows in its first rows.
_QUOTING_SAMPLE_CHARACTERS = 20_000
# A first cell in single quotes, with a delimiter after it.
_SINGLE_QUOTED_CELL = re.compile(r"'[^'\n]*'[,;\t|]")
# A backslash and a quote that do not end a cell, as they would in "C:\data\".
_BACKSLASH_ESCAPED_QUOTE = re.compile(r'\\"[^,;\t|\r\n]')
# CRLF, CR or LF.
_LINE_END = re.compile(r"\r\n?|\n")
# A NUL in the first line, or anywhere a control character that text has no use for.
_SIGN_OF_BINARY = re.compile(r"^[^\r\n]*\x00|[\x01-\x08\x0e-\x19]")


class DecodedText(NamedTuple):
    """The start of a file as text."""

    text: str
    encoding: str
    #: Whether the encoding is a code page that was guessed, which the user should be told.
    encoding_is_guess: bool


class Layout(NamedTuple):
    """All that a parser must know of a delimited file."""

    encoding: str
    delimiter: str
    quote: str
    #: The character before a quote inside a cell: a backslash, or the quote itself.
    escape: str
    #: The cells of the header. They are all empty for a file without one.
    header: tuple[str, ...]
    #: Any titles and the header, each row with its cells joined.
    rows_above_data: tuple[str, ...]
    #: Whether the lines end in more than one of CR, LF and CRLF.
    has_mixed_line_ends: bool
    #: Whether a cell of the sample holds a line break.
    has_multiline_cells: bool


# The encoding


def decode(data: bytes, given_encoding: str | None) -> DecodedText:
    """Decode the start of a file, in the encoding that the user gave or else in a detected one."""
    known_encoding = given_encoding or _detect_unicode(data)
    encoding = known_encoding or "utf-8"
    try:
        text = _decode_start(data, encoding)
    except LookupError:
        raise ParameterError(
            f"--encoding {given_encoding!r} is not known. Try cp1252 or utf-16."
        ) from None
    except UnicodeError as error:
        if known_encoding:
            raise DataError(f"The file is not {encoding} ({error}). Set --encoding.") from None
        code_page = _guess_code_page(data)
        return DecodedText(data.decode(code_page, "replace"), code_page, encoding_is_guess=True)
    return DecodedText(text.lstrip(BYTE_ORDER_MARK), encoding, encoding_is_guess=False)


def _decode_start(data: bytes, encoding: str) -> str:
    """Decode bytes that may end in the middle of a character."""
    return codecs.getincrementaldecoder(encoding)().decode(data)


def _detect_unicode(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, if any."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if data.startswith(mark):
            return encoding
    if _UTF32_LE_START.match(data):
        return "utf-32-le"
    if _UTF32_BE_START.match(data):
        return "utf-32-be"
    # The zero bytes of UTF-16 are all at odd positions or all at even ones. Those that pad the
    # cells of other text come in runs, and so cancel here.
    sample = data[:_UTF16_SAMPLE_BYTES]
    excess_of_odd_zeros = sample[1::2].count(0) - sample[0::2].count(0)
    num_characters = len(sample) // 2
    if abs(excess_of_odd_zeros) > num_characters // 2:
        return "utf-16-le" if excess_of_odd_zeros > 0 else "utf-16-be"
    return None


def _guess_code_page(data: bytes) -> str:
    """Return the likeliest Windows code page of text that is not UTF-8."""
    from charset_normalizer import from_bytes

    # A few accents fit most code pages equally well, and then the Western one is the likeliest.
    with suppress(UnicodeDecodeError):
        if not _NON_ASCII_RUN.search(_decode_start(data, "cp1252")):
            return "cp1252"
    # The last line may be cut inside a character, and lines of ASCII would only dilute the rest.
    whole_lines = data.splitlines()[:-1] or [data]
    non_ascii_text = b"\n".join(line for line in whole_lines if not line.isascii())
    candidates = list(from_bytes(non_ascii_text or data, cp_isolation=_WINDOWS_CODE_PAGES))
    return candidates[0].encoding if candidates else "latin-1"


# The layout


def detect_layout(
    text: str,
    encoding: str,
    given_delimiter: str | None,
    expected_columns: Sequence[str],
    has_header: bool,
) -> Layout:
    """Return the layout of a file that starts with `text`.

    `expected_columns` are names that the header should have, which tell it from a title.
    """
    if _is_binary(text):
        raise DataError("The input is not text. Name its format with --format, or set --encoding.")
    quote, escape = _detect_quoting(text)
    delimiter = given_delimiter or _detect_delimiter(text, quote)
    try:
        rows = _first_rows(text, delimiter, quote, escape)
    except csv.Error as error:
        raise DataError(f"The input is not valid CSV ({error}). Look for a stray quote.") from None
    if not rows:
        raise DataError("The input has no rows. Check that the file is whole.")
    if has_header:
        header_index = find_header_row(rows, expected_columns)
        header = rows[header_index]
        rows_above_data = rows[: header_index + 1]
    else:
        header = [""] * max(len(row) for row in rows)
        rows_above_data = []
    return Layout(
        encoding=encoding,
        delimiter=delimiter,
        quote=quote,
        escape=escape,
        header=tuple(header),
        rows_above_data=tuple("".join(row) for row in rows_above_data),
        has_mixed_line_ends=_has_mixed_line_ends(text, quote),
        has_multiline_cells=any("\n" in cell for row in rows for cell in row),
    )


def split_rows(
    lines: Iterable[str], delimiter: str, quote: str, escape: str
) -> Iterator[list[str]]:
    """Return an iterator over the rows of `lines`, each as a list of cells."""
    return csv.reader(
        lines,
        delimiter=delimiter,
        quotechar=quote,
        # The csv module reads a doubled quote without being told.
        escapechar=None if escape == quote else escape,
        skipinitialspace=delimiter != " ",
    )


def _first_rows(text: str, delimiter: str, quote: str, escape: str) -> list[list[str]]:
    """Return those of the first rows that are not blank, with every line break as LF."""
    rows = split_rows(io.StringIO(text, newline=None), delimiter, quote, escape)
    return [row for row in islice(rows, _SNIFFED_ROWS) if count_filled(row)]


def _is_binary(text: str) -> bool:
    """Return whether `text` is no text. A fixed-width export, with cells padded by NUL, is text."""
    return "\0" in text and _SIGN_OF_BINARY.search(text) is not None


def _detect_quoting(text: str) -> tuple[str, str]:
    """Return the character that quotes a cell, and the one that escapes a quote inside it."""
    start = text[:_QUOTING_SAMPLE_CHARACTERS]
    uses_single_quotes = '"' not in start and _SINGLE_QUOTED_CELL.match(start)
    quote = "'" if uses_single_quotes else '"'
    uses_backslashes = '""' not in start and _BACKSLASH_ESCAPED_QUOTE.search(text)
    escape = "\\" if uses_backslashes else quote
    return quote, escape


class _DelimiterFit(NamedTuple):
    """How well one delimiter splits the first rows."""

    delimiter: str
    #: The most common number of cells in a row.
    width: int
    #: The share of the rows with that width.
    share_with_width: float
    #: Whether nearly all rows have it in the second half of the sample, which is below any titles.
    is_consistent: bool


def _detect_delimiter(text: str, quote: str) -> str:
    """Return the delimiter that splits the most rows into the same number of cells."""
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1]
    fits = [_fit_delimiter(text, delimiter, quote) for delimiter in _DELIMITERS]
    splitting = [fit for fit in fits if fit is not None and fit.width > 1]
    # Any prose has spaces. A space is the delimiter only if no other splits the rows at all.
    other_than_space = [fit for fit in splitting if fit.delimiter != " "]
    if other_than_space:
        candidates = [fit for fit in other_than_space if fit.is_consistent] or other_than_space
    else:
        candidates = [fit for fit in splitting if fit.is_consistent]
    if not candidates:
        # The file has a single column.
        return ","
    return max(candidates, key=lambda fit: fit.share_with_width).delimiter


def _fit_delimiter(text: str, delimiter: str, quote: str) -> _DelimiterFit | None:
    """Return how well `delimiter` splits the first rows, or None if it gives no rows."""
    try:
        rows = _first_rows(text, delimiter, quote, escape=quote)
    except csv.Error:
        return None
    if not rows:
        return None
    widths = [len(row) for row in rows]
    width, rows_with_width = Counter(widths).most_common(1)[0]
    later_widths = widths[len(widths) // 2 :]
    is_consistent = later_widths.count(width) >= _MIN_CONSISTENT_SHARE * len(later_widths)
    return _DelimiterFit(delimiter, width, rows_with_width / len(rows), is_consistent)


def _has_mixed_line_ends(text: str, quote: str) -> bool:
    """Return whether the lines end in more than one way, not counting breaks inside quotes."""
    # The sample may have been cut between a CR and its LF.
    pieces = text.removesuffix("\r").split(quote)
    # Every other piece is outside quotes.
    line_ends = {end for piece in pieces[::2] for end in _LINE_END.findall(piece)}
    return len(line_ends) > 1
