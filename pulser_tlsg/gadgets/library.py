"""The known gadgets, and `compose`, which joins gadgets at their pins into larger ones.

Each gadget is checked when this module is imported. The pins of a crossing are in order around it,
so that pins 0 and 2 carry one wire, and pins 1 and 3 the other. A logic gate's pins are its inputs
and then its output.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pulser_tlsg.errors import InputError, checks_keywords, whole_number
from pulser_tlsg.gadgets.gadget import SEARCH_CREDIT, Gadget
from pulser_tlsg.lattice import Lattice, Site, lattice_named, transform

_PAN_CREDIT = "Pan, Zhou, Lu and Liu, arXiv:2510.25249"
_NGUYEN_CREDIT = "Nguyen et al., PRX Quantum 4, 010316 (2023)"


def copy_wire(n: int) -> Gadget:
    """Return a straight wire of 2n NOT gadgets, with 2n + 1 atoms, whose two ends are equal.

    >>> copy_wire(2).weights
    (1, 2, 2, 2, 1)
    """
    last = 2 * whole_number("n", n, least=1)
    return Gadget(
        name="copy_wire",
        sites=[(q, 0) for q in range(last + 1)],
        weights=[1, *[2] * (last - 1), 1],
        pins=[0, last],
        ground_states=["00", "11"],
        credit=_NGUYEN_CREDIT,
    )


# fmt: off
NOT = Gadget(
    name="not",
    sites=[(0, 0), (1, 0)],
    weights=[1, 1],
    pins=[0, 1],
    ground_states=["01", "10"],
    credit=_NGUYEN_CREDIT,
)
BRANCH = Gadget(
    name="branch",
    sites=[(1, 1), (1, 0), (0, 2), (2, 1)],
    weights=[3, 1, 1, 1],
    pins=[1, 2, 3],
    ground_states=["000", "111"],
    credit="three NOT gadgets that share an atom",
)
T_CONNECTION = Gadget(
    name="t_connection",
    sites=[(1, 0), (0, 1), (0, 2), (1, 1)],
    weights=[1, 2, 1, 2],
    pins=[0, 1, 2],
    ground_states=["000", "010", "101"],
    credit=_PAN_CREDIT,
)
CROSSING = Gadget(
    name="crossing",
    sites=[(2, 0), (0, 2), (4, 0), (0, 4), (0, 3), (1, 1),
           (1, 2), (1, 3), (2, 1), (2, 2), (3, 0), (3, 1)],
    weights=[2, 2, 1, 1, 2, 2, 4, 2, 4, 3, 2, 2],
    pins=[0, 1, 3, 2],
    ground_states=["0000", "0101", "1010", "1111"],
    credit=_PAN_CREDIT,
)
CROSSING_WITH_EDGE = Gadget(
    name="crossing_with_edge",
    sites=[(1, 0), (0, 1), (1, 2), (0, 2), (1, 1)],
    weights=[1, 2, 1, 2, 3],
    pins=[0, 1, 3, 2],
    ground_states=["0000", "0101", "1010"],
    credit=_PAN_CREDIT,
)
KINGS_CROSSING = Gadget(
    name="kings_crossing",
    lattice="kings",
    sites=[(1, 1), (1, 2), (2, 1), (2, 2), (0, 1), (1, 3), (3, 2), (2, 0)],
    weights=[4, 4, 4, 4, 1, 1, 1, 1],
    pins=[4, 5, 6, 7],
    ground_states=["0011", "0110", "1001", "1100"],
    credit=_NGUYEN_CREDIT,
)
LIGHT_KINGS_CROSSING = Gadget(
    name="light_kings_crossing",
    lattice="kings",
    sites=KINGS_CROSSING.sites,
    weights=[3, 3, 3, 3, 1, 1, 1, 1],
    pins=KINGS_CROSSING.pins,
    ground_states=KINGS_CROSSING.ground_states,
    credit=f"the sites of {_NGUYEN_CREDIT}, with weights {SEARCH_CREDIT}",
)
UNWEIGHTED_CROSSING = Gadget(
    name="unweighted_crossing",
    sites=[(0, 0), (3, -7), (0, -1), (-2, -1), (-1, -1), (0, -2), (-2, -2), (0, -3),
           (1, -3), (2, -4), (-2, -3), (-1, -3), (1, -4), (2, -5), (-2, -4), (-1, -4),
           (0, -5), (1, -5), (2, -6), (-1, -5), (0, -6), (2, -7), (1, -7)],
    pins=[0, 14, 1, 9],
    stands_for_edges_between_pins=[(0, 2), (1, 3)],
    credit="GadgetSearch.jl, pull request 75",
)
AND = Gadget(
    name="and",
    sites=[(0, 1), (0, 2), (1, 0), (1, 1), (2, 0), (3, 0)],
    weights=[1, 1, 1, 2, 2, 1],
    pins=[5, 1, 2],
    ground_states=["000", "010", "100", "111"],
    credit=SEARCH_CREDIT,
)
NAND = Gadget(
    name="nand",
    sites=[(0, 0), (0, 2), (1, 0), (1, 1), (2, 0), (2, 1), (3, 0)],
    weights=[1, 1, 2, 2, 2, 1, 1],
    pins=[0, 6, 1],
    ground_states=["001", "011", "101", "110"],
    credit=SEARCH_CREDIT,
)
OR = Gadget(
    name="or",
    sites=[(0, 0), (0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)],
    weights=[1, 1, 1, 2, 1, 2, 1],
    pins=[0, 4, 5],
    ground_states=["000", "011", "101", "111"],
    credit=SEARCH_CREDIT,
)
NOR = Gadget(
    name="nor",
    sites=[(0, 1), (0, 2), (1, 0), (1, 1), (2, 0), (3, 0)],
    weights=[1, 1, 1, 2, 2, 1],
    pins=[5, 1, 0],
    ground_states=["001", "010", "100", "110"],
    credit=SEARCH_CREDIT,
)
XOR = Gadget(
    name="xor",
    sites=[(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0), (3, 0)],
    weights=[1, 2, 1, 2, 2, 2, 1],
    pins=[0, 2, 6],
    ground_states=["000", "011", "101", "110"],
    credit=SEARCH_CREDIT,
)
# fmt: on


def by_name() -> dict[str, Gadget]:
    """Return the library's gadgets by their names, with the shortest copy wire."""
    # The gadgets are this module's exported constants, whose names are in capitals.
    gadgets = [globals()[name] for name in __all__ if name.isupper()]
    return {gadget.name: gadget for gadget in (*gadgets, copy_wire(1))}


