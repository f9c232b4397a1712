"""The commands that search for, list and check gadgets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from pulser_tlsg.cli.common import (
    EXIT_FAILED,
    STANDARD_STREAM,
    AsJson,
    check_safe_to_write,
    input_path,
    output_path,
    print_json,
    print_text,
    print_to_stderr,
)
from pulser_tlsg.errors import InputError, one_of, whole_number
from pulser_tlsg.reports import Reportable, Row, Table

if TYPE_CHECKING:
    from pulser_tlsg.gadgets import Gadget, SearchResult

app = typer.Typer(
    help="Search for, list and check gadgets.", no_args_is_help=True, rich_markup_mode=None
)

_MAX_PICTURE_ROWS_OR_COLUMNS = 40

Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Save the gadget to this file.")
]


def _flag(metavar: str, text: str) -> Any:
    """Return a Typer option with this placeholder and help text, whose default is not shown."""
    return Option(metavar=metavar, help=text, show_default=False)


@app.command()
def search(
    gate: Annotated[
        list[str] | None,
        _flag(
            "NAME",
            "and, nand, or, nor, xor, xnor, not, copy, branch, t_connection, crossing or "
            "crossing_with_edge. Repeat it, or use commas, for several.",
        ),
    ] = None,
    table: Annotated[
        list[str] | None, _flag("ROWS", "A truth table, such as 000,010,100,111. May be repeated.")
    ] = None,
    edges: Annotated[
        list[str] | None,
        _flag("PAIRS", "The edges for an unweighted gadget, such as 0-2,1-3. May be repeated."),
    ] = None,
    unweighted: Annotated[
        bool, Option("--unweighted", help="Look for the unweighted form of the gate.")
    ] = False,
    lattice: Annotated[str | None, _flag("NAME", "triangular (the default) or kings.")] = None,
    graphs: Annotated[
        str | None, _flag("FILE", "Search the graphs of a graph6 file instead of a lattice.")
    ] = None,
    pins: Annotated[
        str | None, _flag("LIST", "The vertices of those graphs that may be pins, such as 0,1,2,3.")
    ] = None,
    max_atoms: Annotated[
        int | None,
        _flag(
            "N",
            "The largest candidates: by default 12 triangular sites or 9 King's. With --all or "
            "another --rank, go on to this size even after a smaller one had a gadget.",
        ),
    ] = None,
    max_weight: Annotated[int | None, _flag("W", "The largest weight. Any, by default.")] = None,
    find_all: Annotated[bool, Option("--all", help="Print every gadget, best first.")] = False,
    rank: Annotated[
        str, _flag("NAME", "atoms (the default), weight (the largest), or gap (under real tails).")
    ] = "atoms",
    solver: Annotated[str, _flag("NAME", "A PuLP solver. HiGHS by default.")] = "HiGHS",
    time_limit: Annotated[float | None, _flag("SECONDS", "For each integer program.")] = None,
    checkpoint: Annotated[
        str | None, _flag("FILE", "Keep the progress in this file, and resume from it.")
    ] = None,
    workers: Annotated[int | None, _flag("N", "Local processes. One a core by default.")] = None,
    scheduler: Annotated[str | None, _flag("ADDRESS", "Run on this Dask cluster.")] = None,
    output: Output = None,
    pick: Annotated[
        int | None, _flag("N", "With --all, the gadget that --output saves. The first by default.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the best gadget for a gate or a table. The exit status is 1 if there is none."""
    from pulser_tlsg import gadgets
    from pulser_tlsg.long_work import open_executor

    targets = _parse_targets(gate or [], table or [], edges or [])
    if not targets:
        raise InputError("Say what to look for: --gate AND, or --table 000,010,100,111.")
    if output is not None and len(targets) > 1:
        raise InputError("--output saves one gadget. Search for one target, or use --json.")
    if pick is not None and not (find_all and output):
        raise InputError("--pick chooses which gadget to save, so it needs --all and --output.")
    to_save = 1 if pick is None else whole_number("pick", pick, least=1)
    if checkpoint == STANDARD_STREAM:
        raise InputError("--checkpoint is read and written, so it must name a file.")
    if output and checkpoint and Path(output).resolve() == Path(checkpoint).resolve():
        raise InputError(f"{output} is both the output and the checkpoint. Name two files.")
    check_safe_to_write(output, inputs=[graphs])
    check_safe_to_write(checkpoint, inputs=[graphs])
    with ExitStack() as stack:
        executor = None
        if scheduler is not None:
            executor = stack.enter_context(open_executor(scheduler=scheduler, workers=workers))
        results = gadgets.search(
            *targets,
            lattice=lattice,
            graphs=None if graphs is None else stack.enter_context(input_path(graphs)),
            pins=None if pins is None else _parse_pins(pins),
            unweighted=unweighted,
            max_atoms=max_atoms,
            max_weight=max_weight,
            all=find_all,
            rank=rank,
            solver=solver,
            time_limit=time_limit,
            checkpoint=checkpoint,
            workers=workers,
            executor=executor,
        )
    found = results[0].gadgets  # With --output, there is only one target.
    if output is not None and to_save <= len(found):
        _save(found[to_save - 1], output)
    _print_search_results(
        results, find_all=find_all, as_json=as_json, stdout_is_taken=output == STANDARD_STREAM
    )
    if 0 < len(found) < to_save:
        raise InputError(f"--pick is {to_save}, but the search found {len(found)}. None was saved.")
    if output is not None and pick is None and len(found) > 1:
        print_to_stderr(f"The first of the {len(found)} gadgets was saved. --pick saves another.")
    if any(result.best is None for result in results):
        raise typer.Exit(EXIT_FAILED)


