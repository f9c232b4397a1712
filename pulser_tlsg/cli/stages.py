"""The commands that run locally: solve, encode, verify, decode, forecast, diagnose and draw."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from pulser_tlsg.cli.common import (
    EXIT_FAILED,
    PIECES_GROUP,
    AsJson,
    EncodingFile,
    PricePerShot,
    SequenceFile,
    check_files,
    input_files,
    input_path,
    load_options,
    load_saved,
    load_sequence,
    print_and_save,
    print_remark,
    print_report,
    with_options,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.workflows.options import (
    ACCURACY,
    DECODE,
    ENCODE,
    OPTIONS,
    PIECES,
    PULSE,
    READ,
    SAMPLE,
    pick,
)

if TYPE_CHECKING:
    from pulser_tlsg.encoding import Encoding
    from pulser_tlsg.problems import Problem

ProblemFile = Annotated[
    str, typer.Argument(metavar="FILE", help="The problem's file, or - for standard input.")
]
ProblemOrEncoding = Annotated[
    str, typer.Argument(metavar="FILE", help="A problem or an encoding, or - for standard input.")
]
ResultOutput = Annotated[
    str | None, typer.Option("--output", "-o", metavar="FILE", help="Also save the result.")
]


def _pieces_flag(metavar: str, text: str) -> Any:
    """Return a Typer option that stands in the help's group for solving in pieces."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel=PIECES_GROUP)


@with_options(READ, ENCODE, PULSE, SAMPLE, ACCURACY, DECODE, "seed", "pieces", PIECES)
def solve(
    file: ProblemFile,
    *,
    pieces: bool = False,
    checkpoint: Annotated[
        str | None,
        _pieces_flag("FOLDER", "For pieces: save each run here, to resume from."),
    ] = None,
    workers: Annotated[
        int | None, _pieces_flag("N", "For pieces: emulate in this many processes.")
    ] = None,
    scheduler: Annotated[
        str | None, _pieces_flag("ADDRESS", "For pieces: emulate on a Dask cluster.")
    ] = None,
    max_cloud_shots: Annotated[
        int | None,
        _pieces_flag("N", "For pieces with --backend qpu or emu-*: the most shots."),
    ] = None,
    wait: Annotated[
        float | None,
        _pieces_flag("SECONDS", "For pieces: how long to wait for each batch."),
    ] = None,
    as_json: AsJson = False,
    output: ResultOutput = None,
    **options: Any,
) -> None:
    """Encode a problem, emulate the anneal and decode the shots."""
    loop_options = {o.name: value for o in PIECES if (value := options.pop(o.name)) != o.default}
    loop_options |= {"checkpoint": checkpoint, "max_cloud_shots": max_cloud_shots, "wait": wait}
    for name, value in (loop_options | {"workers": workers, "scheduler": scheduler}).items():
        if value is not None and not pieces:
            raise InputError(f"{option(name)} goes only with {option('pieces', True)}.")
    check_files(output, file, *input_files(options))
    import pulser_tlsg as tlsg
    from pulser_tlsg.long_work import open_executor
    from pulser_tlsg.workflows.saved import read_problem

    problem, values = read_problem(file, **pick(READ, options)), load_options(options)
    if not pieces:
        return print_and_save(tlsg.solve(problem, **values), as_json, output)
    workers = 1 if workers is None and scheduler is None else workers
    with open_executor(scheduler=scheduler, workers=workers) as executor:
        result = tlsg.solve_in_pieces(problem, executor=executor, **loop_options, **values)
    return print_and_save(result, as_json, output)


@with_options(READ, ENCODE, "seed")
def encode(
    file: ProblemFile,
    *,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="ENCODING", help="Where to save the encoding."),
    ] = None,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Place a problem on a device's atoms, and save the encoding."""
    check_files(output, file, *input_files(options))
    import pulser_tlsg as tlsg
    from pulser_tlsg.workflows.saved import read_problem

    encoding = tlsg.encode(read_problem(file, **pick(READ, options)), **load_options(options))
    print_and_save(encoding, as_json, output)
    if output is None:
        print_remark("The encoding was not saved. Add -o FILE to keep it.")


