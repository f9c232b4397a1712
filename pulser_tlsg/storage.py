"""Versioned JSON files, written atomically.

A frozen dataclass is its own saved form: pydantic writes its fields, checks them on loading, and
derives the file's schema from them. A field whose type JSON lacks is annotated with `SavedAs`.
"""

from __future__ import annotations

import io
import json
import logging
import math
import os
import re
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import IO, Annotated, Any, TypeAlias, TypeVar, cast

import numpy as np
from filelock import FileLock
from pydantic import (
    BaseModel,
    ConfigDict,
    GetCoreSchemaHandler,
    JsonValue,
    TypeAdapter,
    ValidationError,
)
from pydantic_core import CoreSchema, PydanticSerializationError, core_schema
from xopen import xopen

from pulser_tlsg.errors import InputError
from pulser_tlsg.migrations import FORMAT_VERSION as FORMAT_VERSION
from pulser_tlsg.migrations import __version__, migrate

FilePath: TypeAlias = str | os.PathLike[str]

_MAX_MEBIBYTES = 1024
_MEBIBYTE = 2**20

# Silence the decoder's log: our own errors report bytes that are not text.
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())


Value = TypeVar("Value")

_STRICT_CONFIG = ConfigDict(extra="forbid", allow_inf_nan=False)


class Record(BaseModel):
    """A base for data that exists only in a file, such as a checkpoint."""

    model_config = _STRICT_CONFIG | ConfigDict(frozen=True, defer_build=True)


@dataclass(frozen=True)
class SavedAs:
    """An annotation that saves a field as a value of the type ``json_type``, which JSON can hold.

    A class that is not a dataclass can return this object's schema from its own
    ``__get_pydantic_core_schema__``, and is then saved that way wherever it appears.
    """

    json_type: Any
    pack: Callable[[Any], Any]
    unpack: Callable[[Any], Any]

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        """Return pydantic's schema for a field that is saved as ``pack(value)``.

        On loading, the saved value is checked against ``json_type`` and given to ``unpack``.
        """
        saved = handler.generate_schema(self.json_type)
        writer = core_schema.plain_serializer_function_ser_schema(self.pack, return_schema=saved)
        return core_schema.no_info_after_validator_function(
            self.unpack, saved, serialization=writer
        )


def without_defaults(schema: CoreSchema, handler: GetCoreSchemaHandler) -> CoreSchema:
    """Return a dataclass's pydantic schema with all fields required, so a lost key is an error."""
    resolved: Any = handler.resolve_ref_schema(schema)
    for field in resolved["schema"]["fields"]:
        if field["schema"]["type"] == "default":
            field["schema"] = field["schema"]["schema"]
    return schema


class CheckedByInit:
    """A base for dataclasses whose own ``__init__`` checks them, so that loading calls it too.

    Pydantic would only set the fields and call ``__post_init__``.
    """

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        """Return the dataclass's schema, extended to rebuild a loaded value by `_from_fields`."""
        unchecked: Any = dict(handler(source))
        # Pydantic finds a class that appears twice by this name, so it must lead to the check.
        name = unchecked.pop("ref")
        return core_schema.no_info_after_validator_function(
            lambda loaded: cls._from_fields(dict(vars(loaded))), unchecked, ref=name
        )

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Any:
        """Return the value with these loaded fields, built and checked by ``__init__``."""
        return cls(**fields)


def pack_label(label: Hashable) -> JsonValue:
    """Return a label as JSON, from which `unpack_label` gets an equal label of the same type."""
    if isinstance(label, np.integer | np.floating | np.bool_ | np.str_):
        label = label.item()
    if type(label) is float and not math.isfinite(label):
        return {"float": repr(label)}
    if label is None or type(label) in (str, int, float, bool):
        return label  # type: ignore[return-value]
    if type(label) is tuple:
        return {"tuple": [pack_label(part) for part in label]}
    if type(label) is frozenset:
        # Sorted, so that the bytes do not depend on the hash seed.
        return {"frozenset": sorted(map(pack_label, label), key=json.dumps)}
    raise InputError(
        f"The label {label!r} of type {type(label).__name__} cannot be saved. Use str, int, "
        "float, bool, None, or tuples and frozensets of these: see networkx.relabel_nodes."
    )


