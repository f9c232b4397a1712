"""A spec's points made ready to run: their options, the hashes that name their files, and checks.

A hash covers what the user asked for. It covers the problem itself and not its file's name, so a
finished point is found again wherever it stands in a sweep, and a changed point is never mistaken
for it.

If a hash changed, its batch would be paid for twice. So a hash never depends on anything that a
release may change, such as Pulser's serialization, a named device's limits or the compiler's
output. Values that equal the output folder's defaults are left out, and a folder keeps the defaults
with which it began, so options can be added and defaults can change.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import pulser

from pulser_tlsg import emulation
from pulser_tlsg.encoding import encode
from pulser_tlsg.errors import InputError
from pulser_tlsg.experiments.document import YamlDocument
from pulser_tlsg.experiments.inputs import (
    INPUT_HASH_PREFIX,
    InputReader,
    blame_setting,
    json_hash,
    schedule_corners,
)
from pulser_tlsg.experiments.spec import (
    SETTING_KEYS,
    SINGLE_VALUE_SETTINGS,
    PointSettings,
    message_for_spec,
    setting_key,
)
from pulser_tlsg.experiments.sweeps import SweepPoint
from pulser_tlsg.hardware.clouds import BACKENDS as CLOUD_BACKENDS
from pulser_tlsg.pieces.solving import check_pieces
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.saved import saved_reduction
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.workflows.options import (
    ACCURACY_OPTIONS,
    DECODE_OPTIONS,
    ENCODE_OPTIONS,
    PIECES_OPTIONS,
    PULSE_OPTIONS,
    SAMPLE_OPTIONS,
    SEED_OPTION,
    Stage,
    pick,
)
from pulser_tlsg.workflows.running import DEFAULTS, checked_options
from pulser_tlsg.workflows.tuning import check_backend, check_runs
from pulser_tlsg.workflows.variations import VariableSearchSpace, build_sequence

Defaults: TypeAlias = dict[str, Any]
"""The default of each plain setting by its dotted name, and the default schedule's corners."""

JOBS_FOLDER = "jobs"
_EMBEDDING_PREFIX, _ENCODING_PREFIX, _COUNTS_PREFIX, _POINT_PREFIX = "m", "e", "c", "p"
DRIVE_OPTIONS = ("spacing", "amplitude", "detuning", "weighting", "compensate")
"""The options of `encode` that apply after embedding, so their sweeps share one embedding."""

# In a hash, each of these values is the same as leaving its option out.
IMPLIED_SEARCH_OPTIONS = {"method": "compact", "lattice": "triangular", "uniform": False}
_SEARCH_OPTION_NAMES = (*IMPLIED_SEARCH_OPTIONS, "effort")
# Whether each named device lacks local detuning. It is fixed here, since Pulser's may change.
_NAMED_DEVICE_LACKS_LOCAL_DETUNING = {
    "weighted-analog": False,
    "analog": True,
    "aquila": False,
    "virtual": False,
}
# These options have a place of their own in the hashes.
_OPTIONS_HASHED_SEPARATELY = {
    "device",
    "layout",
    "embedding",
    "schedule",
    "noise",
    "repair",
    "best_known",
}


class PointHashes(NamedTuple):
    """Hashes of settings, which name the files of a point's encoding, counts and results."""

    encoding: str
    shot_settings: str
    point: str


