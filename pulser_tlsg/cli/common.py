"""The tools that all commands share: printing, input and output files, and flags."""

from __future__ import annotations

import inspect
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Protocol, TextIO, TypeVar

import typer
from typer.core import TyperCommand

from pulser_tlsg.errors import InputError, Mention, TLSGError, TLSGWarning, option
from pulser_tlsg.workflows.options import (
    ACCURACY_OPTIONS,
    DECODE_OPTIONS,
    ENCODE_OPTIONS,
    HYBRID_OPTION,
    OPTIONS,
    PIECES_OPTIONS,
    PULSE_OPTIONS,
    READ_OPTIONS,
    SAMPLE_OPTIONS,
    Option,
    Stage,
    pick,
)

if TYPE_CHECKING:
    import pulser

    from pulser_tlsg.encoding import Encoding
    from pulser_tlsg.problems import Problem
    from pulser_tlsg.storage import FilePath


EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130

# Control characters but for tab and newline, and the marks that reorder a line's text.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


STANDARD_STREAM = "-"
"""The file name that stands for standard input or standard output."""

PIECES_HEADING = "Solving in pieces"
_OPTIONS_BY_HEADING = {
    "Reading the problem": READ_OPTIONS,
    "Placing the atoms": ENCODE_OPTIONS,
    "The anneal": PULSE_OPTIONS,
    "Emulating": (*SAMPLE_OPTIONS, *ACCURACY_OPTIONS),
    "Decoding": DECODE_OPTIONS,
    PIECES_HEADING: (HYBRID_OPTION, *PIECES_OPTIONS),
}
"""The headings in a command's help, each with the options that stand under it."""
_BEGINNER_FLAGS = ("problem", "device", "shots", "noise", "output")
_MAX_UNGROUPED_FLAGS = 12

Thing = TypeVar("Thing")
Command = TypeVar("Command", bound=Callable[..., None])

