"""The expansion of a spec's settings, cases and sweeps into points, and its error messages."""

from __future__ import annotations

import difflib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple, Self

from pydantic import Field, ValidationError, model_validator

from pulser_tlsg.errors import InputError
from pulser_tlsg.experiments.document import Count, Document, KeyPath, Number
from pulser_tlsg.experiments.spec import (
    SETTING_KEYS,
    SETTING_UNITS,
    EncodingSpec,
    Plot,
    PointSettings,
    Section,
    SectionType,
    Seeds,
    Study,
    expand_file_name,
    is_setting,
    nested_section,
)

MAX_POINTS = 10_000
MAX_ALL_VALUES = 5_000_000
IN_STEP = "in_step"
_STUDY_KEYS = [field.alias or name for name, field in Study.model_fields.items()]
_MAX_MISTAKES_SHOWN = 5

# A change to one of these sections keeps its other keys. Any other section is replaced whole.
_MERGED_SECTIONS: dict[str, type[Section]] = {"encoding": EncodingSpec, "seeds": Seeds}

# The keys to suggest for the names that the Python functions or networkx use.
_SYNONYMS = {"problem": ["type"], "path": ["file"], "nodes": ["vertices"], "seed": ["seeds"]}

_EXPECTED = {
    "model_type": "a mapping of keys to values",
    "dict_type": "a mapping of keys to values",
    "list_type": "a list, as in [1, 2]",
    "tuple_type": "a list, as in [1, 2]",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "int_type": "a whole number",
    "float_parsing": "a number",
    "float_type": "a number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "a name",
    "string_pattern_mismatch": "a name of letters, digits, - and _",
}


class Range(Section):
    """Evenly spaced values, both ends included. They may carry units."""

    start: Number = Field(alias="from")
    to: Number
    step: Number | None = None
    """The difference between values, by default 1. A quantity with units needs this or count."""
    count: Count | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse a range whose steps do not end on its last value, or are too many."""
        if self.step is not None and self.count is not None:
            raise ValueError("Give step or count, not both.")
        if self.step == 0 or self.count == 1:
            raise ValueError("A range needs a step other than 0, or a count of at least 2.")
        steps = self._step_count()
        if steps < 0 or abs(steps - round(steps)) > 1e-9:
            raise ValueError(
                f"Steps of {self.step or 1:g} do not lead from {self.start:g} to {self.to:g}."
            )
        if steps >= MAX_POINTS:
            raise ValueError(f"This has more than {MAX_POINTS:,} values, the limit for points.")
        return self

    def values(self) -> list[int | float]:
        """Return the values, computed in decimal so that 0.3 equals the 0.3 of a written list."""
        start, to, steps = (
            Decimal(str(self.start)),
            Decimal(str(self.to)),
            round(self._step_count()),
        )
        exact = (start + (to - start) * k / max(steps, 1) for k in range(steps + 1))
        return [int(value) if value == int(value) else float(value) for value in exact]

    def _step_count(self) -> Decimal:
        """Return the range's number of steps, maybe not whole. The default step is 1."""
        span = Decimal(str(self.to)) - Decimal(str(self.start))
        return Decimal(self.count - 1) if self.count else span / Decimal(str(self.step or 1))


class Change(NamedTuple):
    """A value that the spec gives to the setting ``key``, and the place where it does so."""

    key: str
    value: Any
    place: KeyPath


Axis = dict[str, list[Change]]
"""One dimension of a sweep: the settings that change together, each with its values."""


class _Case(NamedTuple):
    """A case's own settings and sweep, and the part of the common sweep that applies to it."""

    changes: list[Change]
    own_axes: list[Axis]
    common_axes: list[Axis]


