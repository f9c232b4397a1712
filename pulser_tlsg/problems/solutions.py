"""The two shapes of a solution, and how they are shown."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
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


def labels_to_text(labels: Collection[Hashable]) -> dict[Hashable, str]:
    """Each label for a terminal. Plain text is bare, unless two labels would then look alike.

    >>> [*labels_to_text([1, "a"]).values()], [*labels_to_text([1, "1"]).values()]
    (['1', 'a'], ['1', "'1'"])
    """
    bare = {label: _to_text(label, quote=False) for label in labels}
    if len(set(bare.values())) == len(bare):
        return bare
    return {label: _to_text(label, quote=True) for label in labels}


def mapping_to_json(solution: Mapping[Any, Any]) -> JsonValue:
    """A mapping as a JSON object, whose keys are text."""
    keys = [key if isinstance(key, str) else _to_text(key, quote=False) for key in solution]
    if len(set(keys)) < len(keys):
        # Such as 1 and "1".
        keys = [_to_text(key, quote=True) for key in solution]
    return dict(zip(keys, map(label_to_json, solution.values()), strict=True))


def _to_text(label: object, *, quote: bool) -> str:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, frozenset):
        return "{" + ", ".join(sorted(_to_text(part, quote=quote) for part in label)) + "}"
    if isinstance(label, tuple):
        parts = ", ".join(_to_text(part, quote=quote) for part in label)
        return f"({parts},)" if len(label) == 1 else f"({parts})"
    if isinstance(label, str):
        is_plain = label and label.isprintable() and label == label.strip() and "," not in label
        return label if is_plain and not quote else repr(label)
    return str(label)
