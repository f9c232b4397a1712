"""`Gadget`, and the checks of its definition."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from pydantic import StrictFloat, StrictInt

from pulser_tlsg.errors import InputError, one_of, positive_number
from pulser_tlsg.exact.mwis import MwisSolver, bit_positions, independence_by_pins, neighbour_masks
from pulser_tlsg.lattice import Site, lattice_named
from pulser_tlsg.reports import Reportable, Row, counted
from pulser_tlsg.storage import CheckedByInit

Pair: TypeAlias = tuple[StrictInt, StrictInt]

_MAX_GROUND_STATES = 1 << 16
_MAX_UNWEIGHTED_PINS = 8
_MAX_ROWS_SHOWN = 32
_MAX_GAP_ATOMS = 20
# For `tail_gap`, the heaviest atom's detuning as a share of the weakest blockade.
_DETUNING_PER_BLOCKADE = 0.8
SEARCH_CREDIT = "found by the search of pulser-tlsg"


class DefinitionError(InputError):
    """Raised for valid atoms and weights that do not meet the definition of a gadget."""


def truth_table(rows: str | Iterable[str]) -> tuple[str, ...]:
    """Return the rows of a truth table, checked and sorted. A string has commas between them.

    >>> truth_table("10, 01")
    ('01', '10')
    """
    if isinstance(rows, str):
        rows = [row.strip() for row in rows.split(",")]
    table = list(rows) if isinstance(rows, Iterable) else [rows]
    for row in table or [""]:  # An empty table is refused in the same words as an empty row.
        if not isinstance(row, str) or not row or set(row) - {"0", "1"}:
            raise InputError(
                f"The table has the row {row!r}, but rows are strings of 0 and 1, "
                "as in 000,010,100,111."
            )
        if len(row) != len(table[0]):
            raise InputError(
                f"The table's rows {table[0]} and {row} differ in length. "
                "Give each one digit for each pin."
            )
    return tuple(sorted(set(table)))


def _bits_on_pins(chosen: int, pins: Sequence[int]) -> str:
    """Return the bits that a set of atoms, given as a bit mask, has on the pins."""
    return "".join(str(chosen >> pin & 1) for pin in pins)


@dataclass(frozen=True, init=False)
class Gadget(CheckedByInit, Reportable):
    """Weighted atoms whose heaviest independent sets give the rows of a truth table on the pins.

    Making one checks the paper's definitions. Each row must have exactly one ground state, and
    if ``ground_states`` is given, the rows must be exactly those.

    >>> wire = Gadget(sites=[(0, 0), (1, 0), (2, 0)], weights=[1, 2, 1], pins=[0, 2])
    >>> wire.ground_states, wire.energy
    (('00', '11'), 2)

    A gadget off the lattice has ``edges`` in place of ``sites``. An unweighted gadget has
    ``stands_for_edges_between_pins`` in place of ``weights``: put in the place of those edges
    in any graph, it adds ``offset`` to the independence number. It may be degenerate.
    """

    name: str
    lattice: str | None
    """``"triangular"``, ``"kings"``, or None for a graph without positions."""
    sites: tuple[Pair, ...]
    """The lattice site of each atom; empty without a lattice."""
    weights: tuple[StrictInt | StrictFloat, ...]
    pins: tuple[StrictInt, ...]
    """The atoms that carry the table's columns."""
    edges: tuple[Pair, ...] = field(repr=False)
    """The pairs of atoms that blockade each other."""
    ground_states: tuple[str, ...]
    """The rows that the heaviest independent sets show on the pins, sorted."""
    credit: str = field(repr=False)
    stands_for_edges_between_pins: tuple[Pair, ...] | None = field(repr=False)
    """Pairs of positions in ``pins`` for an unweighted gadget, else None."""
    energy: StrictInt | StrictFloat
    """The weight of each ground state."""

    def __init__(
        self,
        *,
        sites: Iterable[Sequence[int]] = (),
        weights: Iterable[float] | None = None,
        pins: Iterable[int],
        lattice: str | None = None,
        edges: Iterable[Sequence[int]] | None = None,
        ground_states: Iterable[str] | None = None,
        stands_for_edges_between_pins: Iterable[Sequence[int]] | None = None,
        name: str = "gadget",
        credit: str = "",
    ) -> None:
        """Check the atoms, weights and pins, and find the ground states by an exact search.

        The pins are the atoms that carry the gadget's inputs and outputs. If ``ground_states`` is
        given, it must be the truth table that the search finds on them. With
        ``stands_for_edges_between_pins`` the gadget is unweighted, and must add a constant to the
        independence number of any graph in which it replaces those edges.
        """
        placed = _checked_pairs("sites", sites)
        given_edges = None if edges is None else _checked_pairs("edges", edges)
        given_pins = _checked_integers("pins", pins)
        unweighted = stands_for_edges_between_pins is not None
        if weights is None and not unweighted:
            raise InputError("A gadget needs weights, one for each atom.")
        if weights is None:
            named = [*given_pins, *(atom for edge in given_edges or () for atom in edge)]
            weights = [1] * (len(placed) or max(named, default=-1) + 1)
        atom_weights = _checked_weights(weights)
        lattice = "triangular" if placed and lattice is None else lattice
        bonds = _blockaded_pairs(lattice, placed, given_edges, len(atom_weights))
        _check_pins(given_pins, len(atom_weights))

        neighbours = neighbour_masks(len(atom_weights), bonds)
        replaced = None
        if stands_for_edges_between_pins is not None:
            label = "stands_for_edges_between_pins"
            replaced = _checked_edges(
                label, _checked_pairs(label, stands_for_edges_between_pins), len(given_pins)
            )
            # This refuses atoms that do not stand for the edges.
            _independence_offset(neighbours, atom_weights, given_pins, replaced)
        solver = MwisSolver(neighbours, atom_weights)
        states = _states_by_row(solver, given_pins, may_be_degenerate=unweighted)
        if ground_states is not None and (wanted := truth_table(ground_states)) != tuple(states):
            raise DefinitionError(
                f"The ground states show {', '.join(states)} on the pins, "
                f"but should show {', '.join(wanted)}. Check the weights and the pins' order."
            )
        # The dataclass is frozen, so its fields are set through its dictionary.
        vars(self).update(
            name=str(name),
            lattice=lattice,
            sites=placed,
            weights=atom_weights,
            pins=given_pins,
            edges=bonds,
            ground_states=tuple(states),
            credit=str(credit),
            stands_for_edges_between_pins=replaced,
            energy=solver.heaviest_weight,
        )

    @cached_property
    def offset(self) -> int | None:
        """What an unweighted gadget adds to the independence number, else None."""
        replaced = self.stands_for_edges_between_pins
        if replaced is None:
            return None
        neighbours = neighbour_masks(len(self), self.edges)
        return _independence_offset(neighbours, self.weights, self.pins, replaced)

    @cached_property
    def ground_sets(self) -> tuple[frozenset[int], ...]:
        """For each row of the truth table, the excited atoms of its ground state.

        If several states of an unweighted gadget tie in a row, any one of them is given.
        """
        solver = MwisSolver(neighbour_masks(len(self), self.edges), self.weights)
        states = _states_by_row(solver, self.pins, may_be_degenerate=True)
        return tuple(frozenset(bit_positions(state)) for state in states.values())

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Gadget:
        """Return a loaded gadget, after checking its saved table and energy."""
        return gadget_from_json(fields)

    def __len__(self) -> int:
        """Return the number of atoms."""
        return len(self.weights)

    def _rows(self) -> Iterator[Row]:
        """Yield the rows of the gadget's report, whose JSON is what `gadget_from_json` reads.

        A weighted gadget shows its truth table. An unweighted one shows the edges that it replaces,
        and ``offset``, which is what it adds to the independence number.
        """
        place = f" on the {self.lattice} lattice" if self.lattice else ""
        size = counted(len(self), "atom")
        yield Row("Gadget", f"{self.name}: {size}{place}", lattice=self.lattice)
        if self.lattice is None:
            yield Row("Edges", " ".join(f"{i}-{j}" for i, j in self.edges), edges=self.edges)
        else:
            yield Row("Sites", " ".join(f"({q},{r})" for q, r in self.sites), sites=self.sites)
        replaced = self.stands_for_edges_between_pins
        if replaced is None:
            yield Row("Weights", " ".join(map(str, self.weights)), weights=self.weights)
        yield Row("Pins", " ".join(map(str, self.pins)), pins=self.pins)
        if replaced is None:
            yield Row("Rows", describe_pins(self), ground_states=self.ground_states)
            yield Row("Energy", str(self.energy), energy=self.energy)
        else:
            facts = {"stands_for_edges_between_pins": replaced, "offset": self.offset}
            yield Row("Stands for", describe_pins(self), **facts)
        if (gap := tail_gap(self)) is not None:
            yield Row("Gap", f"{gap:.3f} of the largest detuning, under real tails")
        yield Row("Credit", self.credit, credit=self.credit)


