"""The inputs of a spec's points, and the hashes of their content.

A problem, an embedding, a schedule or a noise model may be named as a file or written out in the
spec. A graph may also come from one of networkx's generators.
"""

from __future__ import annotations

import hashlib
import json
import random
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pulser
from pydantic import BaseModel

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding.devices import NAMED_DEVICES
from pulser_tlsg.encoding.encoding import check_suits
from pulser_tlsg.errors import InputError, one_of, warn, whole_number
from pulser_tlsg.experiments.document import YamlDocument
from pulser_tlsg.experiments.spec import (
    GENERATORS,
    EmbeddingSpec,
    NoiseSpec,
    PointSettings,
    ProblemSpec,
    ScheduleSpec,
    message_for_spec,
    setting_key,
)
from pulser_tlsg.experiments.sweeps import SweepPoint
from pulser_tlsg.problems import (
    Clique,
    Coloring,
    DominatingSet,
    IndependentSet,
    MaxCut,
    Problem,
    VertexCover,
)
from pulser_tlsg.problems.saved import problem_content
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.storage import read_json, to_fields
from pulser_tlsg.workflows.options import (
    ACCURACY_OPTIONS,
    DECODE_OPTIONS,
    ENCODE_OPTIONS,
    PULSE_OPTIONS,
    READ_OPTIONS,
    SAMPLE_OPTIONS,
)
from pulser_tlsg.workflows.saved import (
    absolute_path,
    is_saved,
    load_option,
    load_pulser,
    read_problem,
)

MAX_TOTAL_PROBLEM_SIZE = 5_000_000
MAX_VERTICES = 1000
MAX_DRAWS = 15_000_000
INPUT_HASH_PREFIX = "i"


_GRAPH_PROBLEMS = {
    kind.name: kind for kind in (IndependentSet, VertexCover, Clique, MaxCut, DominatingSet)
}


class _CountedRandom(random.Random):
    """A random number generator that counts its draws, to stop a generator that retries forever."""

    draws = 0

    def shuffle(self, x: Any) -> None:
        """Shuffle a list in place, and count one random draw for each of its items."""
        self._count_draws(len(x))
        super().shuffle(x)

    def choice(self, seq: Any) -> Any:
        """Return a random item, and count the draw."""
        self._count_draws(1)
        return super().choice(seq)

    def _count_draws(self, draws: int) -> None:
        """Add to the number of random draws, and stop the graph's generator past the limit."""
        self.draws += draws
        if self.draws > MAX_DRAWS:
            raise InputError(
                f"The generator found no graph in {MAX_DRAWS:,} random draws, the limit. It "
                "retries until no edge repeats, so ask for fewer edges, or give a file."
            )


class _Input(NamedTuple):
    """A loaded input, and the JSON content that stands for it in hashes."""

    value: Any
    content_to_hash: object


