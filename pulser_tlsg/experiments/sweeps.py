"""The expansion of a spec's settings, cases and sweeps into points, and its error messages."""

from __future__ import annotations

import difflib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from pydantic import ValidationError

from pulser_tlsg.errors import InputError
from pulser_tlsg.experiments.document import YamlDocument, YamlPath, file_name_as_mapping
from pulser_tlsg.experiments.spec import (
    MAX_POINTS,
    SETTING_KEYS,
    SETTING_UNITS,
    EncodingSpec,
    ExperimentSettings,
    Plot,
    PointSettings,
    Range,
    Section,
    SectionType,
    Seeds,
    is_setting,
    nested_section,
)

MAX_TOTAL_VALUES = 5_000_000
IN_STEP_KEY = "in_step"
_EXPERIMENT_KEYS = [field.alias or name for name, field in ExperimentSettings.model_fields.items()]
_MAX_MISTAKES_SHOWN = 5

# An assignment to one of these sections keeps its other keys. Any other section is replaced whole.
_SECTIONS_MERGED_BY_KEY: dict[str, type[Section]] = {"encoding": EncodingSpec, "seeds": Seeds}

# The keys to suggest for the names that the Python functions or networkx use.
_KEYS_BY_SYNONYM = {"problem": ["type"], "path": ["file"], "nodes": ["vertices"], "seed": ["seeds"]}