@dataclass(frozen=True)
class Point:
    """One combination of settings, with each axis's swept keys and the changes that made it."""

    case: str | None
    axes: tuple[tuple[str, ...], ...]
    settings: PointSettings
    changes: tuple[Change, ...]

    @property
    def swept(self) -> list[str]:
        """The dotted names of the settings that vary in the sweep that this run belongs to."""
        return [key for axis in self.axes for key in axis]

    def with_defaults(self, defaults: Mapping[str, Any]) -> Point:
        """Return this run of a sweep with defaults, by keys such as "seeds.shots", where unset."""
        settings = self.settings
        for key, value in defaults.items():
            parent, _, name = key.rpartition(".")
            part = settings.value(parent) if parent else settings
            if name not in part.model_fields_set:
                part = part.model_copy(update={name: value})
                settings = settings.model_copy(update={parent: part}) if parent else part
        return replace(self, settings=settings)

    def origin(self, key: str) -> KeyPath:
        """Return the path of YAML keys at which the spec sets ``key``, to locate a mistake in it.

        ``changes`` are the assignments that made this run's settings. If one of them sweeps a part
        of the setting, that part is the more likely cause, and its path is returned.
        """
        parts = [c for c in self.changes if c.key in self.swept and c.key.startswith(f"{key}.")]
        return parts[-1].place if parts else _find_origin(self.changes, tuple(key.split(".")))


def expand(document: Document) -> tuple[Study, list[Point]]:
    """Return a spec's options for the whole experiment, and the settings of each run (point).

    A case is a named variant with its own settings and sweep, and an axis is one dimension of a
    sweep. The points come case by case, with the last swept setting varying fastest.
    """
    if not isinstance(document.data, dict):
        raise document.error((), "A spec is a mapping, with a line like 'problem: graph.csv'.")
    fields = {k: v for k, v in document.data.items() if k in _STUDY_KEYS and v is not None}
    base = _read_changes(document, document.data, (), _STUDY_KEYS)
    study = _validate(Study, fields, document)
    common = _read_axes(document, study.sweep, ("sweep",))

    cases: dict[str | None, _Case] = {}
    for name, body in study.cases.items():
        place, body = ("cases", name), body or {}
        changes = _read_changes(document, body, place, ["sweep"])
        axes = _read_axes(document, body.get("sweep") or {}, (*place, "sweep"))
        cases[name] = _Case(changes, axes, _remaining_axes(document, changes, axes, common))
    cases = cases or {None: _Case([], [], common)}

    point_count = sum(
        math.prod(map(_axis_length, [*case.own_axes, *case.common_axes])) for case in cases.values()
    )
    if point_count > MAX_POINTS:
        raise document.error(
            ("sweep",),
            f"The spec has {point_count:,} points, but the limit is {MAX_POINTS:,}. Split it.",
        )
    return study, _points_of_cases(document, base, cases)


def _points_of_cases(
    document: Document, base: list[Change], cases: Mapping[str | None, _Case]
) -> list[Point]:
    """Return a point for each case and each combination of the values that are swept in it.

    A case is a named variant of the experiment, and a point is one run. Each starts from the
    ``base`` settings at the top of the spec. The common sweep overrides those, then the case's own
    settings, and last the case's own sweep.
    """
    # How many values each part of the spec holds, for the limit on all points together.
    values_under = Counter(place[:k] for place in document.lines for k in range(1, len(place) + 1))
    points, total_values = [], 0
    for case, (changes, own_axes, common_axes) in cases.items():
        axes = [*own_axes, *common_axes]
        names = tuple(tuple(axis) for axis in axes)
        for swept_values in itertools.product(*(zip(*axis.values(), strict=True) for axis in axes)):
            own, common = swept_values[: len(own_axes)], swept_values[len(own_axes) :]
            layers = [base, *common, changes, *own]
            given = [
                change for layer in layers for change in _split_merged_sections(document, layer)
            ]
            total_values += sum(values_under[change.place] for change in given)
            if total_values > MAX_ALL_VALUES:
                raise document.error(
                    ("sweep",),
                    f"The points' settings together pass {MAX_ALL_VALUES:,} values. Keep a large "
                    "graph or layout in a file of its own.",
                )
            points.append(_make_point(document, case, names, _effective_changes(given)))
    return points


def _read_changes(
    document: Document, mapping: Mapping[str, Any], place: KeyPath, other_keys: Sequence[str]
) -> list[Change]:
    """Return each setting in a mapping of the spec, with its value and its place in the file.

    ``place`` is the path of keys to the mapping. Its ``other_keys`` are no settings, and are
    skipped. An unknown key is refused, as is a setting that is given both alone and within its
    section.
    """
    given = [Change(k, value, (*place, k)) for k, value in mapping.items() if k not in other_keys]
    for change in given:
        _check_key(document, change.key, change.place, other_keys)
    changes = list(_split_merged_sections(document, given))
    for first, second in itertools.combinations(changes, 2):
        if _sets_key(first, second.key) or _sets_key(second, first.key):
            line = document.lines[first.place]
            raise document.error(second.place, f"This is also given on line {line}. Keep one.")
    return changes


