"""The commands for real machines: device, submit, fetch, cancel, export and calibrate."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pulser_tlsg.cli.common import (
    EXIT_INTERRUPTED,
    STANDARD_STREAM,
    AsJson,
    EncodingFile,
    PricePerShot,
    SequenceFile,
    check_safe_to_write,
    files_in_options,
    input_path,
    load_options,
    load_saved,
    load_sequence,
    message_with_flags,
    output_path,
    print_and_save,
    print_json,
    print_text,
    print_to_stderr,
    refuse_reading_stdin_twice,
    with_options,
)
from pulser_tlsg.errors import InputError, one_of
from pulser_tlsg.workflows.options import DECODE_OPTIONS, PULSE_OPTIONS, SEED_OPTION, pick

if TYPE_CHECKING:
    import pulser

    from pulser_tlsg.analysis.forecast import Forecast
    from pulser_tlsg.analysis.result import Result
    from pulser_tlsg.encoding import Encoding

# A preview needs this many shots to tell a success of 1% from none, however few will be paid for.
_MIN_PREVIEW_SHOTS = 500

Force = Annotated[bool, typer.Option("--force", help="Go on even if the encoding is proved wrong.")]
JobName = Annotated[
    str, typer.Argument(metavar="JOB", help="The job file of 'tlsg submit', or a batch id.")
]


def device(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Such as FRESNEL. Without it, list all.")
    ] = None,
    *,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save it, for 'tlsg encode --device'."),
    ] = None,
    specs: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A saved dictionary of specifications, not the live one."
        ),
    ] = None,
) -> None:
    """Show or save the live specification of Pasqal's QPUs."""
    check_safe_to_write(output, inputs=[specs])
    if name is None and output is not None:
        raise InputError("Name the device to save. 'tlsg device' lists them.")
    from pulser_tlsg.encoding.devices import device_or_raise, listed_devices
    from pulser_tlsg.hardware.pasqal import live_devices

    if not (devices := live_devices() if specs is None else listed_devices(_read_json(specs))):
        raise InputError(f"{specs} is not a dictionary from names to specifications.")
    if name is not None:
        chosen = device_or_raise(devices, name)
        devices = {name: chosen}
        if output is not None:
            _write_text(output, chosen.to_abstract_repr())
    if output == STANDARD_STREAM:
        return
    for each in devices.values():
        if isinstance(each, InputError):  # It stands for a specification that Pulser cannot read.
            print_text(each)
            continue
        local = "with" if each.dmm_channels else "without"
        print_text(
            f"{each.name}: {each.max_atom_num} atoms within {each.max_radial_distance} µm, "
            f"{each.max_sequence_duration} ns, {each.max_runs} shots a job, {local} local detuning"
        )


