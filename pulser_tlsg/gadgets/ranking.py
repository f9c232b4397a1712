"""The order of found gadgets, and which of them are the same."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from pulser_tlsg.gadgets.enumeration import tail_gap
from pulser_tlsg.gadgets.gadget import Gadget
from pulser_tlsg.lattice import lattice_named, transform

RANKS = ("atoms", "weight", "gap")


def ranked(gadgets: Iterable[Gadget], rank: str) -> list[Gadget]:
    """Best first, and only the best of those with the same atoms and pins up to symmetry."""

    def key(gadget: Gadget) -> tuple[object, ...]:
        merits = {
            "atoms": len(gadget),
            "weight": max(gadget.weights),
            "total": sum(gadget.weights),
            "gap": -(tail_gap(gadget) or 0),
        }
        return merits[rank], *merits.values(), gadget.sites, gadget.edges, gadget.pins

    distinct: dict[Hashable, Gadget] = {}
    for gadget in sorted(gadgets, key=key):
        distinct.setdefault(_shape(gadget), gadget)
    return list(distinct.values())


def _shape(gadget: Gadget) -> Hashable:
    """The atoms and what their pins do, whatever the orientation and the order of the columns."""
    images = [[(atom, 0) for atom in range(len(gadget))]]
    if gadget.lattice is not None:
        symmetries = lattice_named(gadget.lattice).symmetries
        images = [transform(gadget.sites, symmetry) for symmetry in symmetries]
    forms = []
    for image in images:
        left, bottom = min(image)
        sites = [(q - left, r - bottom) for q, r in image]
        pins = [sites[pin] for pin in gadget.pins]
        groups = gadget.stands_for_edges_between_pins or [
            [column for column, digit in enumerate(row) if digit == "1"]
            for row in gadget.ground_states
        ]
        roles = sorted(tuple(sorted(pins[column] for column in group)) for group in groups)
        forms.append((tuple(sorted(sites)), tuple(sorted(pins)), tuple(roles)))
    return min(forms), None if gadget.lattice else gadget.edges