@dataclass(frozen=True)
class PlannedPoint:
    """All that a worker needs for one sweep point, with its options as `solve` takes them."""

    hashes: PointHashes
    settings: PointSettings
    problem: Problem
    options: Mapping[str, Any]
    input_hashes: Mapping[str, str]
    """The hashes of the problem and of each option that may name a file."""
    embedding_search_options: Mapping[str, Any] | None
    """The options that the search for an embedding depends on, or None if the atoms are given."""
    user_sequence: pulser.Sequence[Any] | None = None
    """The user's own sequence, with its variables still open."""

    @property
    def encoding_file(self) -> str:
        """The name of the file with this sweep point's encoding, within the output folder."""
        return f"encodings/{self.hashes.encoding}.json"

    @property
    def counts_or_job_file(self) -> str:
        """The name of the file with this sweep point's shots, or with its cloud job."""
        folder = JOBS_FOLDER if self.settings.in_cloud else "counts"
        return f"{folder}/{self.hashes.shot_settings}.json"

    @property
    def schedule_file(self) -> str:
        """The name of the file with this sweep point's tuned schedule or variables.

        It is named like the file of counts, by a hash of all the settings that decide the shots.
        """
        return f"schedules/{self.hashes.shot_settings}.json"

    @property
    def pieces_result_file(self) -> str:
        """The name of the file with the result of `solve_in_pieces` for this sweep point."""
        return f"hybrids/{self.hashes.point}.json"

    @property
    def sampling_seed(self) -> int:
        """A seed from the hash of the settings, so that a sweep's points are independent.

        It is the 12 hexadecimal digits after the hash's letter: 48 bits, which a spreadsheet keeps
        exactly.
        """
        return int(self.hashes.shot_settings[1:13], 16)

    @property
    def encode_options(self) -> dict[str, Any]:
        """The options for `encode`, with the seed of the embedding."""
        return pick((*ENCODE_OPTIONS, SEED_OPTION), self.options)

    @property
    def sampling_options(self) -> dict[str, Any]:
        """The options for `sample` or `submit`, with the backend's config but without the seed."""
        return pick(SAMPLE_OPTIONS, self.options) | {"config": self.options["config"]}

    @property
    def runner_options(self) -> dict[str, Any]:
        """The backend, noise and config: the options for sampling, without the number of shots."""
        return {name: value for name, value in self.sampling_options.items() if name != "shots"}

    @property
    def tuning_options(self) -> dict[str, Any]:
        """The options for `sample` during tuning, which never runs on the cloud."""
        assert self.settings.tuning
        local = {"backend": "auto", "config": None} if self.settings.in_cloud else {}
        return self.sampling_options | local | {"shots": self.settings.tuning.shots}

    @property
    def variables(self) -> dict[str, Any]:
        """The values that the spec gives to the variables of the user's own sequence."""
        return self.settings.value_at("sequence.variables") or {}

    def build_user_sequence(self) -> pulser.Sequence[Any]:
        """Return the user's own sequence, with the spec's values or those where tuning starts."""
        assert self.user_sequence is not None
        if not self.settings.tuning:
            return build_sequence(self.user_sequence, self.variables)
        space = VariableSearchSpace(self.user_sequence, self.variables, self.settings.tuning.bounds)
        return space.sequence_at(np.zeros(len(space)))  # Zero offsets from the starting values.

    @property
    def pieces_options(self) -> dict[str, Any]:
        """The options for `solve_in_pieces`: those of `solve`, and the pieces' number and size."""
        return {**self.options, **{o.name: self.settings.value_at(o.name) for o in PIECES_OPTIONS}}


def current_defaults() -> Defaults:
    """Return this version's default settings and schedule, which a new output folder keeps."""
    plain = {key: field.default for key, field in SINGLE_VALUE_SETTINGS.items()}
    return plain | {"schedule": schedule_corners(Schedule())}


def plan(
    document: YamlDocument, points: list[SweepPoint], spec_folder: Path, defaults: Defaults
) -> list[PlannedPoint]:
    """Return each sweep point with its files loaded, ready to run.

    Each also gets hashes of its inputs and settings, which name the files that store its results.
    ``defaults`` are the default settings that the output folder keeps. An option for solving by
    small subproblems (pieces) is refused if no point is solved so.
    """
    if not any(point.settings.pieces for point in points):
        for point, option in product(points, PIECES_OPTIONS):
            if option.name in point.settings.model_fields_set:
                raise document.error_at(
                    point.yaml_path_of(option.name),
                    f"{option.name} goes only with 'pieces: true'. For repeats, sweep seeds.shots.",
                )
    reader = InputReader(document, spec_folder, defaults["schedule"])
    return [_plan_point(document, point, reader, defaults) for point in points]


