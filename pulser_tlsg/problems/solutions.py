"""The two shapes of a solution, and how they are shown."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import JsonValue


class Assignment(Mapping[Any, Any]):
    """A hashable read-only mapping from variables to their values. It equals the same dict."""

    __slots__ = ("_values",)

    def __init__(self, values: Mapping[Any, Any] | Iterable[tuple[Hashable, Any]]) -> None:
        self._values = dict(values)

    def __getitem__(self, variable: Hashable) -> Any:
        return self._values[variable]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Assignment, (self._values,)


def label_to_json(label: object) -> JsonValue:
    """A label as the nearest plain JSON, for programs that read results."""
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    if isinstance(label, frozenset):
        return sorted(map(label_to_json, label), key=repr)
    return str(label)


def label_to_text(label: object) -> str:
    """A label for a terminal: bare if that is unambiguous, else as Python writes it."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, frozenset):
        return "{" + ", ".join(sorted(map(label_to_text, label))) + "}"
    if isinstance(label, tuple):
        return "(" + ", ".join(map(label_to_text, label)) + ")"
    if isinstance(label, str):
        is_plain = label and label.isprintable() and label == label.strip() and "," not in label
        return label if is_plain else repr(label)
    return str(label)


def mapping_to_json(solution: Mapping[Any, Any]) -> JsonValue:
    """A mapping as a JSON object, whose keys are text."""
    keys = [key if isinstance(key, str) else label_to_text(key) for key in solution]
    if len(set(keys)) < len(keys):
        # Such as 1 and "1".
        keys = [repr(key) for key in solution]
    return dict(zip(keys, map(label_to_json, solution.values()), strict=True))