def verify(
    encoding: EncodingFile,
    *,
    sequence: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Check the end of this serialized Pulser sequence."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Prove that the atoms' ground state is an optimum.

    The exit status is 1 if it is not, or if the exact solvers cannot tell.
    """
    check_files(None, encoding, sequence)
    import pulser_tlsg as tlsg

    verdict = tlsg.verify(load_saved(encoding, tlsg.Encoding), sequence=load_sequence(sequence))
    print_report(verdict, as_json)
    if not verdict:
        raise typer.Exit(EXIT_FAILED)


@with_options(DECODE)
def decode(
    encoding: EncodingFile,
    shots: Annotated[
        str,
        typer.Argument(
            metavar="SHOTS",
            help="Saved shots, a Pulser or Braket result, or a JSON object of counts.",
        ),
    ],
    *,
    tuning_shots: Annotated[
        int, typer.Option(metavar="N", help="What tuning cost, if the shots do not say so.")
    ] = 0,
    as_json: AsJson = False,
    output: ResultOutput = None,
    **options: Any,
) -> None:
    """Read measured bitstrings as solutions of the encoded problem."""
    check_files(output, encoding, shots, *input_files(options))
    import pulser_tlsg as tlsg
    from pulser_tlsg.shots.counts import read_shots

    saved = load_saved(encoding, tlsg.Encoding)
    with input_path(shots) as path:
        counts = read_shots(path, saved.register)
    result = tlsg.decode(saved, counts, tuning_shots=tuning_shots, **load_options(options))
    print_and_save(result, as_json, output)


@with_options(READ, ENCODE, PULSE, "noise", DECODE, "seed")
def forecast(
    context: typer.Context,
    file: ProblemOrEncoding,
    *,
    shots: Annotated[
        int | None, typer.Option(metavar="N", help="Say what this many paid shots would bring.")
    ] = None,
    price_per_shot: PricePerShot = None,
    recommend: Annotated[
        bool,
        typer.Option(
            "--recommend", help="Choose the placement, weighting and copies by emulation."
        ),
    ] = False,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="ENCODING", help="Also save the encoding."),
    ] = None,
    sequence: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A serialized Pulser sequence, in place of the anneals."),
    ] = None,
    shot_rate: Annotated[
        float | None, typer.Option(metavar="PER_SECOND", help="The machine's shots a second.")
    ] = None,
    budget: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="CPU time to emulate. 0 gives the ceiling only."),
    ] = 150,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Predict the success and the price of a paid run, under noise."""
    check_files(output, file, sequence, *input_files(options))
    import pulser_tlsg as tlsg

    values = load_options(options | {"noise": options["noise"] or "device"})
    loaded = _load_problem_or_encoding(file, options)
    # A flag that was typed is not varied by --recommend, even if it has its default value.
    typed = {name for name in options if _was_typed(context, name)}
    given = {name: value for name, value in pick(ENCODE, values).items() if name in typed}
    report = tlsg.forecast(
        loaded,
        shots=shots,
        price_per_shot=price_per_shot,
        recommend=recommend,
        **pick((*PULSE, *DECODE), values),
        **{name: values[name] for name in ("noise", "seed")},
        sequence=load_sequence(sequence),
        shot_rate=shot_rate,
        budget=budget,
        **({} if isinstance(loaded, tlsg.Encoding) else given),
    )
    print_and_save(report, as_json, output, saved=report.encoding)
    if recommend and output is None:
        print_remark("The recommended encoding was not saved. Add -o FILE to keep it.")


@with_options(READ, ENCODE, PULSE, "tolerance", "budget", "best_known", "seed")
def diagnose(
    file: ProblemOrEncoding,
    *,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="PICTURE", help="A .png, .svg or .pdf file."),
    ] = None,
    sequence: SequenceFile = None,
    moments: Annotated[int, typer.Option(metavar="N", help="How many times to sample.")] = 41,
    levels: Annotated[
        int | None, typer.Option(metavar="N", help="How many energy levels to find, or 0.")
    ] = None,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Show where an anneal fails, by its energy levels without noise."""
    check_files(output, file, sequence, *input_files(options))
    import matplotlib

    import pulser_tlsg as tlsg
    from pulser_tlsg.plotting.style import picture_format, write_picture

    matplotlib.use("agg")
    if output is not None:
        picture_format(output)
    values, own_sequence = load_options(options), load_sequence(sequence)
    if own_sequence is not None and any(pick(PULSE, values).values()):
        raise InputError("--sequence has its own --duration and --schedule. Leave them out.")
    encoding = _load_problem_or_encoding(file, options)
    if not isinstance(encoding, tlsg.Encoding):
        encoding = tlsg.encode(encoding, **pick(ENCODE, values), seed=values["seed"])
    diagnosis = tlsg.diagnose(
        encoding,
        tlsg.annealing_sequence(encoding, **pick(PULSE, values))
        if own_sequence is None
        else own_sequence,
        moments=moments,
        levels=levels,
        config=values.get("config"),
        best_known=values["best_known"],
    )
    print_report(diagnosis, as_json)
    if output is not None:
        write_picture(tlsg.draw(diagnosis), output)


@with_options("duration")
def draw(
    file: Annotated[
        str, typer.Argument(metavar="SAVED_FILE", help="Any saved file, or - for standard input.")
    ],
    *,
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="PICTURE", help="A .png, .svg or .pdf file."),
    ],
    color: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Colour the atoms by weight, chain or detuning."),
    ] = None,
    shot: Annotated[
        str | None, typer.Option(metavar="BITS", help="Draw this bitstring on the atoms.")
    ] = None,
    shots: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Draw the faults of these shots, or of a saved result."),
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The encoding that shots or a schedule belong to."),
    ] = None,
    duration: int | None = None,
    labels: Annotated[
        bool | None,
        typer.Option(
            "--labels/--no-labels",
            help="Write on the atoms and vertices. By default, where it can be read.",
            show_default=False,
        ),
    ] = None,
    dpi: Annotated[int, typer.Option(metavar="N", min=10, max=1200, help="Dots per inch.")] = 200,
) -> None:
    """Make a picture of a saved file."""
    check_files(output, file, encoding, shots)
    import matplotlib

    import pulser_tlsg as tlsg
    from pulser_tlsg.plotting.style import picture_format, write_picture

    matplotlib.use("agg")
    picture_format(output)
    with input_path(file) as path:
        thing = tlsg.load(path)
    figure = tlsg.draw(
        thing,
        color=color,
        shot=shot,
        shots=None if shots is None else _read_shots_or_result(thing, shots),
        encoding=None if encoding is None else load_saved(encoding, tlsg.Encoding),
        duration=duration,
        labels=labels,
    )
    write_picture(figure, output, dpi=dpi)


def _was_typed(context: typer.Context, name: str) -> bool:
    """Return whether the flag of this name stands on the command line."""
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


def _load_problem_or_encoding(file: str, options: dict[str, Any]) -> Problem | Encoding:
    """Return the encoding that a file holds, or else read its problem with the flags' options."""
    from pulser_tlsg import Encoding
    from pulser_tlsg.storage import read_document
    from pulser_tlsg.workflows.saved import is_saved, load_as, read_problem

    with input_path(file) as path:
        if not (is_saved(path) and read_document(path)[0] == "encoding"):
            return read_problem(path, **pick(READ, options))
        for name, value in pick((*READ, *ENCODE), options).items():
            if value != OPTIONS[name].default:
                raise InputError(
                    f"{path} is encoded already, so {option(name)} does not apply. Leave it "
                    "out, or give the problem's own file."
                )
        return load_as(path, Encoding)


def _read_shots_or_result(encoding: object, name: str) -> object:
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