def _plan_point(
    document: YamlDocument, point: SweepPoint, reader: InputReader, defaults: Defaults
) -> PlannedPoint:
    """Return a sweep point with its problem, its options for `solve`, and its results' hashes.

    If its atoms are not given, it also gets the options that the search for an embedding depends
    on. Options of accuracy, such as a tolerance, are replaced by the backend's ``config``.
    """
    settings = point.settings
    problem, options, input_hashes = reader.read(point)
    sequence = None
    if settings.sequence:
        sequence, input_hashes["sequence"] = reader.read_sequence(point)
    encode_options = _non_default_options(settings, defaults, input_hashes, ENCODE_OPTIONS)
    search_options = None
    if _needs_embedding_search(problem, options):
        # The search's own options are taken out of the others, and hashed in a canonical form.
        names = [name for name in _SEARCH_OPTION_NAMES if name in encode_options]
        given = {name: encode_options.pop(name) for name in names}
        search_options = _canonical_search_options(given, settings, options["device"], problem)
    encoding_hash = _encoding_hash(input_hashes, search_options, encode_options)
    hashes = _point_hashes(settings, defaults, input_hashes, encoding_hash)
    if search_options is not None:
        # The search also depends on encode's other options, except those of the drive. They are
        # added only now, because the encoding's hash has covered them separately.
        search_options |= without_drive_options(encode_options)

    # A duration with a unit, such as "2 us", is read as a float, but Pulser takes whole ns.
    if options["duration"] and float(options["duration"]).is_integer():
        options["duration"] = int(options["duration"])
    accuracy = {name: options.pop(name) for name in pick(ACCURACY_OPTIONS, options)}
    # An error is located at the first accuracy option that is given.
    with blame_setting(document, point, next(filter(accuracy.get, accuracy), "backend")):
        options["config"] = _emulation_config(settings, accuracy)
    options["seed"] = settings.seeds.embedding
    return PlannedPoint(hashes, settings, problem, options, input_hashes, search_options, sequence)


def _emulation_config(settings: PointSettings, accuracy: Mapping[str, Any]) -> Any:
    """Return the backend's configuration for the accuracy options, or None if none is set."""
    if not any(accuracy.values()):
        return None
    if settings.in_cloud:
        return CLOUD_BACKENDS[settings.backend].make_config(**accuracy)
    return emulation.make_config(settings.backend, **accuracy)


def _needs_embedding_search(problem: Problem, options: Mapping[str, Any]) -> bool:
    """Return whether `encode` must search for a layout of the atoms, because none is given."""
    gadget = getattr(problem, "gadget", None)
    # A lone gadget on a lattice brings its atoms along, unless an option asks for a new layout.
    keeps_own_sites = gadget and gadget.lattice and not (options["method"] or options["kernelize"])
    return options["embedding"] is None and not keeps_own_sites


def without_drive_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return `encode`'s options without those, such as the spacing, that apply after embedding."""
    return {name: value for name, value in options.items() if name not in DRIVE_OPTIONS}


def _encoding_hash(
    input_hashes: Mapping[str, str],
    search_options: Mapping[str, Any] | None,
    other_options: Mapping[str, Any],
) -> str:
    """Return the hash of an encoding's problem, device, trap layout, atoms and other options.

    The atoms are known by the options of the search for them, or else by the given embedding.
    """
    atoms = input_hashes["embedding"] if search_options is None else search_options
    problem, device, traps = (input_hashes[name] for name in ("problem", "device", "layout"))
    return json_hash(problem, device, traps, atoms, other_options, prefix=_ENCODING_PREFIX)


