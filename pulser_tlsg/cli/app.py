"""The entry point of ``tlsg``: its list of commands, ``tlsg run``, and the exit statuses."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer
from typer import Argument, Exit, Option

from pulser_tlsg import __version__
from pulser_tlsg.cli import gadgets, hardware, stages
from pulser_tlsg.cli.common import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    AsJson,
    GroupedCommand,
    message_with_flags,
    print_remark,
    print_report,
    print_text,
)
from pulser_tlsg.errors import InputError, TLSGError, TLSGWarning

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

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
        raise Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Solve optimisation problems on neutral atoms, with Pulser.

    The exit status is 0 for success, 1 for a failed verification or run, and 2 for bad input.
    """


def run(
    spec: Annotated[str, Argument(metavar="EXPERIMENT.yaml", help="The experiment's spec.")],
    output: Annotated[
        str | None,
        Option(
            "--output", "-o", metavar="FOLDER", help="By default NAME-results, beside the spec."
        ),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="List the points with their atoms and estimated cost.")
    ] = False,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes; by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Run the I-th of N shares, counted from 1.")
    ] = None,
    wait: Annotated[float, Option(metavar="SECONDS", help="How long to wait for the cloud.")] = 0,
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
        print_remark("Stopped. What was finished is kept: run the same command to go on.")
        raise
    print_report(report, as_json)
    if report.failed or report.pending:
        raise Exit(EXIT_FAILED)


for _command in (
    *(stages.solve, stages.encode, stages.verify, stages.decode, stages.draw),
    *(stages.diagnose, stages.forecast, hardware.calibrate, hardware.export, hardware.device),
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
    print_remark(f"Warning: {message_with_flags(message)}")


def _fail(message: str, status: int) -> NoReturn:
    """Print an error message and exit with this status."""
    print_remark(f"Error: {message}")
    sys.exit(status)


def _flush_or_drop_output() -> None:
    """Flush standard output, or discard it if its pipe is closed, so that Python exits quietly."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