__all__ = [
    "AND",
    "BRANCH",
    "CROSSING",
    "CROSSING_WITH_EDGE",
    "KINGS_CROSSING",
    "LIGHT_KINGS_CROSSING",
    "NAND",
    "NOR",
    "NOT",
    "OR",
    "T_CONNECTION",
    "UNWEIGHTED_CROSSING",
    "XOR",
    "copy_wire",
]


@checks_keywords
def compose(
    first: Gadget,
    second: Gadget,
    *,
    merge: Mapping[int, int],
    move: bool = True,
    name: str | None = None,
) -> Gadget:
    """Merge pins of two gadgets and add their weights, so that both tables hold at once.

    ``merge`` maps columns of the first table to columns of the second. The result has the first
    gadget's columns, and then the second's that were not merged.

    The second gadget is turned, mirrored and shifted to where it fits with the weakest tails,
    unless ``move`` is False. A merge that would add an edge is refused.

    >>> from pulser_tlsg.gadgets.library import NOT
    >>> wire = compose(NOT, NOT, merge={1: 0})
    >>> wire.weights, wire.ground_states
    ((1, 2, 1), ('010', '101'))
    """
    _check_composable(first, second)
    columns = _merged_columns(first, second, merge)
    rows = [
        row + "".join(bit for column, bit in enumerate(other) if column not in columns.values())
        for row in first.ground_states
        for other in second.ground_states
        if all(row[in_first] == other[in_second] for in_first, in_second in columns.items())
    ]
    if not rows:
        raise InputError(
            f"No row of {first.name} agrees with a row of {second.name} on the pins {columns}. "
            "Merge other pins."
        )

    shared = {
        second.pins[in_second]: first.pins[in_first] for in_first, in_second in columns.items()
    }
    added = [atom for atom in range(len(second)) if atom not in shared]
    renumbered = shared | {atom: len(first) + i for i, atom in enumerate(added)}
    weights = [*first.weights, *(second.weights[atom] for atom in added)]
    for in_second, in_first in shared.items():
        weights[in_first] += second.weights[in_second]
    sites = list(first.sites)
    if first.lattice is not None:
        placed = _place_second(lattice_named(first.lattice), first, second, shared, move)
        sites += [placed[atom] for atom in added]
    return Gadget(
        sites=sites,
        weights=weights,
        pins=[*first.pins, *(renumbered[pin] for pin in second.pins if pin not in shared)],
        lattice=first.lattice,
        edges=[*first.edges, *((renumbered[i], renumbered[j]) for i, j in second.edges)],
        ground_states=rows,
        name=f"{first.name} + {second.name}" if name is None else name,
    )