def _point_hashes(
    settings: PointSettings, defaults: Defaults, input_hashes: Mapping[str, str], encoding_hash: str
) -> PointHashes:
    """Return the hashes that name the files of a sweep point's encoding, counts and results.

    Each covers the one before it, and those options of its own stage that differ from the output
    folder's defaults. What is hashed must never change for an existing spec.
    """
    non_default = partial(_non_default_options, settings, defaults, input_hashes)
    sampling = non_default(PULSE_OPTIONS, SAMPLE_OPTIONS, ACCURACY_OPTIONS) | _tuning_and_sequence(
        settings, input_hashes
    )
    if settings.pieces:
        # Repaired solutions decide the next subproblems (pieces), so shots depend on the repair.
        sampling |= non_default(PIECES_OPTIONS) | {"pieces": True, "repair": settings.repair}
    schedule, noise, seed = input_hashes["schedule"], input_hashes["noise"], settings.seeds.shots
    counts_hash = json_hash(encoding_hash, schedule, noise, sampling, seed, prefix=_COUNTS_PREFIX)
    if settings.tuning:
        # Tuning may choose the layout, so points with other shots cannot share this encoding.
        encoding_hash = json_hash(counts_hash, prefix=_ENCODING_PREFIX)

    analyses: dict[str, Any] = {"least_gap": True} if settings.least_gap else {}
    if settings.simulated_annealing:
        analyses |= {"simulated_annealing": settings.simulated_annealing.model_dump()}
    # Empty parts are left out, so that a spec without such options keeps its hash.
    decoding = [
        settings.repair,
        settings.best_known,
        *filter(None, [non_default(DECODE_OPTIONS), analyses]),
    ]
    point_hash = json_hash(counts_hash, *decoding, prefix=_POINT_PREFIX)
    return PointHashes(encoding=encoding_hash, shot_settings=counts_hash, point=point_hash)


def _non_default_options(
    settings: PointSettings, defaults: Defaults, input_hashes: Mapping[str, str], *stages: Stage
) -> dict[str, Any]:
    """Return a sweep point's non-default options of these stages, for hashing.

    A file is replaced by its hash. Options that are hashed separately are left out.
    """
    found = {}
    for option in (option for stage in stages for option in stage):
        if (value := settings.value_at(key := setting_key(option.name))) != defaults.get(key):
            found[option.name] = input_hashes[option.name] if option.takes_file else value
    return {name: value for name, value in found.items() if name not in _OPTIONS_HASHED_SEPARATELY}


def _canonical_search_options(
    given: dict[str, Any], settings: PointSettings, device: Any, problem: Problem
) -> dict[str, Any]:
    """Return the options of the search for an embedding, alike for all specs that mean the same.

    A device without local detuning implies ``uniform``, one detuning for all atoms, if the problem
    has an unweighted form. Values that only restate a default are dropped, as is the seed 0.
    """
    # A fixed table answers for named devices, so that no change in Pulser's can alter a hash.
    lacks_local_detuning = _NAMED_DEVICE_LACKS_LOCAL_DETUNING.get(
        settings.device.lower(), not device.dmm_channels
    )
    if lacks_local_detuning:
        given = {"uniform": problem.unweighted() is not None} | given
    search = {k: value for k, value in given.items() if value != IMPLIED_SEARCH_OPTIONS.get(k)}
    return search | ({"seed": settings.seeds.embedding} if settings.seeds.embedding else {})


def _tuning_and_sequence(
    settings: PointSettings, input_hashes: Mapping[str, str]
) -> dict[str, Any]:
    """Return a sweep point's tuning options and user's sequence, if any, for hashing."""
    found: dict[str, Any] = {}
    if settings.tuning:
        empty_fields = None if settings.tuning.bounds else {"bounds"}
        found["tuning"] = settings.tuning.model_dump(exclude=empty_fields)
    if settings.sequence:
        found["sequence"] = input_hashes["sequence"]
        # As floats, so that 2000 and 2e3 get the same hash.
        found["variables"] = {
            name: np.array(value, dtype=float, ndmin=1).tolist()
            for name, value in settings.sequence.variables.items()
        }
    return found