_EXPECTED_BY_ERROR_TYPE = {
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


class Assignment(NamedTuple):
    """A value that the spec gives to the setting with a dotted name, and where it does so."""

    key: str
    value: Any
    yaml_path: YamlPath


SweepAxis = dict[str, list[Assignment]]
"""One dimension of a sweep: the settings that change together, each with its values."""


class _Case(NamedTuple):
    """A case's own settings and sweep, and the part of the common sweep that applies to it."""

    fixed_assignments: list[Assignment]
    own_axes: list[SweepAxis]
    common_axes: list[SweepAxis]


@dataclass(frozen=True)
class SweepPoint:
    """One combination of an experiment's settings, and the spec's assignments that made it."""

    case: str | None
    keys_by_axis: tuple[tuple[str, ...], ...]
    """For each dimension of the sweep, the dotted names of the settings that vary along it."""
    settings: PointSettings
    assignments: tuple[Assignment, ...]

    @property
    def swept_keys(self) -> list[str]:
        """The dotted names of the settings that vary in the sweep that this point belongs to."""
        return [key for axis in self.keys_by_axis for key in axis]

    def with_defaults(self, defaults: Mapping[str, Any]) -> SweepPoint:
        """Return this point with defaults, by keys such as "seeds.shots", where it has no value."""
        settings = self.settings
        for key, value in defaults.items():
            parent, _, name = key.rpartition(".")
            part = settings.value_at(parent) if parent else settings
            if name not in part.model_fields_set:
                part = part.model_copy(update={name: value})
                settings = settings.model_copy(update={parent: part}) if parent else part
        return replace(self, settings=settings)

    def yaml_path_of(self, key: str) -> YamlPath:
        """Return the path of YAML keys at which the spec sets ``key``, to locate a mistake in it.

        If a part of the setting is swept, that part is the more likely cause, and its path is
        returned.
        """
        for assignment in self.assignments[::-1]:
            if assignment.key in self.swept_keys and assignment.key.startswith(f"{key}."):
                return assignment.yaml_path
        return _find_yaml_path(self.assignments, tuple(key.split(".")))


def expand(document: YamlDocument) -> tuple[ExperimentSettings, list[SweepPoint]]:
    """Return a spec's settings for the whole experiment, and each point of its sweep.

    A case is a named variant with its own settings and sweep, and an axis is one dimension of a
    sweep. The points come case by case, with the last swept setting varying fastest.
    """
    if not isinstance(document.data, dict):
        raise document.error_at((), "A spec is a mapping, with a line like 'problem: graph.csv'.")
    fields = {k: v for k, v in document.data.items() if k in _EXPERIMENT_KEYS and v is not None}
    base = _read_assignments(document, document.data, (), _EXPERIMENT_KEYS)
    experiment = _validate(ExperimentSettings, fields, document)
    common_axes = _read_axes(document, experiment.sweep, ("sweep",))

    cases: dict[str | None, _Case] = {}
    for name, body in experiment.cases.items():
        yaml_path, body = ("cases", name), body or {}
        assignments = _read_assignments(document, body, yaml_path, ["sweep"])
        axes = _read_axes(document, body.get("sweep") or {}, (*yaml_path, "sweep"))
        case = _Case(assignments, own_axes=axes, common_axes=[])
        cases[name] = case._replace(common_axes=_axes_not_overridden(document, common_axes, case))
    cases = cases or {None: _Case(fixed_assignments=[], own_axes=[], common_axes=common_axes)}

    point_count = sum(
        math.prod(map(_axis_length, [*case.own_axes, *case.common_axes])) for case in cases.values()
    )
    if point_count > MAX_POINTS:
        raise document.error_at(
            ("sweep",),
            f"The spec has {point_count:,} points, but the limit is {MAX_POINTS:,}. Split it.",
        )
    return experiment, _points_of_cases(document, base, cases)


def _points_of_cases(
    document: YamlDocument, base: list[Assignment], cases: Mapping[str | None, _Case]
) -> list[SweepPoint]:
    """Return a sweep point for each case, or named variant, and each combination of its values.

    An axis maps the settings that change together to equally long lists of assignments, each of
    which gives its setting one value.
    Each point starts from the ``base`` settings at the top of the spec. Those are overridden by
    the common sweep, then by the case's own settings, and last by the case's own sweep.
    """
    # The YAML values under each path of the spec are counted, since their total has a limit.
    all_paths = document.line_by_path
    values_under = Counter(path[:k] for path in all_paths for k in range(1, len(path) + 1))
    points, total_values = [], 0
    for case, (assignments, own_axes, common_axes) in cases.items():
        axes = [*own_axes, *common_axes]
        keys_by_axis = tuple(tuple(axis) for axis in axes)
        steps_by_axis = [zip(*axis.values(), strict=True) for axis in axes]
        for swept_values in itertools.product(*steps_by_axis):
            own, common = swept_values[: len(own_axes)], swept_values[len(own_axes) :]
            layers = [base, *common, assignments, *own]
            # The sections "encoding" and "seeds" become one assignment for each of their keys, so
            # that a later layer overrides only the keys that it gives.
            given = list(_split_encoding_and_seeds(document, itertools.chain(*layers)))
            total_values += sum(values_under[assignment.yaml_path] for assignment in given)
            if total_values > MAX_TOTAL_VALUES:
                raise document.error_at(
                    ("sweep",),
                    f"The points' settings together pass {MAX_TOTAL_VALUES:,} values. Keep a large "
                    "graph or layout in a file of its own.",
                )
            points.append(_make_point(document, case, keys_by_axis, _effective_assignments(given)))
    return points


def _read_assignments(
    document: YamlDocument,
    mapping: Mapping[str, Any],
    yaml_path: YamlPath,
    other_keys: Sequence[str],
) -> list[Assignment]:
    """Return each setting in the spec's mapping at this path, with its value and its own path.

    The ``other_keys`` are no settings, and are skipped. An unknown key is refused, as is a setting
    that is given both alone and within its section.
    """
    given = [
        Assignment(k, value, (*yaml_path, k)) for k, value in mapping.items() if k not in other_keys
    ]
    for assignment in given:
        _refuse_unknown_setting(
            document, assignment.key, assignment.yaml_path, also_suggest=other_keys
        )
    assignments = list(_split_encoding_and_seeds(document, given))
    for first, second in itertools.combinations(assignments, 2):
        if _sets_key(first, second.key) or _sets_key(second, first.key):
            line = document.line_by_path[first.yaml_path]
            raise document.error_at(
                second.yaml_path, f"This is also given on line {line}. Keep one."
            )
    return assignments


def _refuse_unknown_setting(
    document: YamlDocument, key: str, yaml_path: YamlPath, *, also_suggest: Sequence[str]
) -> None:
    """Refuse a key that is not a setting, and suggest a setting or one of ``also_suggest``."""
    if is_setting(key):
        return
    message = _unknown_key_message(key, [*SETTING_KEYS, *also_suggest])
    # If the spec has a sequence, the key may be meant as one of its variables.
    if any("sequence" in known for known in document.line_by_path):
        message += f" A variable of the sequence is 'sequence.variables.{key.split('.')[-1]}'."
    raise document.error_at(yaml_path, message)


def _split_encoding_and_seeds(
    document: YamlDocument, assignments: Iterable[Assignment]
) -> Iterator[Assignment]:
    """Yield these assignments of settings, with ``encoding`` and ``seeds`` split key by key.

    So a case that gives ``encoding: {effort: 2}`` keeps the spec's other options of the encoding.
    Any other section is replaced whole.
    """
    for key, value, yaml_path in assignments:
        if key not in _SECTIONS_MERGED_BY_KEY or not isinstance(value, dict | None):
            yield Assignment(key, value, yaml_path)
            continue
        for name, part in (value or {}).items():
            if f"{key}.{name}" not in SETTING_KEYS:
                raise document.error_at(
                    (*yaml_path, name),
                    _unknown_key_message(name, _SECTIONS_MERGED_BY_KEY[key].model_fields),
                )
            yield Assignment(f"{key}.{name}", part, (*yaml_path, name))


def _effective_assignments(assignments: Sequence[Assignment]) -> tuple[Assignment, ...]:
    """Return the assignments of settings that no later one of a whole section overrides.

    Sections such as "noise" are sorted before their parts such as "noise.temperature", so that
    applying them in order keeps the parts.
    """
    kept = (
        assignment
        for index, assignment in enumerate(assignments)
        if not any(_section_decides(later, assignment.key) for later in assignments[index + 1 :])
    )
    return tuple(sorted(kept, key=lambda assignment: assignment.key.count(".")))


def _sets_key(assignment: Assignment, key: str) -> bool:
    """Return whether an assignment in a spec sets a dotted key, directly or through its section."""
    return assignment.key == key or _section_decides(assignment, key)


def _section_decides(assignment: Assignment, key: str) -> bool:
    """Return whether the assignment of a whole section decides a dotted key within it.

    ``noise: {temperature: 50}`` decides "noise.temperature" by giving it, and ``noise: none`` by
    ruling it out.
    """
    if not key.startswith(f"{assignment.key}."):
        return False
    value = file_name_as_mapping(assignment.value)
    # A file decides its whole section, with two exceptions. A sequence's variables may be set
    # beside its file, and so may a problem's keys other than the arguments of a graph generator.
    is_file = isinstance(value, dict) and "file" in value
    can_combine = assignment.key in ("problem", "sequence") and ".arguments" not in key
    if assignment.value in (None, "none") or (is_file and not can_combine):
        return True
    for name in key.removeprefix(f"{assignment.key}.").split("."):
        if not isinstance(value, dict) or name not in value:
            return False
        value = value[name]
    return True


def _read_axes(document: YamlDocument, sweep: object, yaml_path: YamlPath) -> list[SweepAxis]:
    """Return the dimensions of a spec's ``sweep``, each mapping its settings to their values.

    A setting is a dimension of its own, unless it is in an ``in_step`` group, whose settings change
    together.
    """
    if not isinstance(sweep, dict):
        raise document.error_at(
            yaml_path, "A sweep maps settings to lists, as in 'shots: [100, 200]'."
        )
    axes: list[SweepAxis] = []
    for key, values in sweep.items():
        here = (*yaml_path, key)
        if key != IN_STEP_KEY:
            axes.append({key: _read_values(document, key, values, here)})
        elif isinstance(values, list):
            axes += [
                _read_in_step_axis(document, group, (*here, k)) for k, group in enumerate(values)
            ]
        else:
            axes.append(_read_in_step_axis(document, values, here))
    seen = set()
    for key, assignments in (item for axis in axes for item in axis.items()):
        if key in seen:
            path_of_list = assignments[0].yaml_path[:-1]  # Without the index of the first value.
            raise document.error_at(path_of_list, "This is swept twice. Keep one.")
        seen.add(key)
    return axes


def _read_in_step_axis(document: YamlDocument, group: object, yaml_path: YamlPath) -> SweepAxis:
    """Return the values of each setting in an ``in_step`` group, which are swept together."""
    if not isinstance(group, dict) or not group:
        raise document.error_at(yaml_path, "in_step maps settings to lists of one length.")
    axis = {
        key: _read_values(document, key, values, (*yaml_path, key)) for key, values in group.items()
    }
    if len({len(assignments) for assignments in axis.values()}) > 1:
        lengths = ", ".join(f"{key} has {len(assignments)}" for key, assignments in axis.items())
        raise document.error_at(
            yaml_path, f"Settings in step need as many values each, but {lengths}."
        )
    return axis


def _read_values(
    document: YamlDocument, key: str, given: object, yaml_path: YamlPath
) -> list[Assignment]:
    """Return an assignment for each value in a swept setting's list or range.

    A mapping is read as a range, unless its keys are parts of the setting, which is refused.
    """
    _refuse_unknown_setting(document, key, yaml_path, also_suggest=[IN_STEP_KEY])
    if isinstance(given, dict) and (inner := [k for k in given if is_setting(f"{key}.{k}")]):
        raise document.error_at(
            yaml_path, f"To sweep a part of this, write '{key}.{inner[0]}: [...]'."
        )
    if isinstance(given, dict):
        given = _read_range(document, key, given, yaml_path).values()
    if not isinstance(given, list) or not given:
        raise document.error_at(
            yaml_path, "Give one or more values in a list, or a range such as {from: 1, to: 5}."
        )
    return [Assignment(key, value, (*yaml_path, index)) for index, value in enumerate(given)]


def _read_range(
    document: YamlDocument, key: str, given: dict[str, Any], yaml_path: YamlPath
) -> Range:
    """Return the range of a swept setting, converted to the setting's own unit."""
    fields = dict(given)
    for name in given:
        if name not in (valid := ("from", "to", "step", "count")):
            raise document.error_at((*yaml_path, name), _unknown_key_message(name, valid))
        if key in SETTING_UNITS and name != "count":
            try:
                fields[name] = SETTING_UNITS[key].read(given[name])
            except ValueError as error:
                raise document.error_at((*yaml_path, name), error) from None
    if key in SETTING_UNITS and not {"step", "count"} & set(given):
        raise document.error_at(
            yaml_path, "A range of a quantity with units needs a step or a count."
        )
    return _validate(Range, fields, document, lambda within: (*yaml_path, *within))


def _axes_not_overridden(
    document: YamlDocument, common_axes: list[SweepAxis], case: _Case
) -> list[SweepAxis]:
    """Return the spec's common sweep without the settings that one case always overrides.

    A case is a named variant of the experiment. Sweeping a setting that it overrides would only
    repeat the same point. Each axis maps the settings that change together to their values.
    """
    remaining_axes = []
    for axis in common_axes:
        still_swept = {}
        for swept_key, values in axis.items():
            # A swept section such as encoding: {effort: 2} sets keys such as "encoding.effort".
            keys = {assignment.key for assignment in _split_encoding_and_seeds(document, values)}
            if not (keys and all(_case_always_sets(document, case, key) for key in keys)):
                still_swept[swept_key] = values
        if still_swept:
            remaining_axes.append(still_swept)
    return remaining_axes


def _case_always_sets(document: YamlDocument, case: _Case, key: str) -> bool:
    """Return whether a named variant of the experiment sets a dotted key in all its points.

    It does so by a fixed setting, or by every value of a setting in its own sweep. Such a value
    may be a whole section, as in ``encoding: {effort: 2}``, which sets the keys within it.
    """
    if any(_sets_key(assignment, key) for assignment in case.fixed_assignments):
        return True
    for values in (values for axis in case.own_axes for values in axis.values()):
        parts_by_value = (_split_encoding_and_seeds(document, [value]) for value in values)
        if all(any(_sets_key(part, key) for part in parts) for parts in parts_by_value):
            return True
    return False


def _axis_length(axis: SweepAxis) -> int:
    """Return the number of values along one dimension of a sweep, which its settings share."""
    return len(next(iter(axis.values())))


def _make_point(
    document: YamlDocument,
    case: str | None,
    keys_by_axis: tuple[tuple[str, ...], ...],
    assignments: tuple[Assignment, ...],
) -> SweepPoint:
    """Return the sweep point with the settings that these assignments give, applied in order.

    A dotted key such as "noise.temperature" sets a value in a nested mapping. A section that was
    given as a bare file name first becomes ``{"file": name}``, and "none" an empty mapping.
    """
    data: dict[str, Any] = {}
    for key, value, yaml_path in assignments:
        *parents, last = key.split(".")
        within = data
        for parent in parents:
            found = (
                {} if within.get(parent) in (None, "none") else file_name_as_mapping(within[parent])
            )
            if not isinstance(found, dict):
                raise document.error_at(yaml_path, f"This needs {parent} to be a mapping.")
            within[parent] = dict(found)  # A copy, since other points share the spec's mapping.
            within = within[parent]
        within[last] = value
    settings = _validate(PointSettings, data, document, partial(_find_yaml_path, assignments))
    return SweepPoint(case, keys_by_axis, settings, assignments)


def _find_yaml_path(assignments: Sequence[Assignment], setting: YamlPath) -> YamlPath:
    """Return where the spec's file gives a setting such as ("noise", "temperature").

    That is within the last assignment that gave it or its section, or else at the last that gave a
    part of it. If none did, the setting's own path is returned.
    """
    latest_first = [(tuple(each.key.split(".")), each.yaml_path) for each in assignments[::-1]]
    for assigned, yaml_path in latest_first:
        if setting[: len(assigned)] == assigned:
            return yaml_path + setting[len(assigned) :]
    for assigned, yaml_path in latest_first:
        if assigned[: len(setting)] == setting:
            return yaml_path
    return setting


def _validate(
    model: type[SectionType],
    data: object,
    document: YamlDocument,
    path_in_document: Callable[[YamlPath], YamlPath] = lambda path_in_data: path_in_data,
) -> SectionType:
    """Return the data as a pydantic model, or raise an error that names each mistake's line."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is the likeliest cause of whatever else is wrong.
        found = sorted(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
        lines = []
        for mistake in found[:_MAX_MISTAKES_SHOWN]:
            location = document.locate(path_in_document(_mistake_path(mistake)))
            lines.append(f"{location}: {_explain_mistake(model, mistake)}")
        raise InputError("\n".join(lines)) from None


def _unknown_key_message(key: str, valid: Iterable[str]) -> str:
    """Return the message for an unknown key, which suggests the nearest valid one."""
    valid = list(valid)
    in_other_sections = [name for name in SETTING_KEYS if name.endswith(f".{key}")]
    synonyms = [name for name in _KEYS_BY_SYNONYM.get(key, ()) if name in valid]
    # A very similar spelling is preferred to the same key in a section, and that to a loose match.
    close = synonyms or difflib.get_close_matches(key.lower(), valid, n=1, cutoff=0.8)
    nearest = close or in_other_sections or difflib.get_close_matches(key.lower(), valid, n=1)
    # A valid top-level key that resembles none here is probably indented too far.
    if key in [*ExperimentSettings.model_fields, *SETTING_KEYS] and not close:
        return "This key belongs at the top of the spec. Check its indentation."
    if nearest:
        return f"There is no such key. Did you mean {' or '.join(map(repr, nearest))}?"
    return f"There is no such key. These exist: {', '.join(n for n in valid if '.' not in n)}."


def _mistake_path(mistake: Mapping[str, Any]) -> YamlPath:
    """Return the path to one of pydantic's errors, without its marker for a mapping's key."""
    return tuple(part for part in mistake["loc"] if part != "[key]")


def _explain_mistake(model: type[Section], mistake: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a sentence for the author of the spec."""
    kind, given = mistake["type"], mistake["input"]
    if kind == "extra_forbidden":
        # Descend to the section with the unknown key, whose own keys are the ones to suggest.
        for name in mistake["loc"][:-1]:
            if field := model.model_fields.get(name):
                model = nested_section(field.annotation) or model
        return _unknown_key_message(str(mistake["loc"][-1]), model.model_fields)
    if kind == "missing":
        return "This is required."
    if (
        isinstance(given, list)
        and kind not in ("too_long", "too_short")
        and _is_at_single_value_setting(mistake)
    ):
        return "This takes one value, not a list. To try several, list them under sweep."
    if kind == "value_error":
        return str(mistake["ctx"]["error"])
    # In 'plots: {x: duration}', a plot's own key stands where its name should be.
    is_plot_key = mistake["loc"][:1] == ("plots",) and mistake["loc"][-1] in Plot.model_fields
    if is_plot_key and kind == "model_type":
        return "Each plot needs a name of its own, as in 'plots: {success: {x: duration}}'."
    if mistake["loc"][0:1] == ("noise",) and kind == "float_parsing":
        return f"This is {given!r:.60}, but must be a bare number in Pulser's units, such as µK."
    shown = "empty" if given is None else f"{given!r:.60}"
    if kind in _EXPECTED_BY_ERROR_TYPE:
        return f"This is {shown}, but must be {_EXPECTED_BY_ERROR_TYPE[kind]}."
    return f"This is {shown}. {mistake['msg']}."


def _is_at_single_value_setting(mistake: Mapping[str, Any]) -> bool:
    """Return whether one of pydantic's errors is at a setting that takes a single value.

    That is any setting but those that hold a mapping, such as an embedding's pins.
    """
    key = ".".join(map(str, mistake["loc"]))
    return key in SETTING_KEYS and not key.endswith(
        (".vertices", ".pins", ".arguments", ".variables", ".bounds")
    )
