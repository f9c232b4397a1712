"""Is there a smaller weighted crossing on the triangular lattice? A check without the sieve.

    python benchmarks/weighted_crossing.py 11

It shares only the masks and their ports with the search, and allows more: a row may have several
ground states, and an atom may be in none. Exits 1 if it cannot rule a size out.

Take one ground state for each of the four rows. With positive weights each is a maximal set.
Exchanging a connected part of the difference between two of them gives two independent sets of
the same total weight, so these are ground states too, and must keep each wire's polarity. Hence
every such part holds both pins of a wire or neither. A mask without four such sets is no crossing.
"""

from __future__ import annotations

import argparse
import sys
import time
from itertools import combinations, groupby

import numpy as np

from pulser_tlsg.gadgets.masks import Candidates, Ints, connected_masks
from pulser_tlsg.jit import kernel
from pulser_tlsg.lattice import TRIANGULAR


def may_cross(masks: Candidates) -> int:
    """How many of the masks meet the condition, for some alternating pins with ports."""
    count = 0
    for neighbours, ports in zip(masks.neighbour_masks, masks.port_atoms.tolist(), strict=True):
        around = [atom for atom, _ in groupby(ports) if atom >= 0]
        fours = [pins for pins in combinations(around, 4) if len(set(pins)) == 4]
        count += bool(fours) and has_four_rows(neighbours, np.array(fours, dtype=np.int64))
    return count


@kernel()
def has_four_rows(neighbours: Ints, fours: Ints) -> bool:
    sets = maximal_sets(neighbours)
    for pins in fours:
        a, b, c, d = pins
        wires = (1 << a | 1 << c, 1 << b | 1 << d)
        for first in sets:
            if first & (1 << a | 1 << b):
                continue
            for second in sets:
                if not flips(neighbours, first ^ second, wires, wires[0]):
                    continue
                for third in sets:
                    if not flips(neighbours, first ^ third, wires, wires[1]):
                        continue
                    if not flips(neighbours, second ^ third, wires, wires[0] | wires[1]):
                        continue
                    for fourth in sets:
                        if (
                            flips(neighbours, first ^ fourth, wires, wires[0] | wires[1])
                            and flips(neighbours, second ^ fourth, wires, wires[1])
                            and flips(neighbours, third ^ fourth, wires, wires[0])
                        ):
                            return True
    return False


@kernel()
def maximal_sets(neighbours: Ints) -> Ints:
    """The subsets that blockade exactly the atoms that they do not hold."""
    subsets = np.arange(1 << len(neighbours))
    blockaded = np.zeros_like(subsets)
    for atom in range(len(neighbours)):
        for subset in range(1 << atom):
            blockaded[subset | 1 << atom] = blockaded[subset] | neighbours[atom]
    return subsets[(blockaded ^ subsets) == len(subsets) - 1]  # type: ignore[no-any-return]


@kernel()
def flips(neighbours: Ints, difference: int, wires: tuple[int, int], pins: int) -> bool:
    """Whether a difference holds just these pins, and joins the two of each wire among them."""
    if difference & (wires[0] | wires[1]) != pins:
        return False
    for wire in wires:
        part, before = wire & -wire & pins, 0
        while part != before:
            before = part
            for atom in range(len(neighbours)):
                if part >> atom & 1:
                    part |= neighbours[atom] & difference
        if part & wire != pins & wire:
            return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("atoms", type=int, choices=range(4, 13), help="the largest masks")
    left = 0
    for atoms in range(1, parser.parse_args().atoms + 1):
        masks = connected_masks(TRIANGULAR, atoms)
        left += (count := may_cross(masks))
        print(f"{atoms} atoms: {count} of {len(masks.sites):,} masks may cross", flush=True)
    print(f"{time.process_time():.0f} CPU seconds")
    return 1 if left else 0


if __name__ == "__main__":
    sys.exit(main())