def _check_key(document: Document, key: str, place: KeyPath, other_keys: Sequence[str]) -> None:
    """Refuse a key that is not a setting. ``other_keys`` may also be suggested in its place."""
    if is_setting(key):
        return
    message = _unknown_key_message(key, [*SETTING_KEYS, *other_keys])
    # If the spec has a sequence, the key may be meant as one of its variables.
    if any("sequence" in known for known in document.lines):
        message += f" A variable of the sequence is 'sequence.variables.{key.split('.')[-1]}'."
    raise document.error(place, message)


def _split_merged_sections(document: Document, changes: Iterable[Change]) -> Iterator[Change]:
    """Yield these assignments of settings, with ``encoding`` and ``seeds`` split key by key.

    So a case that gives ``encoding: {effort: 2}`` keeps the spec's other options of the encoding.
    Any other section is replaced whole.
    """
    for key, value, place in changes:
        if key not in _MERGED_SECTIONS or not isinstance(value, dict | None):
            yield Change(key, value, place)
            continue
        for name, part in (value or {}).items():
            if f"{key}.{name}" not in SETTING_KEYS:
                raise document.error(
                    (*place, name), _unknown_key_message(name, _MERGED_SECTIONS[key].model_fields)
                )
            yield Change(f"{key}.{name}", part, (*place, name))


def _effective_changes(changes: Sequence[Change]) -> tuple[Change, ...]:
    """Return the assignments of settings that no later one of a whole section overrides.

    Sections such as "noise" are sorted before their parts such as "noise.temperature", so that
    applying them in order keeps the parts.
    """
    kept = (
        change
        for index, change in enumerate(changes)
        if not any(_section_sets(later, change.key) for later in changes[index + 1 :])
    )
    return tuple(sorted(kept, key=lambda change: change.key.count(".")))


def _sets_key(change: Change, key: str) -> bool:
    """Return whether an assignment in a spec sets a dotted key, directly or through its section."""
    return change.key == key or _section_sets(change, key)


def _section_sets(change: Change, key: str) -> bool:
    """Return whether the assignment of a whole section decides a dotted key within it.

    ``noise: {temperature: 50}`` decides "noise.temperature" by giving it, and ``noise: none`` by
    ruling it out.
    """
    if not key.startswith(f"{change.key}."):
        return False
    value = expand_file_name(change.value)
    # A problem's file can be combined with a type, but not with a generator's arguments, and a
    # sequence's file with its variables. Any other file, null or none leaves nothing to set.
    is_file = isinstance(value, dict) and "file" in value
    can_combine = change.key in ("problem", "sequence") and ".arguments" not in key
    if change.value in (None, "none") or (is_file and not can_combine):
        return True
    for name in key.removeprefix(f"{change.key}.").split("."):
        if not isinstance(value, dict) or name not in value:
            return False
        value = value[name]
    return True


def _read_axes(document: Document, sweep: object, place: KeyPath) -> list[Axis]:
    """Return the dimensions of a ``sweep``, each mapping its settings to their values.

    A setting is a dimension of its own, unless it is in an ``in_step`` group, whose settings change
    together. ``place`` is the path of keys to the sweep.
    """
    if not isinstance(sweep, dict):
        raise document.error(place, "A sweep maps settings to lists, as in 'shots: [100, 200]'.")
    axes: list[Axis] = []
    for key, values in sweep.items():
        here = (*place, key)
        if key != IN_STEP:
            axes.append({key: _read_values(document, key, values, here)})
        elif isinstance(values, list):
            axes += [
                _read_joint_axis(document, group, (*here, k)) for k, group in enumerate(values)
            ]
        else:
            axes.append(_read_joint_axis(document, values, here))
    seen = set()
    for key, changes in (item for axis in axes for item in axis.items()):
        if key in seen:
            place_of_list = changes[0].place[:-1]  # Without the index of the first value.
            raise document.error(place_of_list, "This is swept twice. Keep one.")
        seen.add(key)
    return axes


