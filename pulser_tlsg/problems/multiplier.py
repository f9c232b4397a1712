"""A binary multiplier from gadgets that are small as graphs.

Each gadget is a few cliques in which exactly one vertex is chosen, so a vertex weighs as much as
the number of its cliques. A wire whose name starts with ``~`` carries the negation of a bit: the
gadgets are smallest when most of their pins do.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, count
from typing import NamedTuple

from pulser_tlsg.gadgets import Gadget, library


def _exactly_one(name: str, pins: int, *cliques: Sequence[int], also: Sequence[int] = ()) -> Gadget:
    members = [atom for clique in cliques for atom in clique]
    return Gadget(
        name=name,
        weights=[members.count(atom) for atom in range(max(members) + 1)],
        edges=[edge for clique in (*cliques, also) for edge in combinations(clique, 2)],
        pins=range(pins),
    )


# The pins are ~a, ~b and a·b. The other two vertices are "only a" and "only b".
_PRODUCT = _exactly_one("product", 3, (0, 2, 3), (1, 2, 4), also=(3, 4))
# The same, and as a fourth pin ~(a xor b).
_HALF_ADDER = _exactly_one("half adder", 4, (0, 2, 4), (1, 2, 5), (3, 4, 5))
# The pins are two carries that are never both set, and the negation of their sum.
_CARRY = _exactly_one("carry", 3, (0, 1, 2))


class Multiplier(NamedTuple):
    """Gates, and the wires of the two factors and of the product, lowest bit first."""

    gates: list[tuple[Gadget, list[str]]]
    p: list[str]
    q: list[str]
    product: list[str]


def multiplier(p_bits: int, q_bits: int) -> Multiplier:
    """The circuit that adds up the products of bits, column by column."""
    p, q = [f"~p{i}" for i in range(p_bits)], [f"~q{j}" for j in range(q_bits)]
    gates: list[tuple[Gadget, list[str]]] = []
    serial = count()

    def negated(wire: str) -> str:
        if wire.startswith("~"):
            return wire
        gates.append((library.NOT, [wire, f"~{wire}"]))
        return f"~{wire}"

    def half_adder(first: str, second: str) -> tuple[str, str]:
        number = next(serial)
        carry, digit = f"carry{number}", f"~sum{number}"
        gates.append((_HALF_ADDER, [negated(first), negated(second), carry, digit]))
        return carry, digit

    columns = defaultdict(list)
    for i in range(p_bits):
        for j in range(q_bits):
            gates.append((_PRODUCT, [p[i], q[j], f"p{i}q{j}"]))
            columns[i + j].append(f"p{i}q{j}")
    product: list[str] = []
    while addends := columns[len(product)]:
        digit, carries = addends[0], []
        for addend in addends[1:]:
            carry, digit = half_adder(digit, addend)
            carries.append(carry)
        product.append(digit)
        # Two half adders in a row never both carry, which makes them a full adder.
        for start in range(0, len(carries), 2):
            pair = carries[start : start + 2]
            if len(pair) == 2:
                gates.append((_CARRY, [*pair, f"~{pair[0]}+{pair[1]}"]))
                pair = gates[-1][1]
            columns[len(product)].append(pair[-1])
    return Multiplier(gates, p, q, product)