def unpack_label(packed: JsonValue) -> Hashable:
    """Return the label that `pack_label` wrote."""
    match packed:
        case {"tuple": list(parts)}:
            return tuple(map(unpack_label, parts))
        case {"frozenset": list(parts)}:
            return frozenset(map(unpack_label, parts))
        case {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case dict() | list():
            raise InputError(f"{json.dumps(packed)[:60]} is not a saved label.")
    return packed


Label: TypeAlias = Annotated[Hashable, SavedAs(JsonValue, pack_label, unpack_label)]
"""A user's name for a vertex or a variable, which keeps its type in a saved file."""


def check_not_a_job(path: FilePath) -> None:
    """Refuse to replace a job file, even a damaged one: it may be all that leads to paid shots."""
    try:
        # Without the zeros, UTF-16 and UTF-32 read as ASCII.
        content = read_bytes(Path(path)).replace(b"\0", b"") if Path(path).is_file() else b""
    except (InputError, OSError):
        return
    if b'"batch_id"' in content and re.search(rb'"kind"\s*:\s*"job"', content):
        raise InputError(f"{path} is a job file, which records paid work. Name another output.")


def write_atomically(path: FilePath, content: str | bytes, *, is_job: bool = False) -> None:
    """Write a file so that a reader, or a crash, sees either the old content or all of the new.

    A job file, which records a paid batch on a cloud, is replaced only if the content ``is_job``
    too.
    """
    if not is_job:
        check_not_a_job(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    data = content.encode() if isinstance(content, str) else content
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device must not be replaced by a file.
            Path(path).write_bytes(data)
            return
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


@contextmanager
def locked(path: FilePath) -> Iterator[None]:
    """Hold an exclusive lock on a file or a folder, waiting for other processes to release it.

    The lock is a hidden file beside the path.
    """
    target = Path(os.path.realpath(path))
    lock = FileLock(target.with_name(f".{target.name}.lock"))
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        raise InputError(f"Cannot lock {path}: {error}. Use a folder on another disk.") from error
    try:
        yield
    finally:
        lock.release()


def write_document(path: FilePath, kind: str, value: object, value_type: Any = None) -> None:
    """Save a value as JSON, under a header with its ``kind`` and the format's version.

    Pydantic writes it as the ``value_type``, by default its own. Only a "job", the record of a paid
    batch on a cloud, may replace an existing job file.
    """
    header = {"kind": kind, "format_version": FORMAT_VERSION, "package_version": __version__}
    fields = header | to_fields(value, value_type)
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n", is_job=kind == "job")


def read_bytes(
    path: FilePath, name: object = None, limit: int = _MAX_MEBIBYTES * _MEBIBYTE
) -> bytes:
    """Return the content of a file, or of standard input for "-", decompressed if necessary.

    ``name`` is what error messages call the file, and ``limit`` is the most bytes that it may hold.
    """
    name = name or path
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
            compressed = _read_at_most(limit, file, name)
        # xopen gets only the bytes, so it detects the compression from them and not from a suffix.
        with xopen(io.BytesIO(compressed), "rb", threads=0) as file:
            return _read_at_most(limit, file, name)
    except InputError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error})"
        raise InputError(f"Cannot read {name}: {cause}.") from error


