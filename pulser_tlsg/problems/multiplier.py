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
    """Gates on the wires ~p0, ~p1, … and ~q0, ~q1, …, and the wire of each bit of the product."""

    gates: list[tuple[Gadget, list[str]]]
    product: dict[int, str]


def multiplier(p_bits: int, q_bits: int, *, odd: bool = False) -> Multiplier:
    """The circuit that adds up the products of bits, column by column.

    With ``odd``, the lowest bit of each factor and of the product is 1, and has no wire.
    """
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

    def product_of(i: int, j: int) -> str:
        if odd and 0 in (i, j):
            return f"~p{i}" if i else f"~q{j}"
        gates.append((_PRODUCT, [f"~p{i}", f"~q{j}", f"p{i}q{j}"]))
        return f"p{i}q{j}"

    columns = defaultdict(list)
    for i in range(p_bits):
        for j in range(q_bits):
            if not odd or i + j:
                columns[i + j].append(product_of(i, j))
    product, place = {}, int(odd)
    while addends := columns[place]:
        digit, carries = addends[0], []
        for addend in addends[1:]:
            carry, digit = half_adder(digit, addend)
            carries.append(carry)
        product[place] = digit
        place += 1
        # Two half adders in a row never both carry, which makes them a full adder.
        for first, second in zip(carries[::2], carries[1::2], strict=False):
            gates.append((_CARRY, [first, second, f"~{first}+{second}"]))
            columns[place].append(f"~{first}+{second}")
        if len(carries) % 2:
            columns[place].append(carries[-1])
    return Multiplier(gates, product)
