"""The states of one joint, as bit masks over its own atoms. Equal shapes share the work."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from pulser_tlsg.errors import InputError

MAX_PARTIAL_STATES = 300_000


class JointShape(NamedTuple):
    """A small weighted graph with pins, free of its place in any embedding."""

    blocked: tuple[int, ...]
    """For each atom, its neighbours."""
    weights: tuple[int, ...]
    wires: tuple[int, ...]
    """For each vertex, its pins."""

    @property
    def pins(self) -> int:
        """The pins of all wires."""
        return sum(self.wires)

    def is_consistent(self, state: int) -> bool:
        """Whether the pins of each wire agree."""
        return all(state & wire in (0, wire) for wire in self.wires)


class Best(NamedTuple):
    """The heaviest state with given pins."""

    weight: int
    state: int


@lru_cache(maxsize=512)
def best_by_pins(shape: JointShape) -> Mapping[int, Best]:
    """For every set of pins that can be excited together, the heaviest state that has just those.

    Atoms are decided in turn. Partial states with the same pins that block the same undecided
    atoms have the same future, so only the heaviest of them goes on.
    """
    pins, undecided = shape.pins, (1 << len(shape.weights)) - 1
    partial = {(0, 0): Best(0, 0)}
    for atom in _sweep_order(shape.blocked):
        bit = 1 << atom
        undecided ^= bit
        following: dict[tuple[int, int], Best] = {}
        for (row, blocked), best in partial.items():
            options = [((row, blocked & undecided), best)]
            if not blocked & bit:
                key = (row | bit & pins, (blocked | shape.blocked[atom]) & undecided)
                options.append((key, Best(best.weight + shape.weights[atom], best.state | bit)))
            for key, option in options:
                if key not in following or following[key] < option:
                    following[key] = option
        partial = following
        if len(partial) > MAX_PARTIAL_STATES:
            raise InputError(
                f"A gadget of {len(shape.weights)} atoms and {pins.bit_count()} pins is too large "
                f"to solve exactly within {MAX_PARTIAL_STATES} partial states."
            )
    return {row: best for (row, _), best in sorted(partial.items())}


@lru_cache(maxsize=512)
def saturated_states(shape: JointShape) -> tuple[int, ...]:
    """Every state that respects the blockade and has no room for another atom but a pin."""
    states = [0]
    for atom, blocked in enumerate(shape.blocked):
        states += [state | 1 << atom for state in states if not state & blocked]
    closed = [
        blocked | 1 << atom
        for atom, blocked in enumerate(shape.blocked)
        if not shape.pins >> atom & 1
    ]
    return tuple(state for state in states if all(state & around for around in closed))


def _sweep_order(blocked: tuple[int, ...]) -> list[int]:
    """Atoms in an order that keeps few undecided ones next to decided ones."""
    left, order, front, done = list(range(len(blocked))), [], 0, 0
    while left:
        sizes = [((front | blocked[a]) & ~(done | 1 << a)).bit_count() for a in left]
        atom = left.pop(sizes.index(min(sizes)))
        order.append(atom)
        front, done = front | blocked[atom], done | 1 << atom
    return order
