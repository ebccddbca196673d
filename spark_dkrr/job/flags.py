"""Defines the flags of each command, and parses them from the command line and `--config`."""

from __future__ import annotations

import json
import os
import re
import tomllib
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import spark_dkrr
from spark_dkrr.engine.disks import reach
from spark_dkrr.errors import ParameterError, suggest
from spark_dkrr.job.failures import EXIT_USAGE
from spark_dkrr.ml import converters
from spark_dkrr.ml.specs import SPECS, Spec

#: Each command, with its line in the help.
COMMANDS = {
    "tune": "Tune and fit a model, and write it with its scores and a report.",
    "predict": "Add a model's predictions to a table.",
    "demo": "Tune on the paper's first simulated model.",
}
# argparse cannot require these, since they may come from the config file.
_REQUIRED_OPTIONS = {
    "tune": ("input", "labelCol", "output"),
    "predict": ("model", "output"),
    "demo": (),
}
#: The options whose value is a path.
PATH_OPTIONS = ("input", "test", "model", "reuse", "output")

# The job has shorter flags for these Params: --features, --categorical and --label.
_COLUMN_PARAMS = ("featuresCol", "featuresCols", "categoricalCols", "labelCol")
#: The estimator's Params that are flags of `tune`, under their names in kebab case.
TUNE_PARAMS = [spec for spec in SPECS if spec.name not in _COLUMN_PARAMS]
#: Those that are flags of `predict`. It drops no row, so it has no --handle-invalid.
PREDICT_PARAMS = [spec for spec in TUNE_PARAMS if spec.on_model and spec.name != "handleInvalid"]

# A long flag with no "=value" attached, such as --missing.
_FLAG_WITHOUT_VALUE = re.compile(r"--[\w-]+")
# The start of a value such as -200,-999 or -.5.
_NEGATIVE_NUMBER = re.compile(r"-[\d.]")
# The start of a URI, such as s3a:/ or file:/.
_URI_SCHEME = re.compile(r"\w+:/")


# Parsing a command line


def parse(argv: Sequence[str]) -> Namespace:
    """Return the options of a command line, with the name of the command as `command`.

    A wrong flag raises a ParameterError. The help and the version are printed, and then raise
    SystemExit.
    """
    if not argv or argv[0] in ("-h", "--help", "--version"):
        _print_overview_and_exit(argv)
    command, *arguments = argv
    if command not in COMMANDS:
        raise ParameterError(f"There is no command {command!r}. {suggest(command, COMMANDS)}")
    parser = _command(command)
    options = _parse_arguments(parser, arguments)
    if options.config:
        _fill_in_from_config(options, parser, arguments)
    for name in _REQUIRED_OPTIONS[command]:
        if not getattr(options, name):
            parser.error(f"--{kebab_case(name).removesuffix('-col')} is required")
    if command == "predict" and options.steps is None and not options.input:
        parser.error("--input is required, or --steps for a model of series")
    if command == "predict" and options.steps is not None and options.input:
        parser.error("--steps makes its own rows, so give either it or --input")
    _check_and_expand_paths(options, parser)
    options.command = command
    # The pairs of each --option KEY=VALUE become one dict. The demo has no such flag.
    options.option = dict(getattr(options, "option", None) or ())
    return options


def chosen_params(options: Namespace, specs: Sequence[Spec]) -> dict[str, Any]:
    """Return those of the Params in `specs` that the user has set, by name."""
    values = {spec.name: getattr(options, spec.name) for spec in specs}
    return {name: value for name, value in values.items() if value is not None}


def goes_to_named_format(options: Namespace, name: str) -> bool:
    """Return whether option `name` is for the reader in `--format`, and so need not be a path."""
    return name in ("input", "test") and bool(options.format)


def kebab_case(name: str) -> str:
    """Return `regParam` or `reg_param` as `reg-param`."""
    return re.sub("([A-Z])", r"-\1", name).lower().replace("_", "-")


def _print_overview_and_exit(argv: Sequence[str]) -> NoReturn:
    """Print the version and, unless only that was asked for, the list of commands."""
    print(f"spark-dkrr {spark_dkrr.__version__}")
    if not argv or argv[0] != "--version":
        for command, description in COMMANDS.items():
            print(f"  spark-dkrr {command:<9}{description}")
    raise SystemExit(0 if argv else EXIT_USAGE)


def _parse_arguments(parser: ArgumentParser, arguments: Sequence[str]) -> Namespace:
    """Parse the flags of one command. An unknown flag is refused with the nearest known one."""
    options, unknown_arguments = parser.parse_known_args(_attach_negative_values(arguments))
    if unknown_arguments:
        flag = unknown_arguments[0].partition("=")[0]
        hint = suggest(flag, parser._option_string_actions)
        if not hint.startswith("Did you mean"):
            hint = f"See {parser.prog} --help."
        raise ParameterError(f"{flag} is not a flag of this command. {hint}")
    return options


