"""The inputs of a spec's points, and the digests by which keys refer to them.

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
from typing import Any

import networkx as nx
import numpy as np
import pulser
from pydantic import BaseModel

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding.devices import NAMED_DEVICES
from pulser_tlsg.encoding.encoding import check_suits
from pulser_tlsg.errors import InputError, one_of, warn, whole_number
from pulser_tlsg.experiments.document import Document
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
from pulser_tlsg.experiments.sweeps import Point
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
    ACCURACY,
    DECODE,
    ENCODE,
    PULSE,
    READ,
    SAMPLE,
)
from pulser_tlsg.workflows.saved import is_saved, load_option, load_pulser, located, read_problem

MAX_ALL_PROBLEMS = 5_000_000
MAX_VERTICES = 1000
MAX_DRAWS = 15_000_000


_GRAPH_PROBLEMS = {
    kind.name: kind for kind in (IndependentSet, VertexCover, Clique, MaxCut, DominatingSet)
}


class _CountedRandom(random.Random):
    """A random number generator that counts its draws, to stop a generator that retries forever."""

    draws = 0

    def shuffle(self, x: Any) -> None:
        """Shuffle a list in place, and count one random draw for each of its items."""
        self._count(len(x))
        super().shuffle(x)

    def choice(self, seq: Any) -> Any:
        """Return a random item, and count the draw."""
        self._count(1)
        return super().choice(seq)

    def _count(self, draws: int) -> None:
        """Add to the number of random draws, and stop the graph's generator past the limit."""
        self.draws += draws
        if self.draws > MAX_DRAWS:
            raise InputError(
                f"The generator found no graph in {MAX_DRAWS:,} random draws, the limit. It "
                "retries until no edge repeats, so ask for fewer edges, or give a file."
            )


class InputReader:
    """A reader of the points' inputs, which makes each distinct input only once.

    Paths are relative to ``home``, and ``default_schedule`` holds the output folder's corners.
    """

    def __init__(self, document: Document, home: Path, default_schedule: Mapping[str, Any]) -> None:
        """Start with an empty cache, for the spec in ``document`` and files in ``home``.

        ``default_schedule`` fills in the lists that a spec's schedule omits. ``_total_size`` counts
        the vertices and edges of all problems read, which are limited together.
        """
        self._document = document
        self._home = home
        self._default_schedule = default_schedule
        self._cache: dict[str, tuple[Any, str]] = {}
        self._total_size = 0

    def read(self, point: Point) -> tuple[Problem, dict[str, Any], dict[str, str]]:
        """Return the problem for one run of a sweep, its options with files loaded, and hashes.

        There is a hash of the content of the problem, and of each option that may name a file.
        """
        settings = point.settings
        digests = {}
        seed = settings.seeds.instance if settings.problem.is_random else None
        make = partial(self._read_problem, settings)
        problem, digests["problem"] = self._cached(point, "problem", seed, make)

        declared = (*ENCODE, *PULSE, *SAMPLE, *ACCURACY, *DECODE)
        options = {option.name: settings.value(setting_key(option.name)) for option in declared}
        files = [option.name for option in declared if option.file]
        # The device is read first, because a layout may be named from its calibrated ones.
        for name in sorted(files, key=lambda name: name != "device"):
            # What else the loaded value depends on, and so must be part of its cache key.
            context = {
                "embedding": (digests["problem"], options["kernelize"]),
                "layout": digests.get("device"),
            }.get(name)
            make = partial(self._read_option, name, options, problem)
            options[name], digests[name] = self._cached(point, setting_key(name), context, make)
        return problem, options, digests

    def read_sequence(self, point: Point) -> tuple[pulser.Sequence[Any], str]:
        """Return the sequence that one run of a sweep names, with variables unset, and its hash."""

        def load() -> tuple[pulser.Sequence[Any], object]:
            """Return the Pulser sequence in the file that the spec names, and its JSON to hash."""
            path = located(self._home, point.settings.value("sequence.file"))
            return load_pulser(path, pulser.Sequence), _file_content(path)

        return self._cached(point, "sequence.file", None, load)

    def _cached(
        self, point: Point, key: str, context: object, make: Callable[[], tuple[Any, object]]
    ) -> tuple[Any, str]:
        """Return the loaded value of the setting ``key`` in one run of a sweep, and its hash.

        ``make`` returns the value and the content to hash, and is called only for a new setting.
        ``context`` is whatever else the value depends on. The hash starts with "i" for input. An
        error names the setting's line in the spec.
        """
        identity = repr((key, point.settings.value(key), context))
        if identity not in self._cache:
            with blame_setting(self._document, point, key):
                value, content = make()
                self._cache[identity] = value, digest("i", content)
        return self._cache[identity]

    def _read_problem(self, settings: PointSettings) -> tuple[Problem, object]:
        """Return the problem for one run of a sweep, and its content for hashing.

        It is refused if all the problems read so far are too large together.
        """
        spec = settings.problem
        problem = _make_problem(spec, settings.seeds.instance, self._home)
        if problem._is_reducible:
            self._total_size += len(problem.reduction) + problem.reduction.number_of_edges()
        if self._total_size > MAX_ALL_PROBLEMS:
            raise InputError(
                f"The spec's problems together pass {MAX_ALL_PROBLEMS:,} vertices and edges. "
                "Split it."
            )
        saved = spec.file is not None and is_saved(located(self._home, spec.file))
        return problem, problem_content(problem, saved=saved)

    def _read_option(
        self, name: str, options: Mapping[str, Any], problem: Problem
    ) -> tuple[Any, object]:
        """Return the value of an option that may name a file, and its JSON content for hashing.

        The spec may give a file, a known name such as a device's, or the value's own fields. The
        content leaves out whatever a release may change, so a named device is only its name.
        """
        given = options[name]
        if name == "gadgets":
            found = [g for text in given or () for g in load_option(name, text, home=self._home)]
            return found or None, [(gadget.name, gadget.to_json()) for gadget in found]
        file_name: Any = given if isinstance(given, str) else getattr(given, "file", None)
        value = file_name and load_option(
            name, file_name, home=self._home, device=options["device"]
        )
        if name == "schedule":
            if given is None and self._default_schedule == schedule_corners(Schedule()):
                return None, None  # Each encoding has its own default.
            value = value or _make_schedule(given, self._default_schedule)
            return value, schedule_corners(value) if file_name else given
        if name == "embedding" and given:
            problem = problem.kernelized() if options["kernelize"] else problem
            value = value if file_name else _make_embedding(given, problem.reduction)
            if not (value.uniform or value.has_couplings):
                check_suits(value, problem)
            return value, {k: v for k, v in to_fields(value).items() if v is not None}
        if name == "noise" and given and not file_name:
            return _make_noise(given), given
        if value is None or isinstance(value, str):
            return value, value
        if isinstance(value, pulser.register.RegisterLayout):
            return value, value.coords.tolist()
        if name == "device" and file_name.lower() in NAMED_DEVICES:
            return value, file_name.lower()
        return value, _file_content(located(self._home, file_name))