def _read_joint_axis(document: Document, group: object, place: KeyPath) -> Axis:
    """Return the values of each setting in an ``in_step`` group, which are swept together."""
    if not isinstance(group, dict) or not group:
        raise document.error(place, "in_step maps settings to lists of one length.")
    axis = {
        key: _read_values(document, key, values, (*place, key)) for key, values in group.items()
    }
    if len({len(changes) for changes in axis.values()}) > 1:
        lengths = ", ".join(f"{key} has {len(changes)}" for key, changes in axis.items())
        raise document.error(place, f"Settings in step need as many values each, but {lengths}.")
    return axis


def _read_values(document: Document, key: str, given: object, place: KeyPath) -> list[Change]:
    """Return each value in a swept setting's list or range, with its place in the spec."""
    _check_key(document, key, place, [IN_STEP])
    if isinstance(given, dict) and (inner := [k for k in given if is_setting(f"{key}.{k}")]):
        raise document.error(place, f"To sweep a part of this, write '{key}.{inner[0]}: [...]'.")
    if isinstance(given, dict):
        given = _read_range(document, key, given, place).values()
    if not isinstance(given, list) or not given:
        raise document.error(
            place, "Give one or more values in a list, or a range such as {from: 1, to: 5}."
        )
    return [Change(key, value, (*place, index)) for index, value in enumerate(given)]


def _read_range(document: Document, key: str, given: dict[str, Any], place: KeyPath) -> Range:
    """Return the range of a swept setting, converted to the setting's own unit."""
    fields = dict(given)
    for name in given:
        if name not in (valid := ("from", "to", "step", "count")):
            raise document.error((*place, name), _unknown_key_message(name, valid))
        if key in SETTING_UNITS and name != "count":
            try:
                fields[name] = SETTING_UNITS[key].read(given[name])
            except ValueError as error:
                raise document.error((*place, name), error) from None
    if key in SETTING_UNITS and not {"step", "count"} & set(given):
        raise document.error(place, "A range of a quantity with units needs a step or a count.")
    return _validate(Range, fields, document, lambda within: (*place, *within))


def _remaining_axes(
    document: Document, changes: list[Change], own: list[Axis], common: list[Axis]
) -> list[Axis]:
    """Return the spec's ``common`` sweep without the settings that one case always overrides.

    A case is a named variant of the experiment, whose runs a sweep of those would only repeat.
    ``changes`` are the case's fixed settings, and ``own`` is its own sweep. Each axis maps the
    settings that change together to their values.
    """
    own_sweeps = [values for axis in own for values in axis.values()]

    def is_given_by(value: Change, key: str) -> bool:
        """Return whether one value of a swept setting, which may be a section, sets this key."""
        return any(_sets_key(part, key) for part in _split_merged_sections(document, [value]))

    def is_set_by_case(key: str) -> bool:
        """Return whether a case (a named variant of the experiment) sets this key in all its runs.

        It does so by a fixed setting in ``changes``, or by every value of one of its own sweeps.
        """
        return any(_sets_key(change, key) for change in changes) or any(
            all(is_given_by(value, key) for value in values) for values in own_sweeps
        )

    def is_still_swept(values: list[Change]) -> bool:
        """Return whether a shared sweep's values set no key, or one that the case does not set.

        A case is a named variant of the experiment, whose settings override the shared sweep.
        """
        keys = {change.key for change in _split_merged_sections(document, values)}
        return not (keys and all(map(is_set_by_case, keys)))

    kept = (
        {key: values for key, values in axis.items() if is_still_swept(values)} for axis in common
    )
    return [axis for axis in kept if axis]


def _axis_length(axis: Axis) -> int:
    """Return the number of values along one dimension of a sweep, which its settings share."""
    return len(next(iter(axis.values())))


def _make_point(
    document: Document,
    case: str | None,
    axes: tuple[tuple[str, ...], ...],
    changes: tuple[Change, ...],
) -> Point:
    """Return a point, or one run of a sweep, with the settings that these assignments give.

    They apply in order. A dotted key such as "noise.temperature" sets a value in a nested mapping.
    ``axes`` has the keys that are swept along each dimension.
    """
    data: dict[str, Any] = {}
    for key, value, place in changes:
        *parents, last = key.split(".")
        within = data
        for parent in parents:
            found = {} if within.get(parent) in (None, "none") else expand_file_name(within[parent])
            if not isinstance(found, dict):
                raise document.error(place, f"This needs {parent} to be a mapping.")
            within[parent] = dict(found)
            within = within[parent]
        within[last] = value
    settings = _validate(
        PointSettings, data, document, lambda within: _find_origin(changes, within)
    )
    return Point(case, axes, settings, changes)


