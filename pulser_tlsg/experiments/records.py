"""The files of an output folder that are an experiment's own."""

from __future__ import annotations

from functools import cache
from importlib import metadata
from typing import Literal

from pydantic import JsonValue

from pulser_tlsg.storage import Record
from pulser_tlsg.version import __version__

POINT, RUN = "point", "run"

Cell = bool | int | float | str | None

_PACKAGES = ("pulser-core", "pulser-simulation", "emu-mps", "networkx", "numba", "numpy", "scipy")


class PointRecord(Record):
    """What became of one point. Only one that is done is never tried again."""

    status: Literal["done", "failed", "pending"]
    error: str | None
    warnings: list[str]
    columns: dict[str, Cell]
    versions: dict[str, str]


class PlannedPoint(Record):
    """A point's settings with every default filled in, and the names of its files."""

    point: str
    case: str | None
    encoding: str
    counts: str
    sampling_seed: int
    settings: dict[str, JsonValue]


class RunRecord(Record):
    """The resolved spec of the latest run into a folder."""

    description: str | None
    versions: dict[str, str]
    plots: list[str]
    points: list[PlannedPoint]


@cache
def versions() -> dict[str, str]:
    """Of the installed packages that bear on a result."""
    found = {"pulser-tlsg": __version__}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found