class InputReader:
    """A reader of the sweep points' inputs, which makes each distinct input only once."""

    def __init__(
        self, document: YamlDocument, spec_folder: Path, default_schedule: Mapping[str, Any]
    ) -> None:
        """Prepare to load the problems and files that an experiment's spec names, each only once.

        Paths are relative to ``spec_folder``. ``default_schedule`` has the times, amplitudes and
        detunings of the anneal, for a spec that omits any of them. The size of the problems is
        counted as they are read, since their total has a limit.
        """
        self._document = document
        self._spec_folder = spec_folder
        self._default_schedule = default_schedule
        self._value_and_hash_cache: dict[str, tuple[Any, str]] = {}
        self._vertices_and_edges_read = 0

    def read(self, point: SweepPoint) -> tuple[Problem, dict[str, Any], dict[str, str]]:
        """Return a sweep point's problem, its options with files loaded, and their hashes.

        There is a hash of the content of the problem, and of each option that may name a file.
        """
        settings = point.settings
        hashes = {}
        seed = settings.seeds.instance if settings.problem.is_random else None
        load = partial(self._read_problem, settings)
        problem, hashes["problem"] = self._load_once(point, "problem", load, depends_on=seed)

        declared = (
            *ENCODE_OPTIONS,
            *PULSE_OPTIONS,
            *SAMPLE_OPTIONS,
            *ACCURACY_OPTIONS,
            *DECODE_OPTIONS,
        )
        options = {option.name: settings.value_at(setting_key(option.name)) for option in declared}
        files = [option.name for option in declared if option.takes_file]
        # The device is read first, because a layout may be named from its calibrated ones.
        for name in sorted(files, key=lambda name: name != "device"):
            # Loaded values are cached, so name any other input that changes this one.
            depends_on = {
                "embedding": (hashes["problem"], options["kernelize"]),
                "layout": hashes.get("device"),
            }.get(name)
            load = partial(self._read_option, name, options, problem)
            options[name], hashes[name] = self._load_once(
                point, setting_key(name), load, depends_on=depends_on
            )
        return problem, options, hashes

    def read_sequence(self, point: SweepPoint) -> tuple[pulser.Sequence[Any], str]:
        """Return the sequence that a sweep point names, with its variables unset, and its hash."""
        load = partial(_read_sequence, self._spec_folder, point.settings.value_at("sequence.file"))
        return self._load_once(point, "sequence.file", load)

    def _load_once(
        self, point: SweepPoint, key: str, load: Callable[[], _Input], *, depends_on: object = None
    ) -> tuple[Any, str]:
        """Return the loaded value of a sweep point's setting, and its hash, from a cache.

        ``depends_on`` is whatever else decides the value. An error names the setting's line.
        """
        identity = repr((key, point.settings.value_at(key), depends_on))
        if identity not in self._value_and_hash_cache:
            with blame_setting(self._document, point, key):
                value, content = load()
                self._value_and_hash_cache[identity] = (
                    value,
                    json_hash(content, prefix=INPUT_HASH_PREFIX),
                )
        return self._value_and_hash_cache[identity]

    def _read_problem(self, settings: PointSettings) -> _Input:
        """Return a sweep point's problem, unless all those read so far are too large together."""
        spec = settings.problem
        problem = _make_problem(spec, settings.seeds.instance, self._spec_folder)
        if problem._is_reducible:  # Its size is that of the weighted graph that it reduces to.
            graph = problem.reduction
            self._vertices_and_edges_read += len(graph) + graph.number_of_edges()
        if self._vertices_and_edges_read > MAX_TOTAL_PROBLEM_SIZE:
            raise InputError(
                f"The spec's problems together pass {MAX_TOTAL_PROBLEM_SIZE:,} vertices and edges. "
                "Split it."
            )
        saved = spec.file is not None and is_saved(absolute_path(self._spec_folder, spec.file))
        return _Input(problem, content_to_hash=problem_content(problem, saved=saved))

    def _read_option(self, name: str, options: Mapping[str, Any], problem: Problem) -> _Input:
        """Return the value of an option that may name a file, and its JSON content for hashing.

        The spec may give a file, a known name such as a device's, or the value's own fields. The
        content leaves out whatever a release may change, so a named device is only its name.
        """
        given = options[name]
        load = partial(load_option, name, spec_folder=self._spec_folder, device=options["device"])
        if name == "gadgets":
            gadgets = [gadget for text in given or () for gadget in load(text)]
            return _Input(gadgets or None, [(each.name, each.to_json()) for each in gadgets])
        file_name: Any = given if isinstance(given, str) else getattr(given, "file", None)
        loaded = file_name and load(file_name)
        if name == "schedule":
            return _schedule_input(given, loaded, self._default_schedule)
        if name == "embedding" and given:
            problem = problem.kernelized() if options["kernelize"] else problem
            embedding = loaded if file_name else _make_embedding(given, problem.reduction)
            return _embedding_input(embedding, problem)
        if name == "noise" and given and not file_name:
            return _Input(_make_noise(given), content_to_hash=given)
        if loaded is None or isinstance(loaded, str):  # Text is a name of noise, such as "device".
            return _Input(loaded, content_to_hash=loaded)
        if isinstance(loaded, pulser.register.RegisterLayout):
            return _Input(loaded, content_to_hash=loaded.coords.tolist())
        if name == "device" and file_name.lower() in NAMED_DEVICES:
            return _Input(loaded, content_to_hash=file_name.lower())
        path = absolute_path(self._spec_folder, file_name)
        return _Input(loaded, content_to_hash=_file_content(path))


def _read_sequence(spec_folder: Path, file_name: str) -> _Input:
    """Return the Pulser sequence in a file that a spec names, with the file's JSON to hash."""
    path = absolute_path(spec_folder, file_name)
    return _Input(load_pulser(path, pulser.Sequence), content_to_hash=_file_content(path))


def _schedule_input(
    spec: ScheduleSpec | None, from_file: Schedule | None, folder_default: Mapping[str, Any]
) -> _Input:
    """Return the schedule from a file, or else from a spec's lists, with the content to hash.

    ``folder_default`` is the default schedule that was saved when the output folder was made. It
    supplies the lists that the spec omits. If no schedule is given and this version of the package
    has the same default, the schedule is None, which lets each encoding choose its own.
    """
    if from_file is not None:
        return _Input(from_file, content_to_hash=schedule_corners(from_file))
    if spec is None and folder_default == schedule_corners(Schedule()):
        return _Input(None, content_to_hash=None)
    return _Input(_make_schedule(spec, folder_default), content_to_hash=spec)


