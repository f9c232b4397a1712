"""The heaviest independent sets of a gadget, by a sweep that grows with its width, not its size."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from pulser_tlsg.errors import InputError

MAX_SWEEP_STATES = 500_000
RELATIVE_TOLERANCE = 1e-9
"""Sums of fractional weights that are this close count as equal, as 0.1 + 0.2 and 0.3 should."""


def neighbour_masks(count: int, edges: Iterable[tuple[int, int]]) -> list[int]:
    """For each atom, the bits of its neighbours."""
    masks = [0] * count
    for i, j in edges:
        masks[i] |= 1 << j
        masks[j] |= 1 << i
    return masks


def members(mask: int) -> list[int]:
    """The positions of the set bits."""
    return [i for i in range(mask.bit_length()) if mask >> i & 1]


def pin_row(chosen: int, pins: Sequence[int]) -> str:
    """What a set of atoms shows on the pins."""
    return "".join(str(chosen >> pin & 1) for pin in pins)


class Sweep:
    """Decides the atoms one by one, remembering only which of the later ones are blockaded."""

    def __init__(self, neighbours: Sequence[int], weights: Sequence[float]) -> None:
        self._neighbours, self._weights = neighbours, weights
        self._order = _narrow_order(neighbours)
        whole = all(isinstance(weight, int) for weight in weights)
        self._tolerance = 0 if whole else RELATIVE_TOLERANCE * max(weights)
        self._later = [(1 << len(weights)) - 1]
        for atom in self._order:
            self._later.append(self._later[-1] & ~(1 << atom))
        self._best_rest = self._tabulate()

    @property
    def heaviest(self) -> float:
        """The weight of the heaviest independent set."""
        return self._best_rest[0][0]

    def heaviest_sets(self) -> Iterator[int]:
        """Each independent set of that weight."""
        stack = [(0, 0, 0)]
        while stack:
            step, blocked, chosen = stack.pop()
            if step == len(self._order):
                yield chosen
                continue
            needed = self._best_rest[step][blocked] - self._tolerance
            for taken, gain, after in self._choices(step, blocked):
                if gain + self._best_rest[step + 1][after] >= needed:
                    stack.append((step + 1, after, chosen | taken))

    def _choices(self, step: int, blocked: int) -> Iterator[tuple[int, float, int]]:
        """Leave the step's atom, or take it: the bit, the weight and what is then blockaded."""
        atom, later = self._order[step], self._later[step + 1]
        yield 0, 0, blocked & later
        if not blocked >> atom & 1:
            yield 1 << atom, self._weights[atom], (blocked | self._neighbours[atom]) & later

    def _tabulate(self) -> list[dict[int, float]]:
        """For each step and blockade, the most that the remaining atoms can add."""
        layers: list[dict[int, float]] = [{0: 0}]
        states = 0
        for step in range(len(self._order)):
            reached = (after for old in layers[-1] for _, _, after in self._choices(step, old))
            layers.append(dict.fromkeys(reached, 0))
            states += len(layers[-1])
            if states > MAX_SWEEP_STATES:
                raise InputError(
                    f"These {len(self._order)} atoms are too densely tangled to check: it takes "
                    f"over {MAX_SWEEP_STATES:,} partial states. Make the gadget narrower."
                )
        for step in reversed(range(len(self._order))):
            for blocked in layers[step]:
                layers[step][blocked] = max(
                    gain + layers[step + 1][after]
                    for _, gain, after in self._choices(step, blocked)
                )
        return layers


def _narrow_order(neighbours: Sequence[int]) -> list[int]:
    """An order that keeps few undecided atoms beside the decided ones."""
    order: list[int] = []
    undecided, front = (1 << len(neighbours)) - 1, 0
    while undecided:
        fresh = undecided & ~front
        _, atom = min(((neighbours[i] & fresh).bit_count(), i) for i in members(front or undecided))
        order.append(atom)
        undecided &= ~(1 << atom)
        front = (front | neighbours[atom]) & undecided
    return order


def independence_by_pins(neighbours: Sequence[int], pins: Sequence[int]) -> list[int]:
    """The largest independent set that may use the pins in each subset, and no other pin.

    Bit i of the list's index stands for pin i.
    """
    sizes = []
    for allowed in range(1 << len(pins)):
        barred = {pin for i, pin in enumerate(pins) if not allowed >> i & 1}
        weights = [int(atom not in barred) for atom in range(len(neighbours))]
        sizes.append(math.floor(Sweep(neighbours, weights).heaviest))
    return sizes