def embedding_hash(point: PlannedPoint) -> str | None:
    """Return the hash that names a sweep point's embedding file, or None if its atoms are given.

    It covers the graph that is embedded, the search's options, and the device with its traps. It
    does not depend on the weights, the drive or the schedule, so points that differ only in those
    share one search.
    """
    if point.embedding_search_options is None:
        return None
    search = dict(point.embedding_search_options)
    # Without local detuning (uniform), the problem's unweighted form is embedded if it has one.
    problem = (search.get("uniform") and point.problem.unweighted()) or point.problem
    problem = problem.kernelized() if search.pop("kernelize", False) else problem
    graph = saved_reduction(problem)
    graph_content = graph["vertices"], graph["edges"], graph["positions"]
    graph_hash = json_hash(*graph_content, prefix=INPUT_HASH_PREFIX)
    device_and_traps = point.input_hashes["device"] + point.input_hashes["layout"]
    # The number of copies of the layout is hashed apart, so that saved files keep their names.
    copies = search.pop("copies", 1)
    return json_hash(graph_hash, search, device_and_traps, copies, prefix=_EMBEDDING_PREFIX)


def may_couple_by_distance(planned: PlannedPoint) -> bool:
    """Return whether a sweep point may carry quadratic terms by the distances between atoms.

    The positions then depend on the coefficients, and not on the graph alone.
    """
    options = planned.options
    if options["embedding"] is not None:
        return bool(options["embedding"].has_couplings)
    is_on_lattice = options["placement"] == "lattice" or options["method"] not in (None, "compact")
    # A point that is solved by small subproblems (pieces) has no layout of the whole problem.
    if is_on_lattice or planned.settings.pieces:
        return False
    return planned.problem._with_couplings() is not None


def can_share_embedding(planned: PlannedPoint) -> bool:
    """Return whether a sweep point can use the one embedding that is searched for its graph.

    It cannot if distances carry its couplings. Otherwise it can if local detuning carries its
    weights. With no local detuning, it needs an unweighted form: an equivalent equal-weight graph.
    """
    options = planned.options
    if may_couple_by_distance(planned):
        return False
    if options["device"].dmm_channels and not options["uniform"]:
        return True
    # Unequal weights would be carried by extra atoms, placed for this point alone. And the shared
    # layout may rely on compensating the 1/r⁶ tails, so the point must not turn compensation off.
    return planned.problem.unweighted() is not None and bool(options["compensate"])


def group_by_shots(planned_points: Iterable[PlannedPoint]) -> list[list[PlannedPoint]]:
    """Return the distinct sweep points, in groups that share shots and differ in decoding."""
    groups: dict[str, dict[str, PlannedPoint]] = {}
    for planned in planned_points:
        groups.setdefault(planned.hashes.shot_settings, {}).setdefault(
            planned.hashes.point, planned
        )
    return [list(group.values()) for group in groups.values()]


def check_point(document: YamlDocument, point: SweepPoint, planned: PlannedPoint) -> None:
    """Refuse any mistake in a sweep point that shows before embedding, and name its line.

    Its options are checked as `solve` would check them, with a local backend for the cloud's.
    """
    options, settings = dict(planned.options), planned.settings
    if (given := options["embedding"]) is not None:
        # The options are checked on an empty graph, which the given embedding would not match.
        # So only its lattice is kept, with the crossing method, which works on every lattice.
        options |= {"embedding": None, "lattice": given.lattice.name, "method": "crossing"}
    if settings.in_cloud:
        if CLOUD_BACKENDS[settings.backend].is_qpu and options["noise"] is not None:
            message = "A QPU has its own noise. Leave noise out."
            raise document.error_at(point.yaml_path_of("noise"), message)
        options |= {"backend": "auto", "config": None}
        if options["noise"] != "device":  # Whether the device states its noise can be checked here.
            options["noise"] = None
    if (error := _find_error(options)) is not None:
        key = setting_key(_option_to_blame(error, options, point.settings))
        raise document.error_at(point.yaml_path_of(key), message_for_spec(error)) from error
    if settings.pieces:
        _check_pieces(document, point, planned)
    elif settings.tuning:
        _check_tuning(document, point, planned)
    if planned.user_sequence is not None:
        _check_sequence(document, point, planned)


