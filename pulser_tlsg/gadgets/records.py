"""A gadget as part of a saved file."""

from __future__ import annotations

import math

from pydantic import StrictFloat, StrictInt

from pulser_tlsg.errors import InputError
from pulser_tlsg.gadgets.gadget import Gadget
from pulser_tlsg.storage import Record

_Pairs = tuple[tuple[StrictInt, StrictInt], ...]


class GadgetRecord(Record):
    """A gadget, with the table and the energy that it must have."""

    name: str
    lattice: str | None
    sites: _Pairs
    weights: tuple[StrictInt | StrictFloat, ...]
    pins: tuple[StrictInt, ...]
    edges: _Pairs
    ground_states: tuple[str, ...]
    energy: StrictInt | StrictFloat
    stands_for_edges_between_pins: _Pairs | None
    credit: str


def gadget_to_record(gadget: Gadget) -> GadgetRecord:
    """The record of a gadget."""
    return GadgetRecord(**{name: getattr(gadget, name) for name in GadgetRecord.model_fields})


def gadget_from_record(record: GadgetRecord) -> Gadget:
    """The gadget of a record, checked against the definitions."""
    gadget = Gadget(**record.model_dump(exclude={"energy"}))
    if not math.isclose(gadget.energy, record.energy):
        raise InputError(
            f"The gadget's energy is given as {record.energy}, but its atoms have {gadget.energy}."
        )
    return gadget