def _attach_negative_values(arguments: Sequence[str]) -> list[str]:
    """Rewrite `--missing -200,-999` as `--missing=-200,-999`, lest argparse see two flags."""
    rewritten: list[str] = []
    for argument in arguments:
        follows_flag = rewritten and _FLAG_WITHOUT_VALUE.fullmatch(rewritten[-1])
        if follows_flag and _NEGATIVE_NUMBER.match(argument):
            rewritten[-1] += f"={argument}"
        else:
            rewritten.append(argument)
    return rewritten


def _check_and_expand_paths(options: Namespace, parser: ArgumentParser) -> None:
    """Refuse a path that Hadoop cannot take, and expand a leading `~` in the others."""
    for name in PATH_OPTIONS:
        path = getattr(options, name, None)
        if not path:
            continue
        # Hadoop takes all before a colon for a scheme, and has no file name with a colon.
        has_stray_colon = ":" in path and not _URI_SCHEME.match(path)
        if has_stray_colon and not goes_to_named_format(options, name):
            parser.error(f"--{name} has a colon, which Spark cannot take in a path")
        setattr(options, name, os.path.expanduser(path))


# The config file


class _ConfigList(str):
    """A list from the config file. It passes through argparse as one argument.

    Joining the items with commas would not do, since an item may hold a comma itself.
    """

    items: list[str]


def _fill_in_from_config(
    options: Namespace, parser: ArgumentParser, arguments: Sequence[str]
) -> None:
    """Take from the config file each option that the command line's `arguments` do not set."""
    given_flags = {argument.partition("=")[0] for argument in arguments}
    actions = parser._option_string_actions
    given_options = {action.dest for flag, action in actions.items() if flag in given_flags}
    config_options = _parse_arguments(parser, _config_as_arguments(options.config))
    for name, value in vars(config_options).items():
        if name not in given_options:
            setattr(options, name, value)


def _config_as_arguments(path: str) -> list[str]:
    """Return a TOML or JSON file as command-line arguments, so that both get the same checks."""
    try:
        text = reach(path).read().decode("utf-8-sig")
        is_json = text.lstrip().startswith("{")
        config = json.loads(text) if is_json else tomllib.loads(text)
    except (OSError, ValueError) as error:
        raise ParameterError(f"--config {path} is not readable TOML or JSON: {error}") from None
    arguments: list[str] = []
    for key, value in config.items():
        flag = f"--{kebab_case(key)}"
        if isinstance(value, dict):
            arguments += [f"{flag}={name}={item}" for name, item in value.items()]
        elif isinstance(value, list):
            config_list = _ConfigList("list")
            config_list.items = [str(item) for item in value]
            arguments += [flag, config_list]
        elif value is not None:
            arguments.append(f"{flag}={value}")
    return arguments


# The flags of each command


class _Parser(ArgumentParser):
    """An ArgumentParser that raises a ParameterError where the standard one exits."""

    def error(self, message: str) -> NoReturn:
        raise ParameterError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def _command(name: str) -> ArgumentParser:
    """Return the parser of the command `name`."""
    parser = _Parser(prog=f"spark-dkrr {name}", description=COMMANDS[name], allow_abbrev=False)
    add_flags = {"tune": _add_tune_flags, "predict": _add_predict_flags, "demo": _add_demo_flags}
    add_flags[name](parser)
    return parser


def _add_tune_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_columns = partial(add, type=_parse_list, action="extend", metavar="A,B")
    _add_input_flag(parser)
    _add_output_flags(parser, "a folder")
    # The flags without help are the Params' full names, which work as aliases.
    add("--label", dest="labelCol", metavar="COLUMN", help="the column to predict")
    add("--label-col", dest="labelCol", help=SUPPRESS)
    add_columns("--features", help="the columns to use (default: all that are usable)")
    add_columns("--features-cols", "--features-col", dest="features", help=SUPPRESS)
    add_columns("--exclude", help="columns to leave out")
    add_columns("--categorical", help="columns to read as categories")
    add_columns("--categorical-cols", dest="categorical", help=SUPPRESS)
    add("--reuse", metavar="DIR", help="an earlier output, whose choices replace the search")
    add("--test", metavar="PATH", help="rows to measure the model on")
    add("--max-test-rmse", type=float, metavar="LIMIT", help="above it, fail and write nothing")
    add("--compress-centers", type=int, metavar="N", help="compress to at most N centres")
    add("--compress-tolerance", type=float, metavar="SHARE", help="compress to this error")
    _add_common_flags(parser)
    _add_reading_flags(parser)
    _add_param_flags(parser, TUNE_PARAMS)