def describe_pins(gadget: Gadget) -> str:
    """Return what a gadget enforces on its pins: its truth table, or the edges that it replaces."""
    if gadget.stands_for_edges_between_pins is not None:
        edges = ",".join(f"{i}-{j}" for i, j in gadget.stands_for_edges_between_pins)
        return f"the edges {edges}, adding {gadget.offset} to the optimum"
    shown = ",".join(gadget.ground_states[:_MAX_ROWS_SHOWN])
    hidden = len(gadget.ground_states) - _MAX_ROWS_SHOWN
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def tail_gap(gadget: Gadget) -> float | None:
    """Return the gap from a gadget's highest ground state to its lowest other state, under 1/r⁶.

    All pairs of atoms interact, and the detunings are in proportion to the weights, uncompensated.
    The unit is the largest detuning, which is a fixed share of the weakest blockade. The result is
    None off the lattice, for unweighted gadgets, and past 20 atoms.
    """
    is_unweighted = gadget.stands_for_edges_between_pins is not None
    if gadget.lattice is None or is_unweighted or len(gadget) > _MAX_GAP_ATOMS:
        return None
    lattice = lattice_named(gadget.lattice)
    positions = lattice.positions(gadget.sites) / lattice.longest_bond
    # Each atom doubles the list of energies, so bit i of a state's index is atom i.
    energies = np.zeros(1)
    for atom, weight in enumerate(gadget.weights):
        # What exciting this atom adds to each state of the atoms before it.
        added = np.array([-weight / max(gadget.weights)])
        for squared in np.sum((positions[:atom] - positions[atom]) ** 2, axis=1):
            added = np.concatenate([added, added + squared**-3 / _DETUNING_PER_BLOCKADE])
        energies = np.concatenate([energies, energies + added])
    ground = [sum(1 << atom for atom in state) for state in gadget.ground_sets]
    # Rounded, so that mirror images tie on every machine.
    return round(float(np.delete(energies, ground).min() - energies[ground].max()), 9)


