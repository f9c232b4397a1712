"""`save` and `load`, and the loading of whatever a flag or a key of a spec names."""

from __future__ import annotations

import json
import os
import pkgutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import networkx as nx
import pulser
from pulser.register import RegisterLayout

from pulser_tlsg import storage
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.emulation.calibration import Calibration
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import NAMED_DEVICES, AnyDevice, resolve_device
from pulser_tlsg.errors import InputError, checks_keywords, one_of, option
from pulser_tlsg.formats import read
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.gadgets.gadget import gadget_from_json
from pulser_tlsg.problems.models import as_problem, from_model
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.storage import FilePath, decode_text, read_bytes, read_document
from pulser_tlsg.workflows.options import OPTIONS

_Loaded = TypeVar("_Loaded")


KINDS: Mapping[str, str] = MappingProxyType(
    {
        "problem": "Problem",
        "embedding": "Embedding",
        "encoding": "Encoding",
        "schedule": "Schedule",
        "variables": "TunedVariables",
        "shots": "Shots",
        "result": "Result",
        "hybrid-result": "HybridResult",
        "gadget": "gadgets.Gadget",
        "calibration": "Calibration",
    }
)
"""The public name of the class that each kind of file holds. It is imported when it is needed."""


def class_of_kind(kind: str) -> type[Any]:
    """Return the class that a saved file of this kind, such as "encoding", holds."""
    saved_class: type[Any] = pkgutil.resolve_name(f"pulser_tlsg:{KINDS[kind]}")
    return saved_class


@checks_keywords
def save(thing: object, path: FilePath) -> None:
    """Write an object of this package to a JSON file, atomically.

    It may be a problem, an embedding, an encoding, a schedule, tuned variables, shots, a result, a
    hybrid result, a gadget or a calibration. A graph or a model is saved as its problem.

    Labels may be str, int, float, bool, None, and tuples and frozensets of these.
    """
    _check_path(path, usage="save(thing, path)")
    thing = as_problem(thing) if isinstance(thing, nx.Graph) else from_model(thing) or thing
    for kind in KINDS:
        if isinstance(thing, class_of_kind(kind)):
            storage.write_document(path, kind, thing, class_of_kind(kind))
            return
    class_names = ", ".join(class_of_kind(kind).__name__ for kind in KINDS)
    remedy = " Plain counts can be saved as Shots(counts)." if isinstance(thing, Mapping) else ""
    raise InputError(f"A {type(thing).__name__} cannot be saved. These can: {class_names}.{remedy}")


@checks_keywords
def load(path: FilePath) -> Any:
    """Read what `save` wrote. A file whose parts disagree is refused."""
    return load_as(path)


def load_as(path: FilePath, *classes: type[_Loaded]) -> _Loaded:
    """Load a file that must hold one of these classes, or any if none is named."""
    _check_path(path, usage="load(path)")
    kind, fields = read_document(path)
    names = {each.__name__ for each in classes}
    wanted = [key for key, name in KINDS.items() if not names or name.split(".")[-1] in names]
    if kind not in wanted:
        raise InputError(f"{path} is of the kind {kind!r}, but this takes: {', '.join(wanted)}.")
    thing: _Loaded = storage.parse_record(class_of_kind(kind), fields, path)
    return thing


def load_embedding(path: FilePath) -> Embedding:
    """Load a saved embedding, or the embedding of a saved encoding."""
    saved: Any = load_as(path, Embedding, Encoding)
    return saved if isinstance(saved, Embedding) else saved.embedding


def load_gadgets(path: FilePath) -> list[Gadget]:
    """Load a saved gadget, or the one that ``tlsg gadgets search --json`` printed, as a list."""
    if is_saved(path):
        return [load_as(path, Gadget)]
    fields = storage.read_json(path)
    try:
        named = {"name": Path(path).stem} | fields if isinstance(fields, dict) else fields
        return [gadget_from_json(named)]
    except InputError as error:
        raise InputError(f"{path} does not hold one gadget. {error}") from error


def load_pulser(path: FilePath, kind: type[_Loaded]) -> _Loaded:
    """Load one of Pulser's own objects, of the class ``kind``, from its abstract JSON."""
    text = json.dumps(storage.read_json(path))
    try:
        thing: _Loaded = kind.from_abstract_repr(text)  # type: ignore[attr-defined]
    except Exception as error:  # Pulser passes on whatever its schema checker raises.
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"{path} is not a Pulser {kind.__name__} as its to_abstract_repr() writes it: {reason}."
        ) from error
    return thing