def _option_to_blame(error: InputError, options: dict[str, Any], settings: PointSettings) -> str:
    """Return the name of the option of `solve` that most likely caused an error.

    That is the option that the error itself is ``at``. Otherwise it is the last one with a value
    whose default would change or remove the error, with the device tried after all others.
    If there is none, the fault lies with no single option, and "backend" is a last resort.
    """
    if setting_key(error.at or "") in SETTING_KEYS:
        return str(error.at)
    given = [name for name in reversed(options) if settings.value_at(setting_key(name)) is not None]
    for name in sorted(given, key=lambda name: name == "device"):
        if str(_find_error(options | {name: DEFAULTS[name]})) != str(error):
            return name
    return "backend"


def _check_pieces(document: YamlDocument, point: SweepPoint, planned: PlannedPoint) -> None:
    """Refuse the settings that do not work for a sweep point that is solved by subproblems."""
    for key in ("sequence", "tuning", "simulated_annealing", "least_gap"):
        if planned.settings.value_at(key):
            raise document.error_at(
                point.yaml_path_of(key),
                f"{key} is for one anneal of the whole problem, and does not go with "
                "'pieces: true', which has controls of its own. Leave one out.",
            )
    try:
        check_pieces(planned.problem, planned.pieces_options)
    except InputError as error:
        raise document.error_at(
            point.yaml_path_of(setting_key(error.at or "pieces")), message_for_spec(error)
        ) from error


def _check_tuning(document: YamlDocument, point: SweepPoint, planned: PlannedPoint) -> None:
    """Refuse a sweep point's tuning settings if `tune_schedule` would, or if they do nothing."""
    tuning, options = planned.settings.tuning, planned.tuning_options
    assert tuning
    with blame_setting(document, point, "tuning.runs"):
        check_runs(tuning.runs, tuning.layouts)
    with blame_setting(document, point, "tuning"):
        check_backend(options["backend"])
        emulation.check_request(**options)
    if tuning.bounds and planned.user_sequence is None:
        raise document.error_at(
            point.yaml_path_of("tuning.bounds"),
            "bounds are for the variables of a sequence. Give one.",
        )
    if tuning.layouts > 1 and planned.embedding_search_options is None:
        raise document.error_at(
            point.yaml_path_of("tuning.layouts"),
            "The atoms are given, so there are no other layouts to choose among. Leave this out.",
        )


def _check_sequence(document: YamlDocument, point: SweepPoint, planned: PlannedPoint) -> None:
    """Refuse what does not go with the user's own sequence, and values that do not build it."""
    assert planned.user_sequence is not None
    settings = planned.settings
    for key in ("duration", "schedule", "tuning.quench", "tuning.layouts"):
        value = settings.value_at(key)
        is_single_layout = key == "tuning.layouts" and value == 1
        if value and not is_single_layout:
            raise document.error_at(
                point.yaml_path_of(key),
                f"{key} does not go with a sequence, which has its own atoms and drive. To vary "
                "the drive, declare a variable in it, and sweep sequence.variables.NAME.",
            )
    if (own := planned.user_sequence.device.name) != (named := planned.options["device"].name):
        raise document.error_at(
            point.yaml_path_of("sequence"),
            f"The sequence is for {own}, but the spec's device is {named}. Give the sequence's.",
        )
    with blame_setting(document, point, "tuning.bounds" if settings.tuning else "sequence"):
        planned.build_user_sequence()


def _find_error(options: Mapping[str, Any]) -> InputError | None:
    """Return the error that `solve` would raise for these options, or None if they are valid."""
    try:
        # Without vertices, encode checks its options and has nothing to search for.
        encode(nx.Graph(), **pick((*ENCODE_OPTIONS, SEED_OPTION), options))
        checked_options(options)
    except InputError as error:
        return error
    return None
