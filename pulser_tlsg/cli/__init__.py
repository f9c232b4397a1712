"""The ``tlsg`` command: its entry point, and the commands that run on this machine.

Its modules import Pulser, Numba and other heavy packages only inside functions, so that ``--help``
answers at once.
"""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from pulser_tlsg.cli import gadgets, hardware
from pulser_tlsg.cli.common import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    PIECES_HEADING,
    AsJson,
    EncodingFile,
    GroupedCommand,
    PricePerShot,
    SequenceFile,
    check_safe_to_write,
    files_in_options,
    input_path,
    load_options,
    load_problem_or_encoding,
    load_saved,
    load_sequence,
    load_shots_or_result,
    message_with_flags,
    print_and_save,
    print_report,
    print_text,
    print_to_stderr,
    refuse_reading_stdin_twice,
    with_options,
)
from pulser_tlsg.errors import InputError, TLSGError, TLSGWarning, option
from pulser_tlsg.migrations import __version__
from pulser_tlsg.workflows.options import (
    ACCURACY_OPTIONS,
    DECODE_OPTIONS,
    ENCODE_OPTIONS,
    PIECES_OPTIONS,
    PULSE_OPTIONS,
    READ_OPTIONS,
    SAMPLE_OPTIONS,
    pick,
)

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000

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
    return typer.Option(metavar=metavar, help=text, rich_help_panel=PIECES_HEADING)


@with_options(
    READ_OPTIONS,
    ENCODE_OPTIONS,
    PULSE_OPTIONS,
    SAMPLE_OPTIONS,
    ACCURACY_OPTIONS,
    DECODE_OPTIONS,
    "seed",
    "pieces",
    PIECES_OPTIONS,
)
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
    # With --pieces, a large problem is solved by annealing many small subproblems (the pieces).
    # Their options are taken out of the others, and kept only if they differ from the defaults.
    pieces_options = {
        o.name: value for o in PIECES_OPTIONS if (value := options.pop(o.name)) != o.default
    }
    pieces_options |= {"checkpoint": checkpoint, "max_cloud_shots": max_cloud_shots, "wait": wait}
    for name, value in (pieces_options | {"workers": workers, "scheduler": scheduler}).items():
        if value is not None and not pieces:
            raise InputError(f"{option(name)} goes only with {option('pieces', True)}.")
    check_safe_to_write(output, inputs=[file, *files_in_options(options)])
    import pulser_tlsg as tlsg
    from pulser_tlsg.long_work import open_executor
    from pulser_tlsg.workflows.saved import read_problem

    problem, values = read_problem(file, **pick(READ_OPTIONS, options)), load_options(options)
    if not pieces:
        return print_and_save(tlsg.solve(problem, **values), output, as_json=as_json)
    workers = 1 if workers is None and scheduler is None else workers
    with open_executor(scheduler=scheduler, workers=workers) as executor:
        result = tlsg.solve_in_pieces(problem, executor=executor, **pieces_options, **values)
    return print_and_save(result, output, as_json=as_json)


@with_options(READ_OPTIONS, ENCODE_OPTIONS, "seed")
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
    check_safe_to_write(output, inputs=[file, *files_in_options(options)])
    import pulser_tlsg as tlsg
    from pulser_tlsg.workflows.saved import read_problem

    encoding = tlsg.encode(
        read_problem(file, **pick(READ_OPTIONS, options)), **load_options(options)
    )
    print_and_save(encoding, output, as_json=as_json)
    if output is None:
        print_to_stderr("The encoding was not saved. Add -o FILE to keep it.")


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
    refuse_reading_stdin_twice(encoding, sequence)
    import pulser_tlsg as tlsg

    verdict = tlsg.verify(load_saved(encoding, tlsg.Encoding), sequence=load_sequence(sequence))
    print_report(verdict, as_json=as_json)
    if not verdict:
        raise typer.Exit(EXIT_FAILED)


@with_options(DECODE_OPTIONS)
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
        int,
        typer.Option(
            metavar="N",
            help="Shots spent on tuning the anneal, to report if the file does not record them.",
        ),
    ] = 0,
    as_json: AsJson = False,
    output: ResultOutput = None,
    **options: Any,
) -> None:
    """Read measured bitstrings as solutions of the encoded problem."""
    check_safe_to_write(output, inputs=[encoding, shots, *files_in_options(options)])
    import pulser_tlsg as tlsg
    from pulser_tlsg.shots.counts import read_shots

    saved = load_saved(encoding, tlsg.Encoding)
    with input_path(shots) as path:
        counts = read_shots(path, saved.register)
    result = tlsg.decode(saved, counts, tuning_shots=tuning_shots, **load_options(options))
    print_and_save(result, output, as_json=as_json)


