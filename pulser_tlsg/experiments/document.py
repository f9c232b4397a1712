"""A YAML file as plain data that remembers its line numbers, and the types of a spec's values.

No YAML tag is ever constructed. An unquoted word becomes a number, a boolean or null only where
nothing else could be meant: ``no``, ``010`` and ``1:30`` stay text until the type of their key says
what they are.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    WithJsonSchema,
)

from pulser_tlsg.errors import InputError, one_of
from pulser_tlsg.formats.detection import load_source
from pulser_tlsg.storage import FilePath

YamlPath: TypeAlias = tuple[str | int, ...]
"""Where a value stands in a YAML file, as the keys and list indices that lead to it."""

MAX_CHARACTERS = 1_000_000
MAX_VALUES = 200_000
MAX_EXPANDED_CHARACTERS = 10 * MAX_CHARACTERS
MAX_DEPTH = 20

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")
_YAML_CONSTANTS = {"true": True, "false": False, "null": None}
_STANDARD_TAG_PREFIX = "tag:yaml.org,2002:"
_QUOTE_AND_SPACE_LOOKALIKES = "\u200b“”‘’"

_NUMBER_PATTERN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_NUMBER_WITH_UNIT = re.compile(
    rf"(?P<two_pi>2 ?(?:pi|π) ?[*x×·]? ?)?({_NUMBER_PATTERN}) ?(?P<unit>[^\d\s.,_:].*)?"
)
_MEGAHERTZ_PER_UNIT = {"kHz": "0.001", "MHz": "1", "GHz": "1000"}


class _SpelledFloat(float):
    """A float that keeps its spelling, so that a vertex named 1.10 is not renamed "1.1"."""

    text: str


@dataclass(frozen=True)
class YamlDocument:
    """A YAML file with its name, its text, its data, and the line on which each value stands."""

    name: str
    text: str
    data: Any
    line_by_path: dict[YamlPath, int]

    def locate(self, yaml_path: YamlPath) -> str:
        """Return the file, line and key of a value, as the start of an error message.

        The path is the keys and indices that lead to the value. If the file lacks it, the line is
        that of the nearest section around it.
        """
        outwards = (yaml_path[:k] for k in range(len(yaml_path), -1, -1))
        line = next(self.line_by_path[path] for path in outwards if path in self.line_by_path)
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in yaml_path).lstrip(".")
        location = f"{self.name}, line {line}"
        return f"{location}, {key:.120}" if key else location

    def error_at(self, yaml_path: YamlPath, message: object) -> InputError:
        """Return an error that begins with the file, line and key of the value at this path."""
        return InputError(f"{self.locate(yaml_path)}: {message}")


def load_document(path: FilePath) -> YamlDocument:
    """Read a YAML file into plain data, with the line on which each of its values stands.

    A text that is too long is refused here. The converter then refuses one that is too large or
    too deeply nested once its aliases are written out.
    """
    source = load_source(path)
    # Text that was pasted from a web page has non-breaking spaces where plain ones were typed.
    name, text = source.name, re.sub("[\u00a0\u202f]", " ", source.text)
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{name} has {len(text):,} characters, but the limit for a spec is "
            f"{MAX_CHARACTERS:,}. Keep a large graph in a file of its own."
        )
    converter = _NodeConverter(name)
    root = _parse_nodes(name, text)
    converter.line_by_path[()] = root.start_mark.line + 1
    return YamlDocument(name, text, converter.convert(root, ()), converter.line_by_path)


def _parse_nodes(name: str, text: str) -> yaml.Node:
    """Return the root node of the file's only YAML document, or raise a located error."""
    try:
        _refuse_tags_lookalikes_and_deep_nesting(name, text)
        roots = [r for r in yaml.compose_all(text, Loader=yaml.BaseLoader) if r.value != ""]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        opened = error.context_mark.line + 1 if error.context_mark else line
        since = f" ({error.context}, from line {opened})" if opened != line else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(
            f"{name}, line {line}: not valid YAML: {error.problem}{since}.{hint}"
        ) from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}, line {line}: not valid YAML: {error.reason}.") from error
    if not roots:
        raise InputError(f"{name} is empty. A spec needs at least a line like: problem: graph.csv")
    if len(roots) > 1:
        raise InputError(
            f"{name}, line {roots[1].start_mark.line + 1}: a second YAML document begins, but a "
            "spec is one. Remove the ---, or use cases."
        )
    root: yaml.Node = roots[0]
    return root