def _check_composable(first: Gadget, second: Gadget) -> None:
    """Refuse anything but two weighted gadgets on the same lattice."""
    for part in (first, second):
        if not isinstance(part, Gadget):
            raise InputError(
                f"Only gadgets compose, but one part is of type {type(part).__name__}."
            )
        if part.stands_for_edges_between_pins is not None:
            raise InputError(
                f"{part.name} is unweighted: it keeps an optimum, not a table, so it does not "
                "compose by adding weights. Use a weighted gadget."
            )
    if first.lattice != second.lattice:
        raise InputError(
            f"{first.name} has the lattice {first.lattice!r} and {second.name} has "
            f"{second.lattice!r}, but they must have the same."
        )


def _merged_columns(first: Gadget, second: Gadget, merge: Mapping[int, int]) -> dict[int, int]:
    """Return ``merge`` as a dict, after checking that it names existing pins, each once.

    It maps columns of the first gadget's truth table to columns of the second's.
    """
    if not isinstance(merge, Mapping) or not merge:
        raise InputError(
            f"merge is {merge!r}, but must map pins of the first gadget to pins of the second, "
            "as in {2: 0}."
        )
    for part, columns in ((first, list(merge)), (second, list(merge.values()))):
        for column in columns:
            if whole_number("A pin in merge", column) >= len(part.pins):
                raise InputError(
                    f"merge names pin {column} of {part.name}, "
                    f"which has the pins 0 to {len(part.pins) - 1}."
                )
            if columns.count(column) > 1:
                raise InputError(f"merge names pin {column} of {part.name} twice. Name it once.")
    return dict(merge)


def _place_second(
    lattice: Lattice, first: Gadget, second: Gadget, shared: Mapping[int, int], move: bool
) -> Sequence[Site]:
    """Return the second gadget's sites, placed so that only its shared atoms meet the first.

    ``shared`` maps atoms of the second gadget to the atoms of the first whose sites they must take.
    With ``move``, every symmetry of the lattice is tried, and the placement with the least 1/r⁶
    interaction between the two gadgets wins.
    """
    placements: list[Sequence[Site]] = [second.sites]
    if move:
        in_second, in_first = next(iter(shared.items()))
        placements = []
        for symmetry in lattice.symmetries:
            q, r = transform(second.sites, symmetry)[in_second]
            to_q, to_r = first.sites[in_first]
            placements.append(transform(second.sites, symmetry, (to_q - q, to_r - r)))
    aligned = [
        sites for sites in placements if all(sites[i] == first.sites[j] for i, j in shared.items())
    ]
    if not aligned:
        raise InputError(
            f"The pins to merge of {first.name} and {second.name} do not lie on the same sites"
            + (", however it is turned." if move else ".")
            + " Lengthen one with a copy wire."
        )

    first_only = _sites_except(first.sites, shared.values())
    blockaded = {near for site in first_only for near in (site, *lattice.neighbours(site))}
    clear = [sites for sites in aligned if blockaded.isdisjoint(_sites_except(sites, shared))]
    if not clear:
        clash = next(site for site in _sites_except(aligned[0], shared) if site in blockaded)
        raise InputError(
            f"The merge would add an edge: the atom of {second.name} at {clash} is on or beside "
            f"one of {first.name}"
            + (", and no other orientation is clear." if move else ".")
            + " Put a copy wire between them."
        )
    return min(clear, key=lambda sites: _tails(lattice, first_only, _sites_except(sites, shared)))


def _sites_except(sites: Sequence[Site], atoms: Collection[int]) -> list[Site]:
    """Return a gadget's sites without those of the atoms with these numbers."""
    return [site for atom, site in enumerate(sites) if atom not in atoms]


def _tails(lattice: Lattice, first: Sequence[Site], second: Sequence[Site]) -> float:
    """Return the sum of 1/r⁶ between the atoms on two lists of lattice sites."""
    apart = lattice.positions(first)[:, None] - lattice.positions(second)
    # Rounded, so that mirror images tie and the first one wins on every machine.
    return round(float(np.sum(np.sum(apart**2, axis=-1) ** -3)), 9)