PricePerShot = Annotated[
    float | None, typer.Option(metavar="PRICE", help="Your price, in place of the published one.")
]
EncodingFile = Annotated[
    str,
    typer.Argument(metavar="ENCODING", help="What 'tlsg encode' saved, or - for standard input."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SequenceFile = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A serialized Pulser sequence, in place of the anneal."),
]


class _Report(Protocol):
    """A value that prints as a summary, and gives the same facts as JSON."""

    def to_json(self) -> object:
        """Return the facts of the summary as JSON content."""


def print_text(text: object) -> None:
    """Print text on standard output. Nothing in it is interpreted as markup."""
    _print_escaped(str(text), sys.stdout)


def print_json(content: object) -> None:
    """Print a value on standard output, as one line of strict JSON."""
    print_text(json.dumps(content, allow_nan=False))


def print_report(report: _Report, *, as_json: bool) -> None:
    """Print a report on standard output, as JSON or as text."""
    if as_json:
        print_json(report.to_json())
    else:
        print_text(report)


def print_and_save(
    report: _Report, output: str | None, *, as_json: bool, saved: object = None
) -> None:
    """Print a report, and if an output is named, save it there, or ``saved`` if given.

    When the output is "-", the saved file is printed in place of the report.
    """
    from pulser_tlsg.workflows.saved import save

    # If either printing or saving fails, the other still delivers the result of a long run.
    try:
        if output != STANDARD_STREAM:
            print_report(report, as_json=as_json)
    finally:
        if output is not None:
            with output_path(output) as path:
                save(report if saved is None else saved, path)


def print_to_stderr(text: object) -> None:
    """Print text on standard error. Nothing in it is interpreted as markup."""
    _print_escaped(str(text), sys.stderr)


def message_with_flags(message: object) -> str:
    """Return the text of an error or a warning, with the options in it written as flags."""
    return (
        message.worded(_as_flag) if isinstance(message, TLSGError | TLSGWarning) else str(message)
    )


def _as_flag(mention: Mention) -> str:
    """Return an option that a message mentions as it is typed, such as ``--effort 2``."""
    name, value = mention.name.replace("_", "-"), mention.value
    if value is None or isinstance(value, bool):
        return f"--no-{name}" if value is False else f"--{name}"
    return f"--{name} {shlex.quote(str(value))}"


def _print_escaped(text: str, stream: TextIO) -> None:
    """Print text, escaping control characters and whatever the stream cannot encode."""
    escaped = _CONTROL_CHARACTERS.sub(
        lambda found: found[0].encode("unicode_escape").decode(), text
    )
    encoding = stream.encoding or "utf-8"
    print(escaped.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@dataclass(frozen=True)
class _StandardStreamFile:
    """A temporary file that stands in for a standard stream, and has its name in messages."""

    path: Path
    name: str

    def __fspath__(self) -> str:
        """Return the temporary file's real path, for opening it."""
        return str(self.path)

    def __str__(self) -> str:
        """Return the name that messages show, such as "standard input"."""
        return self.name


@contextmanager
def input_path(name: str | Path) -> Iterator[FilePath]:
    """Yield the path of the named file, or of a temporary copy of standard input for "-"."""
    if str(name) != STANDARD_STREAM:
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input")
        with copy.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        yield _StandardStreamFile(copy, "standard input")


@contextmanager
def output_path(name: str | Path) -> Iterator[FilePath]:
    """Yield the path to write to. For "-" it is a temporary file, which is then printed."""
    if str(name) != STANDARD_STREAM:
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        temporary_file = Path(folder, "output")
        yield _StandardStreamFile(temporary_file, "standard output")
        sys.stdout.buffer.write(temporary_file.read_bytes())
        sys.stdout.buffer.flush()


def load_saved(name: str | Path, kind: type[Thing]) -> Thing:
    """Load a saved file, which must hold a value of this class."""
    from pulser_tlsg.workflows.saved import load_as

    with input_path(name) as path:
        return load_as(path, kind)


def load_sequence(name: str | None) -> pulser.Sequence[Any] | None:
    """Load a serialized Pulser sequence, or return None if no file is named."""
    import pulser

    from pulser_tlsg.workflows.saved import load_pulser

    if name is None:
        return None
    with input_path(name) as path:
        return load_pulser(path, pulser.Sequence)


def load_problem_or_encoding(file: str, options: dict[str, Any]) -> Problem | Encoding:
    """Return the encoding that a file holds, or else read its problem with the flags' options."""
    from pulser_tlsg import Encoding
    from pulser_tlsg.storage import read_document
    from pulser_tlsg.workflows.saved import is_saved, load_as, read_problem

    with input_path(file) as path:
        if not (is_saved(path) and read_document(path)[0] == "encoding"):
            return read_problem(path, **pick(READ_OPTIONS, options))
        for name, value in pick((*READ_OPTIONS, *ENCODE_OPTIONS), options).items():
            if value != OPTIONS[name].default:
                raise InputError(
                    f"{path} is encoded already, so {option(name)} does not apply. Leave it "
                    "out, or give the problem's own file."
                )
        return load_as(path, Encoding)


def load_shots_or_result(encoding: object, name: str) -> object:
    """Return the saved result in a file, or else its shots of the encoding's atoms."""
    from pulser_tlsg import Encoding, Result
    from pulser_tlsg.shots.counts import read_shots
    from pulser_tlsg.storage import read_document
    from pulser_tlsg.workflows.saved import is_saved, load_as

    if not isinstance(encoding, Encoding):
        raise InputError("--shots draws on atoms, so SAVED_FILE must be their encoding.")
    with input_path(name) as path:
        if is_saved(path) and read_document(path)[0] == "result":
            return load_as(path, Result)
        return read_shots(path, encoding.register)


def refuse_reading_stdin_twice(*inputs: str | Path | None) -> None:
    """Refuse inputs of which more than one is standard input."""
    if sum(str(name) == STANDARD_STREAM for name in inputs) > 1:
        raise InputError("Only one of the files can be '-', standard input. Name the other.")


def check_safe_to_write(
    output: str | Path | None, *, inputs: Sequence[str | Path | None] = ()
) -> None:
    """Refuse, before any long work, an output that cannot be written or is one of the inputs.

    It also refuses inputs that would read standard input twice.
    """
    refuse_reading_stdin_twice(*inputs)
    names = [str(name) for name in inputs if name is not None]
    if output is None or str(output) == STANDARD_STREAM:
        return
    from pulser_tlsg.storage import check_not_a_job

    target = Path(os.path.realpath(output))
    try:
        if target.is_dir() or str(output).endswith(("/", os.sep)):
            raise InputError(f"Cannot write {output}: it is a folder. Name a file.")
        if Path(output).exists() and not Path(output).is_file():
            return  # A pipe or a device, such as /dev/null, loses nothing.
        if any(_is_same_file(name, target) for name in names):
            raise InputError(f"{output} is also an input, and would be lost. Name another output.")
        check_not_a_job(output)  # A job file is the only record of a paid batch.
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {output}: it is read-only.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}.") from error


def _is_same_file(name: str, target: Path) -> bool:
    """Return whether an input, which may be redirected standard input, is the target file."""
    try:
        source = os.fstat(sys.stdin.fileno()) if name == STANDARD_STREAM else Path(name).stat()
        return os.path.samestat(source, target.stat())
    except (OSError, ValueError):
        return False


class GroupedCommand(TyperCommand):
    """A command whose help lists many flags in groups, with those that a newcomer needs first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the arguments and the groups. Typer itself groups flags only in its slow help."""
        parameters = self.get_params(ctx)
        if len(parameters) <= _MAX_UNGROUPED_FLAGS:
            super().format_options(ctx, formatter)
            return
        headings = ("Arguments", "Start with these", "General", *_OPTIONS_BY_HEADING)
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for parameter in parameters:
            heading = getattr(parameter, "rich_help_panel", None) or "General"
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            elif parameter.name in _BEGINNER_FLAGS:
                heading = "Start with these"
            if record := parameter.get_help_record(ctx):
                groups[heading].append(record)
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def with_options(*declared: Stage | str) -> Callable[[Command], Command]:
    """Return a decorator that gives a command the flags of these groups or names of options.

    A group is the options of one stage, such as `encode`. The values arrive in the command's
    ``**options``, or in a parameter of the same name if it has one.
    """
    stages = [(OPTIONS[each],) if isinstance(each, str) else each for each in declared]
    flags = {option.name: _flag_parameter(option) for stage in stages for option in stage}
    return lambda command: _add_flags(command, flags)


def _add_flags(command: Command, flags: Mapping[str, inspect.Parameter]) -> Command:
    """Return the command, with these parameters for ``**options`` in the signature Typer reads."""
    own_parameters = inspect.signature(command, eval_str=True).parameters.values()
    kept = [p for p in own_parameters if p.kind is not p.VAR_KEYWORD and p.name not in flags]
    parameters = sorted([*flags.values(), *kept], key=lambda parameter: parameter.kind)
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    return command


def files_in_options(options: Mapping[str, Any]) -> list[str]:
    """Return the values of the flags that may name a file, so that they can be checked."""
    given = [value for name, value in options.items() if value is not None and _takes_file(name)]
    return [text for value in given for text in (value if isinstance(value, list) else [value])]


def load_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags' values as the keyword arguments of `solve`.

    Files are loaded, the accuracy flags become one ``config``, and the options of `read` are left
    out.
    """
    values = {
        name: value for name, value in options.items() if name not in pick(READ_OPTIONS, options)
    }
    # The device is loaded first, because a layout may be named from its calibrated ones.
    for name in sorted(filter(_takes_file, values), key=lambda name: name != "device"):
        device = values.get("device")
        if OPTIONS[name].takes_list and values[name]:
            values[name] = [
                each for text in values[name] for each in _load_flag_value(name, text, device)
            ]
        elif values[name] is not None:
            values[name] = _load_flag_value(name, values[name], device)
    accuracy = {name: values.pop(name) for name in pick(ACCURACY_OPTIONS, values)}
    if any(value is not None for value in accuracy.values()):
        from pulser_tlsg.emulation import make_config

        values["config"] = make_config(values.get("backend", "auto"), **accuracy)
    return values


def _load_flag_value(name: str, text: str, device: Any) -> Any:
    """Return the object that a flag gives by its file, or by a name such as a device's layout."""
    from pulser_tlsg.workflows.saved import load_option

    with input_path(text) as path:
        return load_option(name, path, device=device)


def _takes_file(name: str) -> bool:
    """Return whether the option of this name may have a file as its value."""
    return name in OPTIONS and OPTIONS[name].takes_file


def _flag_parameter(option: Option) -> inspect.Parameter:
    """Return the function parameter from which Typer builds an option's flag."""
    flag = option.name.replace("_", "-")
    has_negative_form = option.type is bool and option.default is not False
    default_metavar = (
        "FILE" if option.takes_file else {int: "N", float: "X", str: "NAME"}.get(option.type)
    )
    info = typer.Option(
        f"--{flag}/--no-{flag}" if has_negative_form else f"--{flag}",
        metavar=option.metavar or option.unit.replace("µ", "u").upper() or default_metavar,
        help=option.help,
        parser=_flag_parser(option),
        show_default=option.default is not None,
        rich_help_panel=next(
            (k for k, stage in _OPTIONS_BY_HEADING.items() if option in stage), None
        ),
    )
    kind: Any = list[str] if option.takes_list else option.type
    kind = kind | None if option.default is None else kind
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.default,
        annotation=Annotated[kind, info],
    )


def _flag_parser(option: Option) -> Callable[[str], int | str] | None:
    """Return the function that parses a flag's text, or None where Typer's own will do."""
    if option.special_word and option.type is int:
        return lambda text: _parse_number_or_word(text, option.special_word)
    return _parse_nanoseconds if (option.type, option.unit) == (int, "ns") else None


def _parse_number_or_word(text: str, word: str) -> int | str:
    """Return a flag's text as a whole number, unless it is the allowed word, such as "max"."""
    try:
        return text if text == word else int(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is neither a whole number nor {word}.") from None


def _parse_nanoseconds(text: str) -> int:
    """Parse a duration, and explain the unit if it is not a whole number."""
    try:
        return int(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a whole number of ns. 2 µs is 2000.") from None