def _refuse_tags_lookalikes_and_deep_nesting(name: str, text: str) -> None:
    """Refuse tags, typographic quotes and invisible spaces, and nesting too deep to parse."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        where = f"{name}, line {event.start_mark.line + 1 if event.start_mark else 1}"
        if depth > MAX_DEPTH:
            raise InputError(f"{where}: this is nested more than {MAX_DEPTH} deep.")
        if tag := getattr(event, "tag", None):
            shown = tag.replace(_STANDARD_TAG_PREFIX, "!!")
            raise InputError(f"{where}: a spec takes no tags, such as {shown:.60}. Remove it.")
        unquoted = event.value if isinstance(event, yaml.ScalarEvent) and not event.style else ""
        if unquoted and unquoted[0] in _QUOTE_AND_SPACE_LOOKALIKES:
            raise InputError(
                f"{where}: {unquoted[0]!r} only looks like a space or a quote. Type a plain one."
            )


class _NodeConverter:
    """A converter from YAML nodes to plain data, which records lines and enforces the limits."""

    def __init__(self, file_name: str) -> None:
        """Start converting a YAML file, with no lines recorded and nothing counted."""
        self.file_name = file_name
        self.nodes_seen = self.characters_seen = 0
        self.line_by_path: dict[YamlPath, int] = {}

    def convert(self, node: yaml.Node, yaml_path: YamlPath, depth: int = 0) -> Any:
        """Return a YAML node as plain data, and record the line of each value within it.

        The path is the keys and list indices that lead to the node. Quoted scalars stay text.
        """
        self._check_size(node, depth)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _parse_unquoted(node.value)
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self.line_by_path[*yaml_path, index] = item.start_mark.line + 1
            return [
                self.convert(item, (*yaml_path, i), depth + 1) for i, item in enumerate(node.value)
            ]
        built = {}
        for key, (line, value) in self._mapping_entries(node, depth).items():
            self.line_by_path[*yaml_path, key] = line
            built[key] = self.convert(value, (*yaml_path, key), depth + 1)
        return built

    def _mapping_entries(self, node: yaml.Node, depth: int) -> dict[str, tuple[int, yaml.Node]]:
        """Return the line and value node of each key of a mapping, including those from ``<<``."""
        self._check_size(node, depth)
        if not isinstance(node, yaml.MappingNode):
            raise self._error_at(node, "<< merges mappings only.")
        # As in YAML, a mapping's own keys win over merged ones, and earlier merges over later ones.
        merged: dict[str, tuple[int, yaml.Node]] = {}
        own: dict[str, tuple[int, yaml.Node]] = {}
        for key, value in node.value:
            self._check_size(key, depth)
            if not isinstance(key, yaml.ScalarNode):
                raise self._error_at(key, "a key must be a name, not a list or a mapping.")
            if key.value == "<<" and not key.style:
                for other in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self._mapping_entries(other, depth + 1) | merged
            elif key.value in own:
                first, _ = own[key.value]
                raise self._error_at(key, f"{key.value!r:.60} was given on line {first}. Keep one.")
            else:
                own[key.value] = key.start_mark.line + 1, value
        return merged | own

    def _check_size(self, node: yaml.Node, depth: int) -> None:
        """Count a YAML node and its characters, and refuse a file that is too large or deep."""
        self.nodes_seen += 1
        if isinstance(node, yaml.ScalarNode):
            self.characters_seen += len(node.value)
        if depth > MAX_DEPTH:
            raise self._error_at(
                node, f"an alias holds itself, or nests more than {MAX_DEPTH} deep."
            )
        if self.nodes_seen > MAX_VALUES or self.characters_seen > MAX_EXPANDED_CHARACTERS:
            raise self._error_at(
                node,
                f"with its aliases written out, the spec passes {MAX_VALUES:,} values or "
                f"{MAX_EXPANDED_CHARACTERS:,} characters. Keep large parts in files of their own.",
            )

    def _error_at(self, node: yaml.Node, message: str) -> InputError:
        """Return an error that names the file and the line on which a YAML node starts."""
        return InputError(f"{self.file_name}, line {node.start_mark.line + 1}: {message}")


def _parse_unquoted(text: str) -> object:
    """Return an unquoted scalar as None, a boolean, a number, or else unchanged text."""
    if text in ("", "~"):
        return None
    if text.lower() in _YAML_CONSTANTS:
        return _YAML_CONSTANTS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        # The float keeps its spelling, in case it is meant as a name, such as 1.10.
        number = _SpelledFloat(text)
        number.text = text
        return number
    return text


class Units(NamedTuple):
    """A quantity's base unit, and the factor that converts each accepted unit to it."""

    base_unit: str
    factor_by_unit: Mapping[str, str]

    def read(self, value: object) -> object:
        """Return a value such as "2 us" or "2pi x 4 MHz" as a number in the base unit.

        An angular frequency may be given in MHz only after "2pi", since it would otherwise be
        ambiguous.
        """
        if not isinstance(value, str):
            return _refuse_bool(value)
        text = " ".join(value.split()).replace("µ", "u").replace("μ", "u")
        found = _NUMBER_WITH_UNIT.fullmatch(text)
        two_pi, number, unit = found.groups() if found else (None, None, None)
        is_angular = "rad/us" in self.factor_by_unit
        if is_angular and unit in _MEGAHERTZ_PER_UNIT and not two_pi:
            raise ValueError(
                f"{value!r} could mean two things. Write '2pi x {number} {unit}' for a frequency, "
                "or give an angular one in rad/us."
            )
        factors = {"": "1", **(_MEGAHERTZ_PER_UNIT if two_pi else self.factor_by_unit)}
        unit = unit or ""
        if number is None or unit not in factors or (two_pi and not is_angular):
            units = ", ".join(self.factor_by_unit)
            if is_angular:
                units += ", or as in '2pi x 4 MHz'"
            raise ValueError(
                f"{value!r:.60} must be a number of {self.base_unit}, or a number with a unit: "
                f"{units}."
            )
        return float(Decimal(number) * Decimal(factors[unit])) * (math.tau if two_pi else 1)