@with_options(PULSE_OPTIONS, "noise", DECODE_OPTIONS, "seed")
def submit(
    encoding: EncodingFile,
    *,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="JOB", help="A new job file. By default ENCODING.job.json."
        ),
    ] = None,
    backend: Annotated[
        str, typer.Option(metavar="NAME", help="qpu, emu-free, emu-sv or emu-mps.")
    ] = "qpu",
    shots: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many shots. A QPU has no default, an emulator 500."),
    ] = None,
    price_per_shot: PricePerShot = None,
    sequence: SequenceFile = None,
    job_params: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A JSON list of each job's runs and variables."),
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Check and forecast, but send nothing. --noise adds an emulated run."
        ),
    ] = False,
    forecast: Annotated[
        bool, typer.Option("--forecast/--no-forecast", help="Add a forecast to a QPU's dry run.")
    ] = True,
    force: Force = False,
    seed: int,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Send an encoding to Pasqal's cloud, at most once.

    Credentials are PASQAL_PROJECT_ID, and PASQAL_TOKEN or PASQAL_USERNAME and PASQAL_PASSWORD.
    In an OVHcloud notebook, the notebook's own token is used.
    """
    refuse_reading_stdin_twice(encoding, sequence, job_params, *files_in_options(options))
    if output == STANDARD_STREAM or (output is None and encoding == STANDARD_STREAM):
        raise InputError("The job file needs a name, such as -o run.job.json.")
    wants_preview = dry_run and options["noise"] is not None
    # Only a dry run decodes anything, for its forecast or for its preview, an emulated run.
    if not dry_run and any(options[o.name] != o.default for o in DECODE_OPTIONS):
        raise InputError("--repair and --best-known belong to 'tlsg fetch', or to --dry-run.")
    import pulser_tlsg as tlsg
    from pulser_tlsg.analysis import check_options
    from pulser_tlsg.hardware.clouds import BACKENDS
    from pulser_tlsg.hardware.jobs import default_path

    options = load_options(options)
    check_options(**pick(DECODE_OPTIONS, options))
    encoded = load_saved(encoding, tlsg.Encoding)
    jobs = _read_json(job_params)
    on_qpu = BACKENDS[one_of("backend", backend, BACKENDS)].is_qpu
    try:
        submission = tlsg.hardware.submit(
            encoded,
            output or default_path(encoding.removesuffix(".json")),
            backend=backend,
            shots=shots,
            price_per_shot=price_per_shot,
            sequence=_choose_sequence(encoded, sequence, pick(PULSE_OPTIONS, options)),
            job_params=jobs,
            # A QPU takes no noise model, so in its dry run --noise is for the preview alone.
            noise=None if wants_preview and on_qpu else options["noise"],
            dry_run=dry_run,
            force=force,
        )
    except KeyboardInterrupt as interrupt:
        # The interrupt's notes say whether the batch may have been sent.
        for remark in getattr(interrupt, "__notes__", ()):
            print_to_stderr(remark)
        raise typer.Exit(EXIT_INTERRUPTED) from None
    if not as_json:
        print_text(submission)
    forecasts, previews = [], []
    if dry_run and forecast and on_qpu:
        job_sequences = _build_job_sequences(submission.sequence, jobs)
        # Each job of --job-params may have its own number of shots, so --shots is not forecast.
        paid_run = {"shots": None if jobs else shots, "price_per_shot": price_per_shot}
        for report in _forecast_each(
            encoded, submission.sequence.device, job_sequences, options | {"seed": seed} | paid_run
        ):
            forecasts.append(report.to_json())
            if not as_json:
                print_text(f"\nForecast:\n{report}")
    if wants_preview:
        for job_sequence in _build_job_sequences(submission.sequence, jobs):
            previews.append(_emulate_preview(encoded, job_sequence, options, shots, seed))
            if not as_json:
                print_text(f"\nPreview, emulated on this machine:\n{previews[-1]}")
    if as_json:
        preview_reports = [result.to_json() for result in previews]
        print_json(submission.to_json() | {"forecasts": forecasts, "previews": preview_reports})


@with_options(DECODE_OPTIONS)
def fetch(
    job: JobName,
    *,
    encoding: Annotated[
        str | None, typer.Option(metavar="FILE", help="The encoding of a bare batch id.")
    ] = None,
    batch_id: Annotated[
        str | None, typer.Option(metavar="ID", help="The batch of a job file that lacks its id.")
    ] = None,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", help="Wait for the batch, for this long at most.")
    ] = 0,
    partial: Annotated[
        bool, typer.Option("--partial", help="Decode the jobs that finished, if not all did.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, on one line, for each job.")
    ] = False,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Also save the result. Several are numbered."
        ),
    ] = None,
    **options: Any,
) -> None:
    """Save a batch's counts in its job file, and decode them.

    The exit status is 1 if the batch has not finished, or has failed.
    """
    _check_job_is_named(job)
    # If the job is a bare batch id, its file is named after it.
    protected_files = (job, f"{job}.job.json", encoding)
    check_safe_to_write(output, inputs=protected_files)
    if output == STANDARD_STREAM:
        raise InputError("Results are saved in files. For standard output, use --json.")
    import pulser_tlsg as tlsg

    results = tlsg.hardware.fetch(
        job,
        encoding=None if encoding is None else load_saved(encoding, tlsg.Encoding),
        batch_id=batch_id,
        wait=wait,
        partial=partial,
        **load_options(options),
    )
    for index, result in enumerate(results):
        _print_fetched(result, index if len(results) > 1 else None, as_json=as_json)
        if output is not None and result is not None:
            numbered = Path(output).with_stem(f"{Path(output).stem}-{index}")
            target = numbered if len(results) > 1 else output
            check_safe_to_write(target, inputs=protected_files)
            tlsg.save(result, target)


def cancel(job: JobName) -> None:
    """Stop a batch on Pasqal's cloud."""
    _check_job_is_named(job)
    from pulser_tlsg import hardware

    print_text(hardware.cancel(job))