def _checked_list(name: str, values: Iterable[Any]) -> list[Any]:
    """Return the items of the argument ``name``, which must be an ordered collection."""
    if isinstance(values, str | bytes | dict | set | frozenset) or not isinstance(values, Iterable):
        raise InputError(f"{name} is {values!r}, but must be a list.")
    return list(values)


def _checked_integers(name: str, values: Iterable[int]) -> tuple[int, ...]:
    """Return the items of the argument ``name``, which must be whole numbers."""
    items = _checked_list(name, values)
    for item in items:
        if isinstance(item, bool) or not isinstance(item, Integral):
            raise InputError(f"{name} holds {item!r}, but must hold whole numbers only.")
    return tuple(map(int, items))


def _checked_pairs(name: str, values: Iterable[Sequence[int]]) -> tuple[Pair, ...]:
    """Return the items of the argument ``name``, which must be pairs of whole numbers."""
    pairs = []
    for item in _checked_list(name, values):
        pair = _checked_integers(f"An entry of {name}", item)
        if len(pair) != 2:
            raise InputError(f"{name} holds {item!r}, but must hold pairs of whole numbers.")
        pairs.append((pair[0], pair[1]))
    return tuple(pairs)


def _checked_weights(values: Iterable[float]) -> tuple[float, ...]:
    """Return the weights, which must be positive with a finite sum. Integers stay exact."""
    weights = []
    for atom, value in enumerate(_checked_list("weights", values)):
        # An integer near 1024 bits would overflow a float.
        if isinstance(value, int) and value.bit_length() > 1000:
            raise InputError(f"The weight of atom {atom} is too large. Scale the weights down.")
        number = positive_number(f"The weight of atom {atom}", value)
        weights.append(int(value) if isinstance(value, Integral) else number)
    if not weights:
        raise InputError("A gadget needs at least one atom.")
    if not math.isfinite(sum(map(float, weights))):
        raise InputError("The weights are too large to add up. Scale them down.")
    return tuple(weights)


def _checked_edges(name: str, pairs: Sequence[Pair], count: int) -> tuple[Pair, ...]:
    """Return the distinct edges, sorted. Each must join two of the vertices 0 to count − 1."""
    for i, j in pairs:
        if i == j or not (0 <= i < count and 0 <= j < count):
            raise InputError(
                f"{name} holds {(i, j)}, but must join two different numbers from 0 to {count - 1}."
            )
    return tuple(sorted({(min(pair), max(pair)) for pair in pairs}))


