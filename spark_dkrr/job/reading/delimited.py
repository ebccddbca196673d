"""Reads CSV and its relatives, with every cell as text.

The layout of each file is detected from its start (`sniff`). Files with the same layout are parsed
together: by Spark where it can, and otherwise in Python (`csv_in_python`). Titles, headers and
blank rows are then filtered out, and a row that does not fit the header is refused.
"""

from __future__ import annotations

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_dkrr.engine import storage
from spark_dkrr.errors import DataError
from spark_dkrr.job.reading.charsets import check_python_can_parse, is_utf16_or_utf32, spark_charset
from spark_dkrr.job.reading.csv_in_python import parse_on_driver, parse_on_executors
from spark_dkrr.job.reading.files import File, different_columns_error
from spark_dkrr.job.reading.first_bytes import Head, decompressed_head
from spark_dkrr.job.reading.sniff import Layout, decode, detect_layout
from spark_dkrr.job.reading.table import (
    BYTE_ORDER_MARK,
    Table,
    distinct_names,
    named_columns,
    same_names,
    union_by_name,
    with_origin,
)

# The start that a layout is detected from. It holds a few hundred rows of even a very wide table.
_SAMPLE_BYTES = 4 * 2**20
# In a folder of many parts only the first get that much, or sampling would read all of the data.
_FULLY_SAMPLED_FILES = 16
_LATER_SAMPLE_BYTES = 64 * 2**10
# Each sample waits on a file system or on a Spark job, so several are fetched at once.
_SAMPLING_THREADS = 16
# This bounds the samples that the driver holds at a time.
_MAX_PENDING_SAMPLES = 256

# Spark cannot split a file among tasks if its cells may hold line breaks. A larger file than this,
# which is Spark's default size of a split, is therefore assumed to have none unless its sample has.
_MAX_UNSPLIT_BYTES = 128 * 2**20
# To parse a file in Python, an executor must hold it whole.
_MAX_PYTHON_PARSED_BYTES = 512 * 2**20
# Spark's default for `maxColumns`, which is raised for a wider table.
_SPARK_MAX_COLUMNS = 20_480
# Rows are read with this many columns beyond the header's, where a row that is too long shows.
_OVERFLOW_COLUMNS = 2

# A row's text is compared with a header's without these: a byte-order mark, the end-of-file mark of
# DOS, NUL, and white space. Two parsers may differ in which of them they keep.
_IGNORED_CHARACTERS = f"{BYTE_ORDER_MARK}\x1a\0 \t\r\n\u00a0"
# This many characters tell a header from a row, and keep the query small for a wide table.
_COMPARED_CHARACTERS = 200
# The cells of a row are joined by this control character, so that one pattern can search them all.
_CELL_BOUNDARY = "\x01"
# A message quotes about one line of a malformed row.
_QUOTED_CHARACTERS = 80


def read_delimited(
    spark: SparkSession, files: Sequence[File], options: Namespace, expected_columns: Sequence[str]
) -> Table:
    """Return the files as one table. They may differ in layout and in the order of columns."""
    files_by_layout, encoding_notes = _group_by_layout(spark, files, options, expected_columns)
    columns_in_flags = named_columns(options, expected_columns)
    headers = {
        layout: distinct_names(layout.header, columns_in_flags) for layout in files_by_layout
    }
    first_header = next(iter(headers.values()))
    for layout, header in headers.items():
        if not same_names(header.names, first_header.names):
            file = files_by_layout[layout][0]
            raise different_columns_error(file, files[0], header.names, first_header.names)

    frames = []
    for layout, group in files_by_layout.items():
        frame = _read_data_rows(spark, group, layout, options.option)
        if len(files_by_layout) > 1:
            # Spark cannot tell the file of a row after a union.
            frame = with_origin(frame)
        names = headers[layout].names
        origin_columns = frame.columns[len(names) :]
        frames.append(frame.toDF(*names, *origin_columns))
    return Table(
        union_by_name(frames),
        notes=[*encoding_notes, *first_header.notes],
        semicolons=any(layout.delimiter == ";" for layout in files_by_layout),
        reparses_text=not files[0].in_memory,
    )