@with_options(READ_OPTIONS, ENCODE_OPTIONS, PULSE_OPTIONS, "noise", DECODE_OPTIONS, "seed")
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
        typer.Option(
            metavar="SECONDS", help="CPU time to emulate. 0 gives only a ceiling on the success."
        ),
    ] = 150,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Predict the success and the price of a paid run, under noise."""
    check_safe_to_write(output, inputs=[file, sequence, *files_in_options(options)])
    import pulser_tlsg as tlsg

    # Without --noise, the forecast uses the device's own noise model.
    values = load_options(options | {"noise": options["noise"] or "device"})
    loaded = load_problem_or_encoding(file, options)
    # A flag that was typed is not varied by --recommend, even if it has its default value.
    typed = {name for name in options if _was_typed(context, name)}
    given = {name: value for name, value in pick(ENCODE_OPTIONS, values).items() if name in typed}
    report = tlsg.forecast(
        loaded,
        shots=shots,
        price_per_shot=price_per_shot,
        recommend=recommend,
        **pick((*PULSE_OPTIONS, *DECODE_OPTIONS), values),
        **{name: values[name] for name in ("noise", "seed")},
        sequence=load_sequence(sequence),
        shot_rate=shot_rate,
        budget=budget,
        **({} if isinstance(loaded, tlsg.Encoding) else given),
    )
    print_and_save(report, output, as_json=as_json, saved=report.encoding)
    if recommend and output is None:
        print_to_stderr("The recommended encoding was not saved. Add -o FILE to keep it.")


@with_options(
    READ_OPTIONS, ENCODE_OPTIONS, PULSE_OPTIONS, "tolerance", "budget", "best_known", "seed"
)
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
    check_safe_to_write(output, inputs=[file, sequence, *files_in_options(options)])
    import matplotlib

    import pulser_tlsg as tlsg
    from pulser_tlsg.plotting.style import picture_format, write_picture

    matplotlib.use("agg")
    if output is not None:
        picture_format(output)  # Refuse an unknown file ending before the long work.
    values, own_sequence = load_options(options), load_sequence(sequence)
    if own_sequence is not None and any(pick(PULSE_OPTIONS, values).values()):
        raise InputError("--sequence has its own --duration and --schedule. Leave them out.")
    encoding = load_problem_or_encoding(file, options)
    if not isinstance(encoding, tlsg.Encoding):
        encoding = tlsg.encode(encoding, **pick(ENCODE_OPTIONS, values), seed=values["seed"])
    anneal = own_sequence
    if anneal is None:
        anneal = tlsg.annealing_sequence(encoding, **pick(PULSE_OPTIONS, values))
    diagnosis = tlsg.diagnose(
        encoding,
        anneal,
        moments=moments,
        levels=levels,
        config=values.get("config"),
        best_known=values["best_known"],
    )
    print_report(diagnosis, as_json=as_json)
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
    check_safe_to_write(output, inputs=[file, encoding, shots])
    import matplotlib

    import pulser_tlsg as tlsg
    from pulser_tlsg.plotting.style import picture_format, write_picture

    matplotlib.use("agg")
    picture_format(output)  # Refuse an unknown file ending before drawing.
    with input_path(file) as path:
        thing = tlsg.load(path)
    figure = tlsg.draw(
        thing,
        color=color,
        shot=shot,
        shots=None if shots is None else load_shots_or_result(thing, shots),
        encoding=None if encoding is None else load_saved(encoding, tlsg.Encoding),
        duration=duration,
        labels=labels,
    )
    write_picture(figure, output, dpi=dpi)


def run(
    spec: Annotated[str, typer.Argument(metavar="EXPERIMENT.yaml", help="The experiment's spec.")],
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="By default NAME-results, beside the spec."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the points with their atoms and estimated cost.")
    ] = False,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Local processes; by default one a core for long work."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Run the I-th of N shares, counted from 1.")
    ] = None,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to wait for the cloud.")
    ] = 0,
    as_json: AsJson = False,
) -> None:
    """Run an experiment from a YAML spec, or resume it.

    The exit status is 1 if a point failed or is still waiting for the cloud.
    """
    from pulser_tlsg import experiments

    try:
        report = experiments.run(
            spec,
            output=output,
            dry_run=dry_run,
            workers=workers,
            scheduler=scheduler,
            shard=shard,
            wait=wait,
        )
    except KeyboardInterrupt:
        print_to_stderr("Stopped. What was finished is kept: run the same command to go on.")
        raise
    print_report(report, as_json=as_json)
    if report.failed or report.pending:
        raise typer.Exit(EXIT_FAILED)


def _was_typed(context: typer.Context, name: str) -> bool:
    """Return whether the flag of this name stands on the command line."""
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


app = typer.Typer(
    name="tlsg",
    no_args_is_help=True,
    add_completion=False,
    # Plain help starts at once, and reads no file name or label as markup.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if ``--version`` was given."""
    if wanted:
        print_text(f"tlsg {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Solve optimisation problems on neutral atoms, with Pulser.

    The exit status is 0 for success, 1 for a failed verification or run, and 2 for bad input.
    """


for _command in (
    *(solve, encode, verify, decode, draw, diagnose, forecast),
    *(hardware.calibrate, hardware.export, hardware.device),
    *(hardware.submit, hardware.fetch, hardware.cancel, run),
):
    app.command(cls=GroupedCommand)(_command)
app.add_typer(gadgets.app, name="gadgets")


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit with its status."""
    if arguments is None:
        # The process is the command's own. Imports make a million lasting objects, which the
        # collector would visit again and again, and once more at the exit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("default", TLSGWarning)
        warnings.showwarning = _show_warning
        try:
            app(args=arguments, prog_name="tlsg")
        except TLSGError as error:
            _fail(
                message_with_flags(error),
                EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED,
            )
        except MemoryError:
            _fail("The machine ran out of memory.", EXIT_FAILED)
        except OSError as error:
            _fail(str(error), EXIT_FAILED)
        except KeyboardInterrupt:
            sys.exit(EXIT_INTERRUPTED)
        finally:
            _flush_or_drop_output()
    sys.exit(0)


def _show_warning(message: Warning | str, *location: object, **details: object) -> None:
    """Print a warning without the source file and line that Python would add."""
    print_to_stderr(f"Warning: {message_with_flags(message)}")


def _fail(message: str, status: int) -> NoReturn:
    """Print an error message and exit with this status."""
    print_to_stderr(f"Error: {message}")
    sys.exit(status)


def _flush_or_drop_output() -> None:
    """Flush standard output, or discard it if its pipe is closed, so that Python exits quietly."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