@with_options(PULSE_OPTIONS)
def export(
    encoding: EncodingFile,
    *,
    to: Annotated[
        str,
        typer.Option(metavar="NAME", help="pulser for its abstract JSON, or braket for Aquila."),
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="OUT", help="A file, or - for standard output.")
    ] = STANDARD_STREAM,
    sequence: SequenceFile = None,
    force: Force = False,
    **options: Any,
) -> None:
    """Write an encoding's anneal for Pulser or for Braket."""
    one_of("--to", to, ["pulser", "braket"])
    check_safe_to_write(output, inputs=[encoding, sequence, *files_in_options(options)])
    from pulser_tlsg.encoding import Encoding
    from pulser_tlsg.hardware.aquila import braket_json
    from pulser_tlsg.workflows.running import sequence_for, warn_if_tuned

    encoded = load_saved(encoding, Encoding)
    chosen = _choose_sequence(encoded, sequence, load_options(options))
    if to == "braket":
        _write_text(output, json.dumps(braket_json(encoded, chosen, force=force)))
    else:
        checked = sequence_for(encoded, chosen, force=force)
        warn_if_tuned(checked)  # Pulser's JSON cannot record the shots that tuning took.
        _write_text(output, checked.to_abstract_repr())


@with_options("seed")
def calibrate(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FILE...",
            help="Fetched job files, Braket results, or each Pulser sequence and then its shots.",
        ),
    ] = None,
    *,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="Where to save it, for --noise."),
    ] = None,
    sequences: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help="Only write cheap calibration sequences."),
    ] = None,
    device: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="The device of those sequences.")
    ] = None,
    effort: Annotated[float, typer.Option(metavar="FACTOR", help="More time for larger runs.")] = 1,
    seed: int,
    as_json: AsJson = False,
) -> None:
    """Fit a machine's noise to its measured runs.

    With --sequences, write the sequences to run for such a fit instead.
    """
    if sequences is not None:
        if files or output or device is None:
            raise InputError("--sequences takes --device NAME|FILE, and no runs and no --output.")
        _write_calibration_sequences(
            Path(sequences), load_options({"device": device})["device"], as_json=as_json
        )
        return
    if not files or device is not None:
        raise InputError(
            "Name the files of the runs, which know their device. For runs that are worth making, "
            "use --sequences FOLDER --device NAME|FILE."
        )
    check_safe_to_write(output, inputs=files)
    import pulser_tlsg as tlsg

    with ExitStack() as opened:
        paths = [opened.enter_context(input_path(file)) for file in files]
        calibration = tlsg.calibrate(paths, effort=effort, seed=seed)
    print_and_save(calibration, output, as_json=as_json)
    if output is None:
        print_to_stderr("The calibration was not saved. Add -o FILE to keep it.")