def _embedding_input(embedding: Embedding, problem: Problem) -> _Input:
    """Return the user's embedding with its fields to hash, and refuse one of another graph.

    An embedding for one shared detuning (uniform) or with couplings may lay out another reduction
    of the problem. `encode` chooses that reduction, so the check of those is left to it.
    """
    if not (embedding.uniform or embedding.has_couplings):
        check_suits(embedding, problem)
    fields = {name: value for name, value in to_fields(embedding).items() if value is not None}
    return _Input(embedding, content_to_hash=fields)


@contextmanager
def blame_setting(document: YamlDocument, point: SweepPoint, key: str) -> Iterator[None]:
    """Give any `InputError` in the block the spec's line that sets ``key`` for this point."""
    try:
        yield
    except InputError as error:
        raise document.error_at(point.yaml_path_of(key), message_for_spec(error)) from error


def json_hash(*parts: object, prefix: str) -> str:
    """Return 16 hexadecimal digits of the hash of some JSON content, after a letter as prefix.

    The letter says what is hashed, such as "e" for an encoding, and keeps the result text in a
    spreadsheet.
    """
    text = json.dumps(parts, sort_keys=True, default=_model_as_json)
    return prefix + hashlib.sha256(text.encode()).hexdigest()[:16]


def _model_as_json(model: BaseModel) -> object:
    """Return a model's fields without their defaults, so that a new field changes no hash."""
    return model.model_dump(mode="json", exclude_defaults=True)


def schedule_corners(schedule: Schedule) -> dict[str, list[float]]:
    """Return a schedule's times and its drive's values at them, as lists by their names."""
    names = ("times", "amplitude", "detuning", "local_detuning")
    return {name: list(getattr(schedule, name)) for name in names}


def _file_content(path: Path) -> object:
    """Return the content of a JSON file, without the version of Pulser that wrote it."""
    if not isinstance(content := read_json(path), dict):
        return content
    return {key: value for key, value in content.items() if key != "pulser_version"}


def _make_problem(spec: ProblemSpec, seed: int, spec_folder: Path) -> Problem:
    """Return the problem that a spec describes, with ``seed`` for whatever is random in it."""
    if spec.file is not None:
        options = {}
        for option in READ_OPTIONS:
            # An option's key in the spec may differ from its name, as "type" does from "problem".
            value = spec.value_at(setting_key(option.name).removeprefix("problem."))
            is_file = option.takes_file and value
            options[option.name] = absolute_path(spec_folder, value) if is_file else value
        return read_problem(absolute_path(spec_folder, spec.file), **options)
    name = one_of("Without a file, type", spec.type or "mwis", [*_GRAPH_PROBLEMS, "coloring"])
    if (name == "coloring") != (spec.colors is not None):
        raise InputError("colors and 'type: coloring' need each other.")
    graph = (
        generate_graph(spec.generator, spec.arguments, seed)
        if spec.generator
        else _graph_from_edges(spec)
    )
    if spec.random_weights:
        _add_random_weights(graph, *spec.random_weights, seed, edges=name == "maxcut")
    return Coloring(graph, colors=spec.colors) if spec.colors else _GRAPH_PROBLEMS[name](graph)


def _graph_from_edges(spec: ProblemSpec) -> nx.Graph:
    """Return the graph whose edges and vertices a spec lists.

    Names that differ only in how Unicode stores their accents are one vertex. It refuses repeats
    that are ambiguous, ends missing from the list of vertices, and weights that would be ignored.
    """
    graph, weights = nx.Graph(), spec.vertices or {}
    first_spelling = partial(_first_spelling, seen={})
    if len(set(map(first_spelling, weights))) < len(weights):
        raise InputError("A vertex is listed twice, with its accents stored in two ways. Keep one.")
    graph.add_nodes_from((v, {} if w is None else {"weight": w}) for v, w in weights.items())
    for first, second, weight in spec.edges or ():
        u, v = first_spelling(first), first_spelling(second)
        for end in (u, v):
            if weights and end not in weights:
                # This raises an error that suggests the nearest listed vertex.
                one_of("An end of an edge", str(end), map(str, weights))
        if graph.has_edge(u, v) and (spec.type == "maxcut" or weight is not None):
            raise InputError(f"The edge [{u}, {v}] is listed twice. Give it once, with its weight.")
        if weight is not None and spec.type != "maxcut":
            raise InputError(
                f"The edge [{u}, {v}] has a weight, which only 'type: maxcut' uses. "
                "The weights of vertices go under vertices."
            )
        graph.add_edge(u, v, **({} if weight is None else {"weight": weight}))
    given = [*weights.values(), *(weight for _, _, weight in spec.edges or ())]
    if spec.random_weights and any(weight is not None for weight in given):
        raise InputError("The graph has weights of its own. Leave out those or random_weights.")
    return graph


