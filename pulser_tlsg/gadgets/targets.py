"""What a gadget search looks for, and checks of a gadget that share no code with the search."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations, product
from typing import NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.errors import InputError, RunError, one_of
from pulser_tlsg.exact.mwis import adjacency_matrix, all_independent_sets
from pulser_tlsg.gadgets.gadget import Gadget, Pair, truth_table
from pulser_tlsg.lattice import lattice_named

MAX_PINS = 7

_GATE_TABLES = {
    "and": "000,010,100,111",
    "nand": "001,011,101,110",
    "or": "000,011,101,111",
    "nor": "001,010,100,110",
    "xor": "000,011,101,110",
    "xnor": "001,010,100,111",
    "not": "01,10",
    "copy": "00,11",
    "branch": "000,111",
    "t_connection": "000,010,101",
    "crossing_with_edge": "0000,0101,1010",
}
_UNWEIGHTED_GATE_EDGES = {"not": "0-1", "crossing": "0-2,1-3"}
GATES = (*_GATE_TABLES, "crossing")
_CROSSING_PIN_ORDER = (0, 1, 2, 3)


@dataclass(frozen=True)
class GadgetTarget:
    """A gadget to find: one with any of ``tables``, or an unweighted one that replaces edges."""

    name: str
    pin_count: int
    tables: tuple[tuple[str, ...], ...] = ()
    replaced_edges: tuple[Pair, ...] | None = None
    cyclic_order: tuple[int, ...] | None = None
    """For a crossing, the order in which its four pins must lie around the mask."""


class PinOrder(NamedTuple):
    """An assignment of a target's columns to pins, which are sorted by their atoms' numbers."""

    target: GadgetTarget
    table: tuple[str, ...]
    pin_of_column: tuple[int, ...]
    """For each column, the rank of its pin among the sorted ones."""


def target_of(wanted: str | Iterable[str], unweighted: bool = False) -> GadgetTarget:
    """Return the target for a gate's name, rows like ``"01,10"``, or edges like ``"0-2,1-3"``.

    A target is what a gadget search must find. ``unweighted`` asks for a named gate's form with
    equal weights, and is refused for rows. If the rows are those of two independent wires, the
    gadget must be a crossing, and so gets the cyclic order in which its pins must lie around it.

    >>> target_of("Nand").tables
    (('001', '011', '101', '110'),)
    """
    if isinstance(wanted, str) and re.match(r"\s*\d+\s*-", wanted):
        return _edge_target(wanted)
    if isinstance(wanted, str) and not re.match(r"\s*\d", wanted):
        return _gate_target(wanted, unweighted)
    rows = truth_table(wanted)
    if unweighted:
        raise _no_unweighted_form_error(",".join(rows))
    _check_pin_count(len(rows[0]))
    return GadgetTarget(
        ",".join(rows), len(rows[0]), (rows,), cyclic_order=_pin_order_if_crossing(rows)
    )


def pin_orders(target: GadgetTarget) -> Iterator[PinOrder]:
    """Yield each way to assign the columns of a wanted truth table to a candidate's sorted pins.

    Of assignments that ask the same of the pins, such as AND with its inputs swapped, only one is
    yielded. An unweighted target has edges between its pins in place of a table.
    """
    seen, edges = set(), target.replaced_edges or ()
    opposite = (target.cyclic_order[::2], target.cyclic_order[1::2]) if target.cyclic_order else ()
    for table, pin_of_column in product(
        target.tables or [()], permutations(range(target.pin_count))
    ):
        # Two orders are equivalent if they ask for the same rows, edges and opposite pins.
        requirement = (
            frozenset(pattern_of(row, pin_of_column) for row in table),
            frozenset(frozenset(pin_of_column[column] for column in pair) for pair in edges),
            frozenset(frozenset(pin_of_column[column] for column in pair) for pair in opposite),
        )
        if requirement not in seen:
            seen.add(requirement)
            yield PinOrder(target, table, pin_of_column)


def pattern_of(row: str, pin_of_column: Iterable[int]) -> int:
    """Return a truth table's row, such as "101", as an integer with a bit for each pin."""
    return sum(int(digit) << pin for digit, pin in zip(row, pin_of_column, strict=True))