def _write_calibration_sequences(folder: Path, device: Any, *, as_json: bool) -> None:
    """Write a device's calibration sequences to a folder, and print how to run them."""
    from pulser_tlsg.encoding.devices import Limits
    from pulser_tlsg.hardware.aquila import braket_json
    from pulser_tlsg.hardware.calibration_runs import SHOTS, calibration_sequences
    from pulser_tlsg.storage import write_atomically
    from pulser_tlsg.workflows.saved import save

    encoding, sequences = calibration_sequences(device)
    texts = {f"{name}.sequence.json": each.to_abstract_repr() for name, each in sequences.items()}
    encoding_path = folder / "encoding.json"
    advice = (
        f"  tlsg submit {encoding_path} --sequence {folder / 'NAME.sequence.json'} --shots {SHOTS} "
        "-o NAME.job.json\nThen fetch them, and give the job files to 'tlsg calibrate'."
    )
    if Limits.of(device).on_braket:
        for name, each in sequences.items():
            texts[f"{name}.braket.json"] = json.dumps(braket_json(encoding, each))
        advice = (
            f"  NAME.braket.json is the program, for {SHOTS} shots.\n"
            "Then give each task's results.json to 'tlsg calibrate'."
        )
    paths = [encoding_path, *(folder / name for name in texts)]
    if existing := [path for path in paths if path.exists()]:
        raise InputError(f"{existing[0]} exists already, and would be lost. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    save(encoding, encoding_path)
    for name, text in texts.items():
        write_atomically(folder / name, text + "\n")
    if as_json:
        print_json({"files": list(map(str, paths)), "shots": SHOTS})
    else:
        print_text(f"Wrote {', '.join(sequences)} to {folder}. Run each:\n{advice}")


def _check_job_is_named(job: str) -> None:
    """Refuse standard input as a job file, because fetching writes to that file."""
    if job == STANDARD_STREAM:
        raise InputError("The job file is kept up to date, so it cannot be standard input.")


def _choose_sequence(
    encoding: Encoding, file: str | None, pulse: dict[str, Any]
) -> pulser.Sequence[Any] | None:
    """Return the sequence in the user's file, or else the anneal with these pulse options."""
    from pulser_tlsg.pulses import annealing_sequence

    if file is None:
        return annealing_sequence(encoding, **pulse)
    if any(pulse[o.name] != o.default for o in PULSE_OPTIONS):
        raise InputError("--sequence replaces the anneal, so leave out --duration and --schedule.")
    return load_sequence(file)


def _read_json(file: str | None) -> Any:
    """Return the content of a JSON file, or None if no file is named."""
    from pulser_tlsg.storage import read_json

    if file is None:
        return None
    with input_path(file) as path:
        return read_json(path)


def _build_job_sequences(sequence: pulser.Sequence[Any], jobs: Any) -> list[pulser.Sequence[Any]]:
    """Return the sequence built with the variables of each entry of ``--job-params``."""
    from pulser_tlsg.hardware.submitting import build_each, read_entries

    default_shots = _MIN_PREVIEW_SHOTS  # Any number would do, since it changes no sequence.
    return build_each(sequence, read_entries(jobs, default_shots))


def _forecast_each(
    encoding: Encoding, live_device: Any, sequences: Sequence[Any], options: dict[str, Any]
) -> Iterator[Forecast]:
    """Yield a forecast of the success of each sequence, on the device as the cloud states it.

    A forecast that is refused ends them with a remark, and is no error.
    """
    from pulser_tlsg.analysis.planning import forecast

    given = pick((*DECODE_OPTIONS, SEED_OPTION), options)
    given |= {name: options[name] for name in ("shots", "price_per_shot")}
    given["noise"] = options["noise"] or "device"
    try:
        for sequence in sequences:
            yield forecast(replace(encoding, device=live_device), sequence=sequence, **given)
    except InputError as error:  # The run itself has passed its checks.
        print_to_stderr(f"There is no forecast. {message_with_flags(error)}")


def _emulate_preview(
    encoding: Encoding,
    sequence: pulser.Sequence[Any],
    options: dict[str, Any],
    paid_shots: int | None,
    seed: int,
) -> Result:
    """Return the decoded shots of a job's sequence, emulated here with the noise in the options.

    It takes as many shots as the paid run would, but no fewer than give a useful estimate.
    """
    import pulser_tlsg as tlsg

    shots = max(paid_shots or 0, _MIN_PREVIEW_SHOTS)
    counts = tlsg.sample(sequence, shots=shots, noise=options["noise"], seed=seed)
    return tlsg.decode(encoding, counts, **pick(DECODE_OPTIONS, options))


def _print_fetched(result: Result | None, entry: int | None, *, as_json: bool) -> None:
    """Print one job's result. ``entry`` is its index in job_params, if the batch has several."""
    if as_json:
        print_json(None if result is None else result.to_json())
        return
    if entry is not None:
        if entry > 0:
            print_text("")
        print_text(f"job_params[{entry}]")
    print_text("No shots." if result is None else result)


def _write_text(output: str, text: str) -> None:
    """Write a line of text to the file named `output`, or to standard output if that is "-".

    For "-", the path that is written is a temporary file, which is printed when the block ends.
    """
    from pulser_tlsg.storage import write_atomically

    with output_path(output) as path:
        write_atomically(path, text + "\n")