def _first_spelling(name: int | str, seen: dict[object, int | str]) -> int | str:
    """Return a name as it was first ``seen``, since an accent can be stored in two ways."""
    composed = unicodedata.normalize("NFC", name) if isinstance(name, str) else name
    return seen.setdefault(composed, name)


def generate_graph(name: str, arguments: Mapping[str, float], seed: int) -> nx.Graph:
    """Return the graph that a networkx generator makes from these arguments and this seed."""
    generator = GENERATORS[name]
    if set(arguments) != set(generator.arguments):
        # A misspelt argument gets an error that suggests the nearest valid name.
        for key in arguments if generator.arguments else ():
            one_of(f"An argument of {name}", key, generator.arguments)
        raise InputError(
            f"{name} takes these arguments: {', '.join(generator.arguments) or 'none'}."
        )
    values = [_check_argument(key, arguments[key]) for key in generator.arguments]
    if (vertex_count := generator.vertex_count(*values)) > MAX_VERTICES:
        raise InputError(
            f"{name} would have {vertex_count:,} vertices, but the limit is {MAX_VERTICES:,}. "
            "Give a larger graph as a file."
        )
    seeding: dict[str, Any] = {"seed": _CountedRandom(seed)} if generator.is_random else {}
    try:
        graph = getattr(nx, name)(*values, **seeding)
    except nx.NetworkXException as error:
        raise InputError(f"networkx refuses {name}: {str(error).rstrip('.')}.") from error
    # Attributes other than positions, such as the graph's name, would make the hash under which
    # results are saved depend on networkx's version.
    graph.graph.clear()
    for attributes in graph.nodes.values():
        for key in attributes.keys() - {"pos"}:
            del attributes[key]
    return graph


def _add_random_weights(graph: nx.Graph, least: int, most: int, seed: int, *, edges: bool) -> None:
    """Give each vertex, or each edge, a whole weight from ``least`` to ``most``."""
    if least > most:
        raise InputError(f"random_weights is [{least}, {most}], but must be [least, most].")
    # Up to 2**53, a float holds every whole number.
    if max(-least, most) > 2**53:
        raise InputError(f"random_weights is [{least}, {most}], but both must be within ±2**53.")
    items = list(graph.edges.values() if edges else graph.nodes.values())
    weights = np.random.default_rng(seed).integers(least, most, len(items), endpoint=True)
    for attributes, weight in zip(items, weights.tolist(), strict=True):
        attributes["weight"] = weight


def _check_argument(key: str, value: float) -> float:
    """Return an argument of a networkx generator if it is a valid probability, radius or count."""
    if key not in ("p", "radius"):
        counts_vertices = key.startswith("n")  # Such as n, n1 and n2.
        return whole_number(key, value, least=1 if counts_vertices else 0)
    if value < 0 or (key == "p" and value > 1):
        raise InputError(
            f"{key} is {value}, but must be {'0 to 1' if key == 'p' else '0 or more'}."
        )
    return value


def _make_embedding(spec: EmbeddingSpec, graph: nx.Graph) -> Embedding:
    """Return the embedding of a graph whose sites or positions a spec lists."""
    # Vertices are matched by their text, since a spec cannot write a tuple as a name, and a
    # problem's file may hold "7" where the spec has 7.
    by_name = {str(vertex): vertex for vertex in graph}
    if spec.positions:
        points = {by_name.get(str(name), name): xy for name, xy in spec.positions.items()}
        if unknown := [name for name in points if name not in graph]:
            warn(f"{unknown[0]!r} has a position, but is no vertex to be placed. It gets no atom.")
        return Embedding.from_positions(graph, points)
    pins = {by_name.get(str(name), name): atom for name, atom in spec.pins.items()}
    return Embedding.from_sites(
        graph, sites=spec.sites, weights=spec.weights or None, pins=pins, lattice=spec.lattice
    )


def _make_schedule(spec: ScheduleSpec | None, default: Mapping[str, Any]) -> Schedule:
    """Return the schedule whose times, amplitudes and detunings a spec lists.

    The lists that it omits are taken from ``default``, unless it gives times of its own.
    """
    given = spec.model_dump(exclude_none=True) if spec else {}
    return Schedule(**given if "times" in given else {**default, **given})


def _make_noise(spec: NoiseSpec) -> pulser.NoiseModel:
    """Return the Pulser noise model with a spec's parameters."""
    try:
        return pulser.NoiseModel(**spec.model_dump(exclude_none=True))
    except (ValueError, TypeError) as error:
        raise InputError(f"Pulser refuses the noise model: {error}") from error