def _add_predict_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="DIR", help="the output of tune, or the model folder in it")
    add("--steps", type=int, metavar="N", help="in place of --input: each series' next N steps")
    add("--max-drift", type=float, metavar="LIMIT", help="above it, such as 0.25, exit with 5")
    _add_input_flag(parser)
    _add_output_flags(parser, "a Parquet folder, or a file ending in .csv")
    _add_common_flags(parser)
    _add_reading_flags(parser)
    _add_param_flags(parser, PREDICT_PARAMS)


def _add_demo_flags(parser: ArgumentParser) -> None:
    _add_output_flags(parser, "a folder")
    _add_common_flags(parser)


def _add_input_flag(parser: ArgumentParser) -> None:
    parser.add_argument("--input", metavar="PATH", help="a file, folder, pattern or catalog table")


def _add_output_flags(parser: ArgumentParser, output_help: str) -> None:
    add = parser.add_argument
    add("--output", metavar="PATH", help=output_help)
    _add_switch(add, "--overwrite", default=False, help="replace an earlier output of this command")


def _add_common_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="flags from a TOML or JSON file; the command line wins")
    add("--master", metavar="URL", help="a Spark master, or an sc:// address of Spark Connect")
    _add_switch(add, "--verbose", default=False, help="show Spark's warnings and whole errors")


def _add_reading_flags(parser: ArgumentParser) -> None:
    """Add the flags that override what the job would detect about an input file."""
    add = parser.add_argument_group("reading (detected where not given)").add_argument
    add("--format", type=str.lower, help="csv, json, parquet, orc, libsvm, xlsx, table, delta, ...")
    add(
        "--option",
        type=_parse_key_value,
        action="append",
        metavar="KEY=VALUE",
        help="for Spark's reader",
    )
    add("--encoding", help="such as cp1252 or utf-16")
    add("--delimiter", type=_parse_character, help="one character, or tab")
    _add_switch(
        add, "--header", default=True, help="false names the columns column_1, column_2, ..."
    )
    add("--sheet", help="the sheet of a workbook")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/2024")
    add("--missing", type=_parse_list, action="extend", metavar="CODES", help="such as -200")


def _add_param_flags(parser: ArgumentParser, specs: Sequence[Spec]) -> None:
    """Add a flag for each Param. Its option is None unless the user sets it."""
    group = parser.add_argument_group("the estimator's Params (separate a list by commas)")
    for spec in specs:
        flag = f"--{kebab_case(spec.name)}"
        # Unlike the estimator, the job fills in missing values unless it is told otherwise.
        default = "keep" if spec.name == "handleInvalid" else spec.default
        description = spec.doc if default is None else f"{spec.doc} (default: {default})"
        if spec.kind is converters.boolean:
            _add_switch(group.add_argument, flag, dest=spec.name, help=description)
        else:
            parse_value = partial(_parse_param, spec)
            group.add_argument(
                flag, dest=spec.name, type=parse_value, metavar="VALUE", help=description
            )


def _add_switch(add_argument: Callable[..., Any], flag: str, **settings: Any) -> None:
    """Add a flag that means true on its own, and may be followed by true or false."""
    add_argument(flag, type=_parse_boolean, nargs="?", const=True, metavar="true|false", **settings)


# The values of flags


def _parse_list(text: str) -> list[str]:
    """Return the items of a comma-separated value, or of a list from the config file."""
    if isinstance(text, _ConfigList):
        return text.items
    return [item.strip() for item in text.split(",") if item]


def _parse_boolean(text: str) -> bool:
    if text.lower() in ("true", "yes", "1"):
        return True
    if text.lower() in ("false", "no", "0"):
        return False
    raise ArgumentTypeError(f"give true or false, not {text!r}")


def _parse_key_value(text: str) -> tuple[str, str]:
    key, equals_sign, value = text.partition("=")
    if not equals_sign:
        raise ArgumentTypeError(f"give KEY=VALUE, not {text!r}")
    return key, value


def _parse_character(text: str) -> str:
    if text in ("tab", "\\t"):
        return "\t"
    if len(text) != 1:
        raise ArgumentTypeError(f"give one character or 'tab', not {text!r}")
    return text


def _parse_param(spec: Spec, text: str) -> Any:
    """Return a Param's value in its own type: a list if there are several, else the one value."""
    if spec.kind is converters.texts:
        return [] if text == "[]" else _parse_list(text)
    number_types: dict[Any, type] = {converters.number: float, converters.integer: int}
    value_type = number_types.get(spec.kind, str)
    items = _parse_list(text) if spec.many else [text]
    try:
        values = [value_type(item) for item in items]
    except ValueError:
        expected = "a whole number" if value_type is int else "a number"
        raise ArgumentTypeError(f"give {expected}, not {text!r}") from None
    return values[0] if len(values) == 1 else values