def _check_path(path: object, *, usage: str) -> None:
    """Refuse a path that is not one, as when the arguments are swapped."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"The path is of type {type(path).__name__}, but must name a file: {usage}."
        )


def absolute_path(spec_folder: Path, name: str) -> Path:
    """Return the absolute path of a file name that is relative to a spec, or begins with ~/.

    Being absolute, it is never taken for "-", which stands for standard input.
    """
    if "\0" in name:
        raise InputError(f"{name!r} cannot name a file.")
    return spec_folder.absolute() / (Path.home() / name[2:] if name.startswith("~/") else name)


def is_saved(path: FilePath) -> bool:
    """Return whether `save` wrote a file. A stream gives False, since a look would consume it."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            # In any text encoding, 800 bytes hold the first 200 characters.
            start = decode_text(read_bytes(path)[:800])[0][:200].lstrip()
            # The header is enough, so that a damaged or newer file is refused as such.
            return start[:1] == "{" and ('"format_version"' in start or bool(read_document(path)))
    return False


def read_problem(path: FilePath, **options: Any) -> Problem:
    """Load a saved problem, or read one from a file of any format with the options of `read`."""
    if not is_saved(path):
        return read(path, **options)
    for name, value in options.items():
        if value != OPTIONS[name].default:
            raise InputError(f"{path} is a saved file, so {option(name)} does not apply.", at=name)
    kind, _ = read_document(path)
    if kind in ("embedding", "encoding"):
        raise InputError(
            f"{path} holds atoms, but this takes the problem's own file. To reuse the atoms, "
            f"give that file and add {option('embedding', str(path))}."
        )
    kinds: tuple[type[Any], ...] = (Problem, Gadget)
    return as_problem(load_as(path, *kinds))


FILE_LOADERS: Mapping[str, Callable[[FilePath], Any]] = {
    "weights": lambda path: path,
    "device": resolve_device,
    "embedding": load_embedding,
    "gadgets": load_gadgets,
    "layout": lambda path: load_pulser(path, RegisterLayout),
    "schedule": lambda path: load_as(path, Schedule),
    "noise": lambda path: (
        load_as(path, Calibration) if is_saved(path) else load_pulser(path, pulser.NoiseModel)
    ),
}
"""The function that loads the file of each option that may name one."""

# These end the list of valid names in an error message.
_FILE_HINT_BY_OPTION = {
    "device": "or a file, such as 'tlsg device NAME -o FILE' saves",
    "gadgets": "or a gadget's file, such as 'tlsg gadgets search -o FILE' saves",
    "layout": "the device's calibrated layouts, or a serialized layout's file",
    "noise": "or the file of a calibration or of a serialized NoiseModel",
}


def load_option(
    name: str, text: FilePath, *, spec_folder: Path | None = None, device: AnyDevice | None = None
) -> Any:
    """Return what an option's text stands for: the object of that name, or else of that file.

    Args:
        name: The name of the option.
        text: The option's value, which is a name or a path.
        spec_folder: The folder of the spec that names the file.
        device: The device whose calibrated layouts may be named.
    """
    named_objects: Mapping[str, Mapping[str, Any]] = {
        "device": NAMED_DEVICES,
        # The names give lists of extra gadgets, and the library alone needs none.
        "gadgets": {"library": []} | {key: [each] for key, each in library.by_name().items()},
        "layout": getattr(device, "calibrated_register_layouts", {}),
        # The two names of a device's own noise stay text, and are resolved when it is emulated.
        "noise": {"device": "device", "listed": "listed", "none": None},
    }
    path = absolute_path(spec_folder, text) if spec_folder and isinstance(text, str) else text
    if isinstance(text, str) and name in named_objects:
        for spelling in (text, text.lower()):
            if spelling in named_objects[name]:
                return named_objects[name][spelling]
        # Text that is no file and has no file ending is likely a misspelt name, and is refused.
        if not (Path(path).suffix[1:].isalpha() or Path(path).exists()):
            one_of(name, text, [*named_objects[name], _FILE_HINT_BY_OPTION[name]])
    return FILE_LOADERS[name](path)