def _read_at_most(limit: int, file: IO[bytes], name: object) -> bytes:
    """Return the content of an open file, or refuse it as soon as it exceeds ``limit`` bytes."""
    chunks = iter(lambda: file.read(_MEBIBYTE), b"")
    content = b"".join(islice(chunks, limit // _MEBIBYTE + 1))
    if len(content) > limit:
        raise InputError(f"{name} holds more than the limit of {limit // _MEBIBYTE} MiB.")
    return content


def decode_text(content: bytes) -> tuple[str, str | None]:
    """Return bytes as text, and the name of the encoding that was detected."""
    from bs4 import UnicodeDammit  # Only runs that read a file pay for its memory.

    decoded = UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"])
    return decoded.unicode_markup or "", decoded.original_encoding


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object as a dict, and refuse a repeated key, whose first value would be lost.

    Every reader of JSON passes this, or a function that ends in it, as ``object_pairs_hook``.
    """
    if len(content := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r:.60} is repeated in one object. Keep one")
    return content


def read_json(
    path: FilePath, as_object: Callable[[list[tuple[str, Any]]], Any] = unique_keys
) -> Any:
    """Return the parsed content of a JSON file. ``as_object`` builds each object from its items."""
    content, _ = decode_text(read_bytes(path))
    try:
        return json.loads(content, object_pairs_hook=as_object)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error


def read_document(path: FilePath) -> tuple[str, dict[str, Any]]:
    """Return the kind of a saved file, and its fields in the current format without the header."""
    remedy = "If it is a problem's file, encode it first."
    try:
        fields = read_json(path)
    except InputError as error:
        if isinstance(error.__cause__, json.JSONDecodeError) and error.__cause__.pos == 0:
            raise InputError(f"{error} {remedy}") from error
        raise
    if not isinstance(fields, dict) or not isinstance(fields.get("kind"), str):
        raise InputError(f"{path} was not saved by pulser-tlsg: it has no 'kind'. {remedy}")
    version, writer = fields.pop("format_version", None), fields.pop("package_version", "unknown")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its format_version is {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from pulser-tlsg {writer}, but this "
            f"release reads up to {FORMAT_VERSION}. Upgrade pulser-tlsg."
        )
    kind = fields.pop("kind")
    with _reporting_damage(path):
        return kind, migrate(kind, fields, version)


def to_fields(value: object, value_type: Any = None) -> dict[str, Any]:
    """Return the JSON fields of a value, written as the ``value_type`` or else as its own type."""
    value_type = value_type or type(value)
    try:
        # Pydantic applies our configuration to a dataclass only within a list.
        fields: dict[str, Any] = _list_adapter(value_type).dump_python([value], mode="json")[0]
    except PydanticSerializationError as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise
    return fields


def parse_record(value_type: type[Value], fields: Any, path: FilePath) -> Value:
    """Build a value of this type from the fields of a file, and check it."""
    with _reporting_damage(path):
        # Pydantic applies our configuration to a dataclass only within a list.
        value: Value = _list_adapter(cast(Hashable, value_type)).validate_python([fields])[0]
    return value


@cache
def _list_adapter(value_type: Any) -> TypeAdapter[Any]:
    """Return pydantic's validator and serializer for a list of values of this type."""
    # Pydantic takes no configuration for a bare dataclass, but passes a list's on to its items.
    return TypeAdapter(list[value_type], config=_STRICT_CONFIG)


@contextmanager
def _reporting_damage(path: FilePath) -> Iterator[None]:
    """Turn whatever a damaged file raises into an error that names the file."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
            raise InputError(f"{path} is damaged. {cause}") from cause
        # The value was validated in a list of one, whose index starts the path.
        place = ".".join(map(str, first["loc"][1:]))
        where = f" at {place}" if place else ""
        raise InputError(f"{path} is damaged{where}: {first['msg']}.") from error
    except RecursionError as error:
        raise InputError(f"{path} is damaged: it is nested too deeply.") from error
    # Fields that pass one by one can still contradict each other in ways that no check foresaw.
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: its parts do not agree ({error!r:.200}).") from error


def document_schema(kind: str, value_type: Any) -> dict[str, Any]:
    """Return the JSON Schema of the files that `write_document` makes from values of this type."""
    # Pydantic describes a list of the type, so the schema of its items is lifted to the top.
    list_schema = _list_adapter(value_type).json_schema()
    definitions = list_schema["$defs"]
    name = list_schema["items"]["$ref"].rpartition("/")[2]
    schema: dict[str, Any] = dict(definitions[name])
    is_recursive = json.dumps(list_schema["items"]["$ref"]) in json.dumps(definitions)
    if not is_recursive:
        del definitions[name]
    if definitions:
        schema["$defs"] = definitions
    header = {
        "kind": {"const": kind},
        "format_version": {"const": FORMAT_VERSION},
        "package_version": {"type": "string"},
    }
    schema["properties"] = header | schema["properties"]
    schema["required"] = [*header, *schema.get("required", [])]
    return schema