@app.command("list")
def list_library(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="One gadget to show in full.")
    ] = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """List the library's gadgets, or show one."""
    from pulser_tlsg.gadgets import library

    known = library.by_name()
    if name is not None:
        gadget = known[one_of("The gadget", _normalize_name(name), known)]
        if output is not None:
            check_safe_to_write(output)
            _save(gadget, output)
        if output != STANDARD_STREAM:
            if as_json:
                print_json(gadget.to_json())
            else:
                print_text(_with_text_picture(gadget, gadget))
    elif output is not None:
        raise InputError("--output saves one gadget. Name it: tlsg gadgets list AND -o and.json")
    elif as_json:
        print_json({name: gadget.to_json() for name, gadget in known.items()})
    else:
        print_text(_library_table(known))


@app.command()
def check(
    source: Annotated[
        str,
        Argument(
            metavar="FILE",
            help="A saved gadget, what --json printed, - for standard input, or a library name.",
        ),
    ],
    gate: Annotated[str | None, _flag("NAME", "The gate that it must be.")] = None,
    table: Annotated[str | None, _flag("ROWS", "The truth table that it must have.")] = None,
    as_json: AsJson = False,
) -> None:
    """Check gadgets against the definitions. The exit status is 1 if one fails."""
    targets = _parse_targets([] if gate is None else [gate], [] if table is None else [table], [])
    verdicts = [
        _check_gadget(name, fields, targets) for name, fields in _read_gadget_fields(source).items()
    ]
    if as_json:
        print_json([verdict.to_json() for verdict in verdicts])
    else:
        print_text("\n\n".join(_with_text_picture(verdict, verdict.gadget) for verdict in verdicts))
    if any(verdict.gadget is None for verdict in verdicts):
        raise typer.Exit(EXIT_FAILED)


@dataclass(frozen=True)
class _Verdict(Reportable):
    """The outcome of a check: the gadget if it is valid, and otherwise the reason."""

    name: str
    gadget: Gadget | None = None
    reason: str | None = None

    def _rows(self) -> Iterator[Row]:
        """Yield a check's report: whether the gadget is valid, then its facts or the reason.

        A row's label and text are printed, and its keywords go into the JSON.
        """
        is_valid = self.gadget is not None
        text = "yes" if is_valid else f"no: {self.name}. {self.reason}"
        yield Row("Valid", text, name=self.name, valid=is_valid, reason=self.reason)
        yield Row.json_only(gadget=self.gadget)
        if self.gadget is not None:
            yield from (Row(row.label, row.text) for row in self.gadget._rows())


def _parse_targets(
    gates: list[str], tables: list[str], edges: list[str]
) -> list[str | tuple[str, ...]]:
    """Return the distinct search targets that ``--gate``, ``--table`` and ``--edges`` give."""
    from pulser_tlsg.gadgets.gadget import truth_table
    from pulser_tlsg.gadgets.targets import GATES

    for text in edges:
        if not text.strip()[:1].isdigit() or "-" not in text.split(",")[0]:
            raise InputError(f"--edges is {text!r}, but must be pairs of pins, as in 0-2,1-3.")
    names = [
        one_of("gate", _normalize_name(name), GATES) for text in gates for name in text.split(",")
    ]
    return list(dict.fromkeys([*names, *map(truth_table, tables), *edges]))


def _normalize_name(name: str) -> str:
    """Return a gate's or gadget's name in lower case, with underscores for hyphens."""
    return name.strip().lower().replace("-", "_")


def _parse_pins(text: str) -> list[int]:
    """Return the vertex numbers in the comma-separated text of ``--pins``."""
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--pins is {text!r}, but must be vertex numbers, as in 0,1,2.") from None


def _library_table(gadgets: dict[str, Gadget]) -> Table:
    """Return a table with a line for each of the library's gadgets."""
    from pulser_tlsg.gadgets.gadget import describe_pins

    lines = []
    for name, gadget in gadgets.items():
        weights = "1" if max(gadget.weights) == 1 else f"1 to {max(gadget.weights)}"
        lines.append((name, str(gadget.lattice), str(len(gadget)), weights, describe_pins(gadget)))
    return Table(("Name", "Lattice", "Atoms", "Weights", "On the pins"), lines)