def _blockaded_pairs(
    lattice: str | None, sites: Sequence[Site], edges: Sequence[Pair] | None, count: int
) -> tuple[Pair, ...]:
    """Return the edges of ``count`` atoms: those of their lattice sites, or else the given ones."""
    if lattice is None:
        if edges is None:
            raise InputError("A gadget needs sites on a lattice, or else edges.")
        return _checked_edges("edges", edges, count)
    if len(sites) != count:
        raise InputError(f"There are {len(sites)} sites but {count} weights. Give one for each.")
    if len(set(sites)) < count:
        twice = next(site for site in sites if sites.count(site) > 1)
        raise InputError(f"Two atoms are on the site {twice}. Give each its own.")
    bonds = tuple(sorted(lattice_named(lattice).bonds(sites)))
    if edges is not None and _checked_edges("edges", edges, count) != bonds:
        raise InputError("The edges are not the bonds between the sites. Leave the edges out.")
    return bonds


def _check_pins(pins: Sequence[int], count: int) -> None:
    """Refuse pins that are not one or more different atoms out of ``count``."""
    if not pins or len(set(pins)) < len(pins) or not all(0 <= pin < count for pin in pins):
        raise InputError(
            f"pins is {list(pins)}, but must name one or more different atoms, "
            f"by their numbers from 0 to {count - 1}."
        )


def _states_by_row(
    solver: MwisSolver[float], pins: Sequence[int], may_be_degenerate: bool
) -> dict[str, int]:
    """Return a gadget's ground states, as bit masks of atoms, by the bits on the pins.

    ``solver`` finds its heaviest independent sets. The keys are the sorted rows of the truth
    table. A row with two ground states is refused, unless the gadget ``may_be_degenerate``.
    """
    states: dict[str, int] = {}
    heaviest_sets = solver.heaviest_sets()
    for state in islice(heaviest_sets, _MAX_GROUND_STATES):
        row = _bits_on_pins(state, pins)
        if states.setdefault(row, state) != state and not may_be_degenerate:
            raise DefinitionError(
                f"The gadget is degenerate: the atoms {bit_positions(states[row])} and "
                f"{bit_positions(state)} are both ground states of the row {row}, which must have "
                "exactly one. Change a weight, or add a pin that tells them apart."
            )
    if next(heaviest_sets, None) is not None:
        raise InputError(
            f"The gadget has over {_MAX_GROUND_STATES:,} ground states. Split it into smaller ones."
        )
    return dict(sorted(states.items()))


def _independence_offset(
    neighbours: Sequence[int], weights: Sequence[float], pins: Sequence[int], edges: Sequence[Pair]
) -> int:
    """Return what an unweighted gadget adds to the independence number of the edges it replaces.

    It must add the same whichever pins the rest of the graph leaves free, or it is refused.
    """
    if any(weight != 1 for weight in weights):
        raise InputError("An unweighted gadget has weights of 1 only. Leave the weights out.")
    if len(pins) > _MAX_UNWEIGHTED_PINS:
        raise InputError(
            f"There are {len(pins)} pins, but an unweighted gadget has at most "
            f"{_MAX_UNWEIGHTED_PINS}."
        )
    with_gadget = independence_by_pins(neighbours, pins)
    with_edges = independence_by_pins(neighbour_masks(len(pins), edges), range(len(pins)))
    # Both lists of independence numbers are indexed by the bit mask of the free pins.
    offset = with_gadget[0]
    for free_pins, (size, bare_size) in enumerate(zip(with_gadget, with_edges, strict=True)):
        if size - bare_size != offset:
            raise DefinitionError(
                f"The atoms do not stand for the edges {list(edges)}: they add {offset} to the "
                f"optimum with no pin free, but {size - bare_size} with the pins "
                f"{bit_positions(free_pins)} free. It must be the same."
            )
    return offset


def gadget_from_json(fields: object) -> Gadget:
    """Return the gadget that `Gadget.to_json` describes, after checking its energy and offset."""
    if not isinstance(fields, dict) or "pins" not in fields:
        raise InputError("A gadget is a JSON object with at least sites, weights and pins.")
    for key in fields:
        one_of("A gadget's key", key, [*Gadget.__dataclass_fields__, "offset"])
    claims = {key: fields.get(key) for key in ("energy", "offset")}
    gadget = Gadget(**{key: value for key, value in fields.items() if key not in claims})
    for key, claimed in claims.items():
        true = getattr(gadget, key)
        if claimed is None or claimed == true:
            continue
        if true is None or not isinstance(claimed, float) or not math.isclose(claimed, true):
            raise DefinitionError(f"The {key} is given as {claimed!r}, but the atoms have {true}.")
    return gadget