def _gate_target(name: str, unweighted: bool) -> GadgetTarget:
    """Return what a gadget search must find for a named gate: its truth table and its pin count.

    An ``unweighted`` gate has the edges between pins that it must replace, in place of a table.
    """
    gate = one_of("gate", name.strip().lower().replace("-", "_"), GATES)
    if unweighted:
        if gate not in _UNWEIGHTED_GATE_EDGES:
            raise _no_unweighted_form_error(name)
        return _edge_target(_UNWEIGHTED_GATE_EDGES[gate], f"unweighted_{gate}")
    if gate == "crossing":
        # Each wire may copy or negate. Negating only the first wire is left out, since it is the
        # same as negating only the second with the pins in another order.
        tables = tuple(_crossing_table(*negated) for negated in ((0, 0), (0, 1), (1, 1)))
        return GadgetTarget(gate, 4, tables, cyclic_order=_CROSSING_PIN_ORDER)
    rows = truth_table(_GATE_TABLES[gate])
    return GadgetTarget(
        gate,
        len(rows[0]),
        (rows,),
        cyclic_order=_CROSSING_PIN_ORDER if "crossing" in gate else None,
    )


def _crossing_table(first_negated: int, second_negated: int) -> tuple[str, ...]:
    """Return the table of two independent wires, 0 to 2 and 1 to 3, which copy or negate."""
    bits = product((0, 1), repeat=2)
    return tuple(f"{a}{b}{a ^ first_negated}{b ^ second_negated}" for a, b in bits)


def _pin_order_if_crossing(rows: tuple[str, ...]) -> tuple[int, ...] | None:
    """Return the order in which a crossing's pins lie around it, or None for any other table.

    A crossing is two independent wires, each of which copies or negates. The three ways to pair up
    four pins are tried, and in the result the ends of each wire lie opposite.
    """
    if len(rows[0]) == 4:
        for order in ((0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2)):
            reordered = tuple(sorted("".join(row[column] for column in order) for row in rows))
            if any(reordered == _crossing_table(*negated) for negated in product((0, 1), repeat=2)):
                return order
    return None


def _edge_target(text: str, name: str | None = None) -> GadgetTarget:
    """Return the target of an unweighted gadget that replaces edges such as ``"0-2,1-3"``."""
    pairs = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*-\s*(\d{1,9})\s*", part)
        if match is None or int(match[1]) == int(match[2]):
            raise InputError(
                f"The edge {part!r} must join two different pins by their numbers, as in 0-2,1-3."
            )
        first, second = sorted(map(int, match.groups()))
        pairs.add((first, second))
    edges = tuple(sorted(pairs))
    pin_count = max(second for _, second in edges) + 1
    _check_pin_count(pin_count)
    edges_cross = pin_count == 4 and {(0, 2), (1, 3)} <= pairs
    return GadgetTarget(
        name or ",".join(f"{i}-{j}" for i, j in edges),
        pin_count,
        replaced_edges=edges,
        cyclic_order=_CROSSING_PIN_ORDER if edges_cross else None,
    )


def _check_pin_count(pins: int) -> None:
    """Refuse a target with more pins than the search takes."""
    if pins > MAX_PINS:
        raise InputError(
            f"The target has {pins} pins, but the search takes at most {MAX_PINS}. "
            "Compose it from smaller gadgets."
        )


def _no_unweighted_form_error(name: str) -> InputError:
    """Return the error for a truth table that was asked for as an unweighted gadget."""
    return InputError(
        f"An unweighted gadget stands for edges between its pins, and {name} is a table. "
        f"Ask for {' or '.join(_UNWEIGHTED_GATE_EDGES)}, or for edges such as 0-2,1-3. "
        "For a table with equal weights, set the largest weight to 1."
    )


def describe_mismatch(gadget: Gadget, wanted: str | tuple[str, ...]) -> str | None:
    """Return a sentence on how a gadget differs from a named gate or a table, or else None.

    A named gate asks an unweighted gadget to replace certain edges between its pins, and any other
    for a truth table. A crossing, which has a ``cyclic_order`` of pins, also needs outside sites
    (ports) at which wires can attach in that order.
    """
    found = ",".join(gadget.ground_states)
    if not isinstance(wanted, str):
        if gadget.ground_states == wanted:
            return None
        return f"Its ground states show {found}, which is not {','.join(wanted)}."
    replaced_edges = gadget.stands_for_edges_between_pins
    target = target_of(wanted, unweighted=replaced_edges is not None)
    if target.replaced_edges is not None:
        if replaced_edges != target.replaced_edges or len(gadget.pins) != target.pin_count:
            return f"It does not stand for the edges of {wanted}."
    elif not _has_table_of(gadget, target):
        return f"Its ground states show {found}, which is not {wanted}."
    if target.cyclic_order and gadget.lattice and not _wires_cross(gadget, gadget.lattice):
        return "Its wires do not cross: their pins need ports that alternate around it."
    return None