def _save(gadget: Gadget, output: str) -> None:
    """Save a gadget to a file or to standard output, without importing Pulser as `save` does."""
    from pulser_tlsg.storage import write_document

    with output_path(output) as path:
        write_document(path, "gadget", gadget)


def _print_search_results(
    results: tuple[SearchResult, ...], *, find_all: bool, as_json: bool, stdout_is_taken: bool
) -> None:
    """Print what a search found for each target, which is a gate or a truth table.

    A target's JSON is the list of gadgets with ``find_all``, and else the best or null. If the
    saved gadget takes standard output, only the targets without a gadget are reported, on standard
    error.
    """
    if not (as_json or stdout_is_taken):
        parts = []
        for result in results:
            # Each gadget is both the report and the subject of the picture.
            parts += [*(_with_text_picture(each, each) for each in result.gadgets), result.summary]
        print_text("\n\n".join(parts))
        return
    found: dict[str, Any] = {}
    for result in results:
        objects = [gadget.to_json() for gadget in result.gadgets]
        found[result.target] = objects if find_all else next(iter(objects), None)
        if not objects:
            print_to_stderr(result.summary)
    if not stdout_is_taken:
        print_json(found if len(results) > 1 else found[results[0].target])


def _read_gadget_fields(source: str) -> dict[str, Any]:
    """Return the JSON fields of each gadget in a file, or of the library's gadget of that name.

    The file is a saved gadget or what ``--json`` printed: one gadget, a list of them, or a mapping
    from targets to either.
    """
    from pulser_tlsg.gadgets import library
    from pulser_tlsg.storage import read_document, read_json

    if not Path(source).is_file() and _normalize_name(source) in (known := library.by_name()):
        return {_normalize_name(source): known[_normalize_name(source)].to_json()}
    with input_path(source) as path:
        content, name = read_json(path), str(path)
        if isinstance(content, dict) and "kind" in content:  # The header of a saved file.
            kind, content = read_document(path)
            if kind != "gadget":
                raise InputError(f"{path} is a saved {kind}, but this checks gadgets.")
    gadgets_by_target = {name: content}
    # A mapping without any of a gadget's own fields is one from search targets to gadgets.
    if isinstance(content, dict) and content and not {"pins", "sites", "weights"} & set(content):
        gadgets_by_target = content
    entries: dict[str, Any] = {}
    for target, gadgets in gadgets_by_target.items():
        if isinstance(gadgets, list) and gadgets:
            entries |= {f"{target} #{number}": each for number, each in enumerate(gadgets, start=1)}
        else:
            entries[target] = gadgets
    return entries


def _check_gadget(name: str, fields: Any, targets: list[str | tuple[str, ...]]) -> _Verdict:
    """Return the verdict on whether JSON fields are a valid gadget for each gate or truth table.

    Well-formed atoms and weights that fail the definition of a gadget get a verdict with the
    reason. Malformed fields raise an `InputError`.
    """
    from pulser_tlsg.gadgets.gadget import DefinitionError, gadget_from_json
    from pulser_tlsg.gadgets.targets import describe_mismatch

    try:
        gadget = gadget_from_json({"name": name} | fields if isinstance(fields, dict) else fields)
    except DefinitionError as error:
        return _Verdict(name, reason=str(error))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    reason = next(filter(None, (describe_mismatch(gadget, target) for target in targets)), None)
    return _Verdict(name, None if reason else gadget, reason)


def _with_text_picture(report: Reportable, gadget: Gadget | None) -> str:
    """Return a report as text, followed by its gadget's picture."""
    return "\n".join([str(report), *([] if gadget is None else _draw_as_text(gadget))])


def _draw_as_text(gadget: Gadget) -> list[str]:
    """Return the lines of a picture of the weights on their sites, with pins lettered a, b, c.

    There are no lines if the gadget has no lattice or is too large.
    """
    if gadget.lattice is None or len(gadget.pins) > len(ascii_lowercase):
        return []
    # Sites are two columns apart, and each row of the triangular lattice is shifted by one.
    row_shift = 1 if gadget.lattice == "triangular" else 0
    letters = dict(zip(gadget.pins, ascii_lowercase, strict=False))
    labels = {
        (r, 2 * q + r * row_shift): f"{gadget.weights[atom]:g}{letters.get(atom, '')}"
        for atom, (q, r) in enumerate(gadget.sites)
    }
    rows, columns = (range(min(axis), max(axis) + 1) for axis in zip(*labels, strict=True))
    if max(rows.stop - rows.start, columns.stop - columns.start) > _MAX_PICTURE_ROWS_OR_COLUMNS:
        return []
    width = max(map(len, labels.values()))
    return [""] + [
        f"    {''.join(labels.get((row, column), '').ljust(width) for column in columns)}".rstrip()
        for row in reversed(rows)
    ]