UNITS = {
    "ns": Units("ns", {"ns": "1", "us": "1e3", "ms": "1e6", "s": "1e9"}),
    "µm": Units("µm", {"nm": "1e-3", "um": "1", "m": "1e6"}),
    "rad/µs": Units("rad/µs", {"rad/us": "1", "rad/ns": "1e3", "rad/s": "1e-6"}),
}


def _refuse_bool(value: object) -> object:
    """Return the value unless it is a boolean, which pydantic would take for 0 or 1."""
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number.")
    return value


def _as_text(value: object) -> object:
    """Return a name as text, also if YAML has read it as a number."""
    if isinstance(value, _SpelledFloat):
        return value.text
    if value is None or isinstance(value, bool):
        raise ValueError("A name is needed. Put true, false and null in quotes to use them as one.")
    return str(value) if isinstance(value, int) else value


def _as_label(value: object) -> object:
    """Return a vertex label: an int if it is written as one, and text otherwise."""
    # The keys of a mapping are always text, so 7 and "7" must name the same vertex.
    if not isinstance(text := _as_text(value), str):
        raise ValueError("A vertex is a name or a whole number.")
    return int(text) if _INTEGER.fullmatch(text) else text


def _as_finite_number(value: object) -> object:
    """Return a finite number, as an int if it is written as one and as a float otherwise."""
    if isinstance(value, str) and re.fullmatch("[-+]?[0-9]{1,100}", value):
        return int(value)
    if isinstance(value, str) and re.fullmatch(_NUMBER_PATTERN, value):
        value = float(value)
    if isinstance(_refuse_bool(value), int) or (isinstance(value, float) and math.isfinite(value)):
        return float(value) if isinstance(value, float) else value
    raise ValueError(f"{value!r:.60} is not a finite number.")


def _as_number_or_numbers(value: object) -> object:
    """Return a finite number or a list of them, each without a unit."""
    if isinstance(value, list):
        return list(map(_as_finite_number, value))
    if (
        isinstance(value, str)
        and (found := _NUMBER_WITH_UNIT.fullmatch(value))
        and (found["two_pi"] or found["unit"])
    ):
        raise ValueError(f"{value!r:.60} must be a bare number in Pulser's units: ns or rad/µs.")
    return _as_finite_number(value)