def _find_origin(changes: Sequence[Change], setting: KeyPath) -> KeyPath:
    """Return the place in the spec's file of a setting such as ("noise", "temperature").

    That is within the last of the assignments ``changes`` that gave it or its section, or else at
    the last that gave a part of it. If none did, the setting's own path is returned.
    """
    paths: list[tuple[KeyPath, KeyPath]] = [
        (tuple(change.key.split(".")), change.place) for change in reversed(changes)
    ]
    for path, place in paths:
        if setting[: len(path)] == path:
            return place + setting[len(path) :]
    return next((place for path, place in paths if path[: len(setting)] == setting), setting)


def _validate(
    model: type[SectionType],
    data: object,
    document: Document,
    origin: Callable[[KeyPath], KeyPath] = lambda place: place,
) -> SectionType:
    """Return the data as a model, or raise an error that names the line of each mistake.

    ``origin`` maps a place in the data to its place in the document.
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is the likeliest cause of whatever else is wrong.
        found = sorted(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
        lines = []
        for mistake in found[:_MAX_MISTAKES_SHOWN]:
            location = document.locate(origin(_mistake_place(mistake)))
            lines.append(f"{location}: {_explain_mistake(model, mistake)}")
        raise InputError("\n".join(lines)) from None


def _unknown_key_message(key: str, valid: Iterable[str]) -> str:
    """Return the message for an unknown key, which suggests the nearest valid one."""
    valid = list(valid)
    nested = [name for name in SETTING_KEYS if name.endswith(f".{key}")]
    close = [name for name in _SYNONYMS.get(key, ()) if name in valid]
    close = close or difflib.get_close_matches(key.lower(), valid, n=1, cutoff=0.8)
    nearest = close or nested or difflib.get_close_matches(key.lower(), valid, n=1)
    # A valid top-level key that resembles none here is probably indented too far.
    if key in [*Study.model_fields, *SETTING_KEYS] and not close:
        return "This key belongs at the top of the spec. Check its indentation."
    if nearest:
        return f"There is no such key. Did you mean {' or '.join(map(repr, nearest))}?"
    return f"There is no such key. These exist: {', '.join(n for n in valid if '.' not in n)}."


def _mistake_place(mistake: Mapping[str, Any]) -> KeyPath:
    """Return the path to one of pydantic's errors, without its marker for a mapping's key."""
    return tuple(part for part in mistake["loc"] if part != "[key]")


def _explain_mistake(model: type[Section], mistake: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a sentence for the author of the spec."""
    kind, given = mistake["type"], mistake["input"]
    if kind == "extra_forbidden":
        for name in mistake["loc"][:-1]:
            if field := model.model_fields.get(name):
                model = nested_section(field.annotation) or model
        return _unknown_key_message(str(mistake["loc"][-1]), model.model_fields)
    if kind == "missing":
        return "This is required."
    if (
        isinstance(given, list)
        and kind not in ("too_long", "too_short")
        and _takes_one_value(mistake)
    ):
        return "This takes one value, not a list. To try several, list them under sweep."
    if kind == "value_error":
        return str(mistake["ctx"]["error"])
    if (
        mistake["loc"][:1] == ("plots",)
        and mistake["loc"][-1] in Plot.model_fields
        and kind == "model_type"
    ):
        return "Each plot needs a name of its own, as in 'plots: {success: {x: duration}}'."
    if mistake["loc"][0:1] == ("noise",) and kind == "float_parsing":
        return f"This is {given!r:.60}, but must be a bare number in Pulser's units, such as µK."
    shown = "empty" if given is None else f"{given!r:.60}"
    if kind in _EXPECTED:
        return f"This is {shown}, but must be {_EXPECTED[kind]}."
    return f"This is {shown}. {mistake['msg']}."


def _takes_one_value(mistake: Mapping[str, Any]) -> bool:
    """Return whether one of pydantic's errors is at a setting that takes a single value.

    That is any setting but those that hold a mapping, such as an embedding's pins.
    """
    key = ".".join(map(str, mistake["loc"]))
    return key in SETTING_KEYS and not key.endswith(
        (".vertices", ".pins", ".arguments", ".variables", ".bounds")
    )