def _group_by_layout(
    spark: SparkSession, files: Sequence[File], options: Namespace, expected_columns: Sequence[str]
) -> tuple[dict[Layout, list[File]], list[str]]:
    """Return the files that have each layout, and a note for each encoding that is a guess."""
    files_by_layout: dict[Layout, list[File]] = defaultdict(list)
    note_by_encoding = {}
    for file, sample in zip(files, _samples(spark, files), strict=True):
        text, encoding, encoding_is_guess = decode(sample.data, options.encoding)
        if not sample.is_whole_file:
            text = _without_unfinished_line(text)
        if not text.strip() and len(files) > 1:
            continue
        layout = detect_layout(text, encoding, options.delimiter, expected_columns, options.header)
        files_by_layout[layout].append(file)
        if encoding_is_guess:
            note_by_encoding[encoding] = (
                f"{file.name} is not UTF-8, and was read as {encoding}. If its text looks wrong, "
                "set --encoding."
            )
    if not files_by_layout:
        raise DataError("The input has no rows. Check that the files are whole.")
    return files_by_layout, list(note_by_encoding.values())


def _samples(spark: SparkSession, files: Sequence[File]) -> Iterator[Head]:
    """Yield the start of each file, in order."""

    def sample(index: int) -> Head:
        num_bytes = _SAMPLE_BYTES if index < _FULLY_SAMPLED_FILES else _LATER_SAMPLE_BYTES
        return decompressed_head(spark, files[index], num_bytes)

    if len(files) == 1:
        yield sample(0)
        return
    with ThreadPoolExecutor(_SAMPLING_THREADS) as pool:
        for start in range(0, len(files), _MAX_PENDING_SAMPLES):
            stop = min(start + _MAX_PENDING_SAMPLES, len(files))
            yield from pool.map(sample, range(start, stop))


def _without_unfinished_line(text: str) -> str:
    """Return `text` up to its last line break, or all of it if it has none."""
    last_break = max(text.rfind("\n"), text.rfind("\r"))
    return text if last_break < 0 else text[: last_break + 1]


def _read_data_rows(
    spark: SparkSession, files: Sequence[File], layout: Layout, spark_options: dict[str, str]
) -> DataFrame:
    """Return the data rows of files with one layout, in columns named c0, c1 and so on.

    `spark_options` are the user's, from `--option`. A malformed row raises a DataError.
    """
    columns = [f"c{index}" for index in range(len(layout.header) + _OVERFLOW_COLUMNS)]
    overflow_columns = columns[-_OVERFLOW_COLUMNS:]
    is_malformed = _is_malformed(layout, columns, spark_options)

    if files[0].in_memory:
        parsed = parse_on_driver(spark, files, layout, columns)
    else:
        charset = spark_charset(spark, layout.encoding)
        if charset is None:
            check_python_can_parse(
                files[0],
                layout.encoding,
                _largest_size(files),
                _MAX_PYTHON_PARSED_BYTES,
                _options_unknown_to_python(spark_options),
            )
            parsed = parse_on_executors(spark, files, layout, columns)
        else:
            parsed = _parse_with_spark(spark, files, layout, charset, columns, spark_options)
            if _python_may_stand_in(files, layout, spark_options):
                data_rows = _without_header_and_blanks(parsed, layout, columns)
                is_suspect = is_malformed | _has_stray_line_end(layout, columns)
                if not layout.has_mixed_line_ends and data_rows.where(is_suspect).isEmpty():
                    # This one pass has checked for malformed rows too.
                    return data_rows.drop(*overflow_columns)
                parsed = parse_on_executors(spark, files, layout, columns)

    data_rows = _without_header_and_blanks(parsed, layout, columns)
    malformed_rows = data_rows.where(is_malformed).select(*columns).limit(1).collect()
    if malformed_rows:
        raise _malformed_row_error(files[0], layout, malformed_rows[0])
    return data_rows.drop(*overflow_columns)


def _parse_with_spark(
    spark: SparkSession,
    files: Sequence[File],
    layout: Layout,
    charset: str,
    columns: Sequence[str],
    spark_options: dict[str, str],
) -> DataFrame:
    """Return every row of the files as text. The user's options win over the detected ones."""
    detected_options = {
        "sep": layout.delimiter,
        "quote": layout.quote,
        "escape": layout.escape,
        "encoding": charset,
        "multiLine": str(_use_multiline(files, layout)),
        "ignoreLeadingWhiteSpace": str(layout.delimiter not in "\t "),
        "maxColumns": str(max(_SPARK_MAX_COLUMNS, 2 * len(columns))),
    }
    schema = ", ".join(f"{column} string" for column in columns)
    reader = spark.read.schema(schema).options(**(detected_options | spark_options))
    return reader.csv([storage.literal(file.path) for file in files])