@contextmanager
def blame_setting(document: Document, point: Point, key: str) -> Iterator[None]:
    """Give any `InputError` in the block the spec's line that sets ``key`` for a sweep's run."""
    try:
        yield
    except InputError as error:
        raise document.error(point.origin(key), message_for_spec(error)) from error


def digest(letter: str, *parts: object) -> str:
    """Return a letter and 16 hexadecimal digits of the hash of some JSON content.

    The letter says what is hashed, such as "e" for an encoding, and keeps the result text in a
    spreadsheet.
    """
    text = json.dumps(parts, sort_keys=True, default=_model_as_json)
    return letter + hashlib.sha256(text.encode()).hexdigest()[:16]


def _model_as_json(model: BaseModel) -> object:
    """Return a model's fields without their defaults, so that a new field changes no digest."""
    return model.model_dump(mode="json", exclude_defaults=True)


def schedule_corners(schedule: Schedule) -> dict[str, list[float]]:
    """Return a schedule's times and its drive's values at them, without its record of tuning."""
    return {n: list(getattr(schedule, n)) for n in ScheduleSpec.model_fields if n != "file"}


def _file_content(path: Path) -> object:
    """Return the content of a JSON file, without the version of Pulser that wrote it."""
    if not isinstance(content := read_json(path), dict):
        return content
    return {key: value for key, value in content.items() if key != "pulser_version"}


def _make_problem(spec: ProblemSpec, seed: int, home: Path) -> Problem:
    """Return the problem that a spec describes, with ``seed`` for whatever is random in it."""
    if spec.file is not None:
        options = {o.name: spec.value(setting_key(o.name).removeprefix("problem.")) for o in READ}
        files = {o.name: located(home, options[o.name]) for o in READ if o.file and options[o.name]}
        return read_problem(located(home, spec.file), **options | files)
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
    """Return the graph whose edges and vertices a spec lists."""
    graph, weights = nx.Graph(), spec.vertices or {}
    spellings: dict[object, int | str] = {}

    def first_spelling(name: int | str) -> int | str:
        """Return a name as it was first written, since an accent can be stored in two ways."""
        composed = unicodedata.normalize("NFC", name) if isinstance(name, str) else name
        return spellings.setdefault(composed, name)

    if len(set(map(first_spelling, weights))) < len(weights):
        raise InputError("A vertex is listed twice, with its accents stored in two ways. Keep one.")
    graph.add_nodes_from((v, {} if w is None else {"weight": w}) for v, w in weights.items())
    for first, second, weight in spec.edges or ():
        u, v = first_spelling(first), first_spelling(second)
        for end in (u, v):
            if weights and end not in weights:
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


def generate_graph(name: str, arguments: Mapping[str, float], seed: int) -> nx.Graph:
    """Return the graph that a networkx generator makes from these arguments and this seed."""
    generator = GENERATORS[name]
    if set(arguments) != set(generator.arguments):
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
    # Up to 2**53, a float holds every whole number.
    if not -(2**53) <= least <= most <= 2**53:
        raise InputError(f"random_weights is [{least}, {most}], but must be [least, most].")
    items = list(graph.edges.values() if edges else graph.nodes.values())
    weights = np.random.default_rng(seed).integers(least, most, len(items), endpoint=True)
    for attributes, weight in zip(items, weights.tolist(), strict=True):
        attributes["weight"] = weight


def _check_argument(key: str, value: float) -> float:
    """Return an argument of a networkx generator if it is a valid probability, radius or count."""
    if key not in ("p", "radius"):
        return whole_number(key, value, least=1 if key.startswith("n") else 0)
    if value < 0 or (key == "p" and value > 1):
        raise InputError(
            f"{key} is {value}, but must be {'0 to 1' if key == 'p' else '0 or more'}."
        )
    return value


def _make_embedding(spec: EmbeddingSpec, graph: nx.Graph) -> Embedding:
    """Return the embedding of a graph whose sites or positions a spec lists."""
    # A spec cannot write a tuple, and a file may hold "7" where the spec has 7.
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