def quantity(units: Units) -> tuple[Any, ...]:
    """Return the pydantic annotations of a positive number that may carry a unit."""
    schema = {"anyOf": [{"type": "number", "exclusiveMinimum": 0}, {"type": "string"}]}
    return Field(gt=0), BeforeValidator(units.read), WithJsonSchema(schema)


def choice(names: Iterable[str]) -> tuple[Any, ...]:
    """Return the pydantic annotations of a field whose value is one of these names."""
    names = list(names)
    check = partial(one_of, "The value", choices=names)
    return BeforeValidator(check), WithJsonSchema({"enum": names})


WholeNumber = Annotated[int, BeforeValidator(_refuse_bool)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_refuse_bool)]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_refuse_bool)]
Real = Annotated[float, BeforeValidator(_refuse_bool)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_refuse_bool)]
Number = Annotated[int | float, BeforeValidator(_as_finite_number)]
Text = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]
Label = Annotated[int | str, BeforeValidator(_as_label)]


def number_or_word(number_type: Any, word: str, *, number_description: str) -> Any:
    """Return a pydantic type that takes a number or one word, with clearer errors than a union."""
    number_validator = TypeAdapter(number_type)

    def validate(value: object) -> object:
        """Return the one allowed word, such as "max", as it is, or else a validated number."""
        if word == "inf" and value in (".inf", math.inf):
            return word  # YAML spells it so, and JSON cannot hold the number.
        if isinstance(value, str) and value != word and value[:1].isalpha():
            raise ValueError(f"This is {value!r}, but must be {number_description} or {word!r}.")
        return value if value == word else number_validator.validate_python(value)

    return Annotated[Any, PlainValidator(validate, number_type | Literal[word])]


def file_name_as_mapping(value: object) -> object:
    """Return a bare file name as the mapping ``{"file": name}``, and any other value unchanged."""
    return {"file": value} if isinstance(value, str) else value


def allow_file_name(model: type[BaseModel]) -> BeforeValidator:
    """Return a validator that also accepts a file name in place of the model's mapping."""
    return BeforeValidator(file_name_as_mapping, json_schema_input_type=str | model)


def allow_none(model: type[BaseModel]) -> BeforeValidator:
    """Return a validator that also accepts the word "none" in place of the model's mapping."""
    input_type: Any = model | Literal["none"] | None
    return BeforeValidator(lambda value: None if value == "none" else value, input_type)


def allow_file_name_or_none(model: type[BaseModel]) -> BeforeValidator:
    """Return a validator that also accepts a file name or the word "none"."""
    input_type: Any = model | str | None
    return BeforeValidator(
        lambda value: None if value == "none" else file_name_as_mapping(value), input_type
    )


def _pad_edge(edge: object) -> object:
    """Return an edge as [u, v, weight], with the weight None if it has none."""
    if not isinstance(edge, list) or len(edge) not in (2, 3):
        raise ValueError("An edge is [u, v], or [u, v, weight].")
    return [*edge, None][:3]


def _vertices_as_mapping(vertices: object) -> object:
    """Return a list of vertices as a mapping from each name to the weight None."""
    if not isinstance(vertices, list):
        return vertices
    if not all(isinstance(v, str | int | float) and not isinstance(v, bool) for v in vertices):
        raise ValueError("Give a list of names, or a mapping from each name to its weight.")
    # A name that YAML read as a float, such as 1.10, keeps its spelling in ``text``.
    return {getattr(vertex, "text", vertex): None for vertex in vertices}


def as_list(value: object) -> object:
    """Return a list unchanged, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


Edge = Annotated[
    tuple[Label, Label, Number | None],
    BeforeValidator(_pad_edge, tuple[Label, Label] | tuple[Label, Label, Number]),
]
Vertices = Annotated[
    dict[Label, Number | None],
    BeforeValidator(_vertices_as_mapping, list[Label] | dict[str, Number]),
]
Names = Annotated[list[Text], Field(min_length=1), BeforeValidator(as_list, str | list[str])]
Numbers = Annotated[Any, PlainValidator(_as_number_or_numbers, float | list[float])]
