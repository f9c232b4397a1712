"""Plain enumeration: a second opinion that shares no code with the search, and the real gap."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from pulser_tlsg.errors import RunError
from pulser_tlsg.gadgets.gadget import Gadget, Pair
from pulser_tlsg.lattice import lattice_named

MAX_GAP_ATOMS = 20
TOP_DETUNING = 0.8
"""The heaviest atom's detuning, as a share of the weakest blockade."""


def confirm(gadget: Gadget) -> None:
    """Visit every independent set, and fail unless they show what the gadget claims."""
    heaviest: dict[str, tuple[float, int]] = {}
    for chosen in _independent_sets(len(gadget), gadget.edges):
        row = "".join("1" if pin in chosen else "0" for pin in gadget.pins)
        weight = sum(gadget.weights[atom] for atom in chosen)
        best, ties = heaviest.get(row, (weight, 0))
        if weight >= best:
            heaviest[row] = weight, ties + 1 if weight == best else 1
    if gadget.stands_for_edges_between_pins is None:
        top = {row: best for row, best in heaviest.items() if best[0] >= gadget.energy}
        holds = top == dict.fromkeys(gadget.ground_states, (gadget.energy, 1))
    else:
        pins = len(gadget.pins)
        bare = list(_independent_sets(pins, gadget.stands_for_edges_between_pins))
        sizes = {
            frozenset(pin for pin in range(pins) if row[pin] == "1"): size
            for row, (size, _) in heaviest.items()
        }
        holds = all(
            max(size for used, size in sizes.items() if used <= free)
            - max(len(used) for used in bare if used <= free)
            == gadget.offset
            for free in _independent_sets(pins, ())
        )
    if not holds:
        raise RunError(f"Enumeration contradicts {gadget}. This is a bug: please report it.")


def tail_gap(gadget: Gadget) -> float | None:
    """How far the lowest wrong state lies above the highest row, under real 1/r⁶ interactions.

    The unit is the heaviest atom's detuning, and nothing is compensated. None off the lattice,
    for unweighted gadgets, and past 20 atoms.
    """
    if gadget.lattice is None or gadget.offset is not None or len(gadget) > MAX_GAP_ATOMS:
        return None
    lattice = lattice_named(gadget.lattice)
    positions = lattice.positions(gadget.sites) / lattice.longest_bond
    # Each atom doubles the list of energies, so bit i of a state's index is atom i.
    energies = np.zeros(1)
    for atom, weight in enumerate(gadget.weights):
        added = np.array([-weight / max(gadget.weights)])
        for squared in np.sum((positions[:atom] - positions[atom]) ** 2, axis=1):
            added = np.concatenate([added, added + squared**-3 / TOP_DETUNING])
        energies = np.concatenate([energies, energies + added])
    rows = [sum(1 << atom for atom in state) for state in gadget.ground_sets]
    # Rounded, so that mirror images tie on every machine.
    return round(float(np.delete(energies, rows).min() - energies[rows].max()), 9)


def _independent_sets(count: int, edges: Iterable[Pair]) -> Iterator[frozenset[int]]:
    earlier: list[set[int]] = [set() for _ in range(count)]
    for first, second in edges:
        earlier[second].add(first)
    stack: list[tuple[frozenset[int], int]] = [(frozenset(), 0)]
    while stack:
        chosen, start = stack.pop()
        yield chosen
        for atom in range(start, count):
            if chosen.isdisjoint(earlier[atom]):
                stack.append((chosen | {atom}, atom + 1))