def _has_table_of(gadget: Gadget, target: GadgetTarget) -> bool:
    """Return whether a gadget has a wanted truth table.

    A crossing matches if its table is that of two independent wires, each of which copies or
    negates, between the same pairs of pins as in the target. Both pairings are given as an order of
    the pins around the gadget, in which the ends of each wire lie opposite.
    """
    if target.name == "crossing":
        return _pin_order_if_crossing(gadget.ground_states) == target.cyclic_order
    return gadget.ground_states in target.tables


def _wires_cross(gadget: Gadget, lattice: str) -> bool:
    """Return whether the wire through a gadget's pins 0 and 2 crosses that through pins 1 and 3.

    A wire attaches at a port, which is an outside site that touches only that pin. The wires cross
    if ports of the pins 0, 1, 2 and 3 occur in that order around the boundary, in either direction.
    The pins must also lie in one connected component.
    """
    from pulser_tlsg.gadgets.masks import describe_masks
    from pulser_tlsg.gadgets.sieve import pins_alternate

    graph = nx.Graph(gadget.edges)
    graph.add_nodes_from(gadget.pins)
    part = nx.node_connected_component(graph, gadget.pins[0])
    if not part.issuperset(gadget.pins):
        return False
    # `describe_masks` needs the leftmost atom of the lowest row first.
    atoms = sorted(part, key=lambda atom: gadget.sites[atom][::-1])
    left, bottom = gadget.sites[atoms[0]]
    sites = [(q - left, r - bottom) for q, r in map(gadget.sites.__getitem__, atoms)]
    (ports,) = describe_masks(lattice_named(lattice), np.array([sites], dtype=np.int64)).port_atoms
    pins = np.array([atoms.index(pin) for pin in gadget.pins], dtype=np.int64)
    return pins_alternate(ports, pins, cyclic_order=np.arange(4, dtype=np.int64))


def confirm_by_enumeration(gadget: Gadget) -> None:
    """Check a gadget's table and energy, or its offset, against all its independent sets.

    A weighted gadget must reach its energy exactly once on each row of its table, and on no other
    row. An unweighted one stands for edges between its pins. Whichever pins are allowed to be
    excited, its largest independent set must exceed that of those edges by ``gadget.offset``.
    Raises `RunError` if the check fails.
    """
    # For each row on the pins: the largest weight, and how many sets have it.
    heaviest: dict[str, tuple[float, int]] = {}
    for chosen in _independent_sets(len(gadget), gadget.edges):
        row = "".join("1" if pin in chosen else "0" for pin in gadget.pins)
        weight = sum(gadget.weights[atom] for atom in chosen)
        best, ties = heaviest.get(row, (weight, 0))
        if weight >= best:
            heaviest[row] = weight, ties + 1 if weight == best else 1
    if gadget.stands_for_edges_between_pins is None:
        top = {row: (w, ties) for row, (w, ties) in heaviest.items() if w >= gadget.energy}
        holds = top == dict.fromkeys(gadget.ground_states, (gadget.energy, 1))
    else:
        sizes = {row: size for row, (size, _) in heaviest.items()}
        holds = _adds_constant(sizes, gadget.stands_for_edges_between_pins, gadget.offset)
    if not holds:
        raise RunError(f"Enumeration contradicts {gadget}. This is a bug: please report it.")


def _adds_constant(sizes: Mapping[str, float], edges: Iterable[Pair], offset: int | None) -> bool:
    """Return whether a gadget adds ``offset`` to the independence number of the edges it replaces.

    That must hold whichever pins are free to be excited. ``sizes`` maps each row of bits on the
    pins, such as "0101", to the size of the gadget's largest independent set that shows it.
    """
    pin_count = len(next(iter(sizes)))
    replaced_sets = _independent_sets(pin_count, edges)
    by_excited_pins = {
        frozenset(pin for pin, bit in enumerate(row) if bit == "1"): size
        for row, size in sizes.items()
    }
    return all(
        max(size for used, size in by_excited_pins.items() if used <= free)
        - max(len(used) for used in replaced_sets if used <= free)
        == offset
        for free in _independent_sets(pin_count, ())
    )


def _independent_sets(count: int, edges: Iterable[Pair]) -> list[frozenset[int]]:
    """Return every independent set of a graph on the vertices 0 to count − 1."""
    rows = all_independent_sets(adjacency_matrix(count, edges))
    return [frozenset(np.flatnonzero(row).tolist()) for row in rows]