def _use_multiline(files: Sequence[File], layout: Layout) -> bool:
    """Return whether Spark should parse each file whole, and not split it into lines first.

    Only then may a cell hold a line break. But Spark then knows only the kind of line end that it
    met first, and one task reads all of the file.
    """
    if layout.has_multiline_cells or is_utf16_or_utf32(layout.encoding):
        return True
    return _largest_size(files) <= _MAX_UNSPLIT_BYTES and not layout.has_mixed_line_ends


def _python_may_stand_in(
    files: Sequence[File], layout: Layout, spark_options: dict[str, str]
) -> bool:
    """Return whether Python should parse the files again, if Spark mistook their line ends."""
    largest_size = _largest_size(files)
    if _options_unknown_to_python(spark_options) or largest_size > _MAX_PYTHON_PARSED_BYTES:
        return False
    # The one option that Python knows is multiLine=true.
    may_have_multiline_cells = bool(spark_options) or _use_multiline(files, layout)
    # A large file without such cells is split into lines, which works for any mix of line ends.
    return may_have_multiline_cells or largest_size <= _MAX_UNSPLIT_BYTES


def _options_unknown_to_python(spark_options: dict[str, str]) -> set[str]:
    """Return the keys of all options but multiLine=true, which is how Python parses anyway."""
    return {
        key for key, value in spark_options.items() if key != "multiLine" or value.lower() != "true"
    }


def _largest_size(files: Sequence[File]) -> int:
    return max(file.size for file in files)


def _without_header_and_blanks(
    frame: DataFrame, layout: Layout, columns: Sequence[str]
) -> DataFrame:
    """Drop titles, headers and blank rows by their text, since Spark cannot skip rows by number."""
    ignored = _IGNORED_CHARACTERS + layout.quote + layout.delimiter
    unwanted_texts = {""}
    for row in layout.rows_above_data:
        text = "".join(char for char in row if char not in ignored)
        unwanted_texts.add(text[:_COMPARED_CHARACTERS])
    row_text = F.translate(F.concat_ws("", *columns), ignored, "")
    row_start = F.substring(row_text, 1, _COMPARED_CHARACTERS)
    return frame.where(~row_start.isin(sorted(unwanted_texts)))


def _is_malformed(layout: Layout, columns: Sequence[str], spark_options: dict[str, str]) -> Column:
    """Return a condition for the rows with too many cells, or with a quote that was not closed."""
    width = len(layout.header)
    has_extra_cells = F.trim(F.concat_ws("", *columns[width:])) != ""
    if "multiLine" in spark_options:
        # The user has said whether cells hold line breaks.
        return has_extra_cells

    # A stray quote swallows rows. One cell then has a line break and a whole row's delimiters.
    # A single delimiter is too common in a text to count.
    min_delimiters = max(2, width - 1)
    delimiter = f"\\x{{{ord(layout.delimiter):x}}}"  # By its code, as in \x{7c}, to escape it.
    start_of_cell = f"(?:^|{_CELL_BOUNDARY})"
    line_break_ahead_in_cell = f"(?=[^{_CELL_BOUNDARY}]*[\r\n])"
    up_to_next_delimiter = f"(?:[^{_CELL_BOUNDARY}{delimiter}]*+{delimiter})"
    swallowed_row = (
        f"{start_of_cell}{line_break_ahead_in_cell}{up_to_next_delimiter}{{{min_delimiters}}}"
    )
    row_text = F.concat_ws(_CELL_BOUNDARY, *columns)
    # The cheap search for a line break spares most rows the long pattern.
    has_swallowed_row = row_text.rlike("[\r\n]") & row_text.rlike(swallowed_row)
    return has_extra_cells | has_swallowed_row


def _has_stray_line_end(layout: Layout, columns: Sequence[str]) -> Column:
    """Return a condition for the rows in which Spark may have taken a line end for text."""
    # Where cells are known to hold line breaks, only a CR with no LF after it is suspect.
    line_end = r"\r(?!\n)" if layout.has_multiline_cells else r"[\r\n]"
    return F.concat_ws(_CELL_BOUNDARY, *columns).rlike(line_end)


def _malformed_row_error(file: File, layout: Layout, cells: Sequence[str | None]) -> DataError:
    row_text = layout.delimiter.join(cell or "" for cell in cells)
    excerpt = " ".join(row_text.split())[:_QUOTED_CHARACTERS]
    return DataError(
        f"In {file.name}, the row {excerpt!r} does not have the header's {len(layout.header)} "
        f"cells. Look for a stray quote or an unquoted {layout.delimiter!r} in it, or set "
        "--delimiter. If a quoted text does run over several lines, add --option multiLine=true."
    )
