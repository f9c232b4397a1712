"""Boolean circuits whose gates are gadgets."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np

from pulser_tlsg.errors import InputError
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.problems.constraints import clauses_of, reduce_constraints
from pulser_tlsg.problems.kernel import kernel_of
from pulser_tlsg.problems.problem import Problem, listed, values_of
from pulser_tlsg.problems.reduction import Builder, Reduction
from pulser_tlsg.problems.solutions import Assignment
from pulser_tlsg.problems.weights import Exact, Number, exact, plain
from pulser_tlsg.wording import counted

Gate: TypeAlias = tuple[Gadget, tuple[Hashable, ...]]
Fixed: TypeAlias = Mapping[Hashable, int]


class Circuit(Problem):
    """Bits on wires such that every gate shows a row of its truth table.

    Gates have no direction: fix the inputs to evaluate a circuit, or the outputs to invert it.
    A solution maps each wire to 0 or 1. Every feasible one has the same value, the number of
    gates.

    Args:
        gates: Pairs of a gadget and the wires on its pins, in the pins' order. A wire is any
            hashable label, and may be on any number of pins.
        fixed: The bits of the wires that are given.

    >>> from pulser_tlsg.gadgets import library
    >>> circuit = Circuit([(library.NOT, ["a", "b"])], fixed={"b": 0})
    >>> circuit.value({"a": 1, "b": 0}), circuit.value({"a": 0, "b": 1})
    (1, None)
    """

    name = "circuit"

    def __init__(
        self,
        gates: Iterable[tuple[Gadget, Iterable[Hashable]]],
        *,
        fixed: Mapping[Any, int] | None = None,
    ) -> None:
        self._gates = tuple(_read_gate(*entry) for entry in enumerate(listed("gates", gates)))
        wires = dict.fromkeys(wire for _, on_pins in self._gates for wire in on_pins)
        self._wires = tuple(wires)
        fixed = {} if fixed is None else fixed
        if not isinstance(fixed, Mapping):
            raise InputError(f"fixed is {fixed!r}, but must be a dict from wires to 0 or 1.")
        for wire, bit in fixed.items():
            if wire not in wires:
                raise InputError(f"The fixed wire {wire!r} is on no gate. Check its spelling.")
            if np.ndim(bit) or bit not in (0, 1):
                raise InputError(f"The wire {wire!r} is fixed to {bit!r}, but must be 0 or 1.")
        self._fixed = Assignment({wire: int(bit) for wire, bit in fixed.items()})

    @property
    def gates(self) -> tuple[Gate, ...]:
        """Each gate's gadget, and the wires on its pins."""
        return self._gates

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The wires, in the order of their first appearance."""
        return self._wires

    @property
    def fixed(self) -> Mapping[Any, int]:
        """The bits of the wires that are given."""
        return self._fixed

    def value(self, solution: Mapping[Any, int]) -> Number | None:
        """The number of gates if all of them and all fixed wires are obeyed, else None."""
        bits = dict(zip(self._wires, values_of(solution, self._wires, (0, 1)), strict=True))
        obeyed = all(bits[wire] == bit for wire, bit in self._fixed.items()) and all(
            "".join(str(bits[wire]) for wire in wires) in gadget.ground_states
            for gadget, wires in self._gates
        )
        return len(self._gates) if obeyed else None

    def kernelized(self) -> Self:
        """The same circuit, reduced after each wire that the fixed ones force has been set."""
        forced = _forced_wires(self._gates, self._fixed)
        equal = self._reduced.has_equal_weights
        smaller = self._merged_gadgets(forced)
        if equal and not smaller.has_equal_weights:
            smaller = self._as_clauses(forced)
        gone = len(self.reduction) - len(smaller.graph)
        if gone <= 0:
            return super().kernelized()
        smaller = replace(smaller, decided_classically=self.decided_classically + gone)
        return self._with_reduction(kernel_of(smaller))

    def _reduce(self) -> Reduction:
        return self._merged_gadgets(self._fixed)

    def _reduce_unweighted(self) -> Reduction:
        return self._as_clauses(self._fixed)

    def _merged_gadgets(self, fixed: Fixed) -> Reduction:
        """The gadgets' own graphs, with the pins on one wire merged and their weights added.

        Left out are the fixed wires, and the atoms that a gate excites in no row that they allow.
        """
        weights: defaultdict[Hashable, Exact] = defaultdict(int)
        left_out: set[Hashable] = {("wire", wire) for wire in fixed}
        edges = []
        for place, (gadget, wires) in enumerate(self._gates):
            labels: list[Hashable] = [("gate", place, atom) for atom in range(len(gadget))]
            for pin, wire in zip(gadget.pins, wires, strict=True):
                labels[pin] = ("wire", wire)
            for label, weight in zip(labels, gadget.weights, strict=True):
                weights[label] += exact(weight)
            edges += [(labels[first], labels[second]) for first, second in gadget.edges]
            rows = _possible_rows((gadget, wires), fixed)
            states = zip(gadget.ground_states, gadget.ground_sets, strict=True)
            used = {atom for row, atoms in states if row in rows for atom in atoms}
            left_out.update(label for atom, label in enumerate(labels) if atom not in used)
        builder = Builder()
        chosen = {
            label: builder.vertex(label, 0 if label in left_out else plain(weight))
            for label, weight in weights.items()
        }
        for u, v in edges:
            builder.conflict(chosen[u], chosen[v])
        return builder.finish(
            [builder.true if fixed.get(wire) else chosen["wire", wire] for wire in self._wires]
        )

    def _as_clauses(self, fixed: Fixed) -> Reduction:
        """The gates' truth tables as clauses, whose reduction has equal weights."""
        number = {wire: place for place, wire in enumerate(self._wires, start=1)}
        clauses = []
        for gate in self._gates:
            rows = _possible_rows(gate, fixed).values()
            clauses += clauses_of(
                [{number[w]: row[w] for w in row if w not in fixed} for row in rows]
            )
        literals = [number[wire] if bit else -number[wire] for wire, bit in fixed.items()]
        return reduce_constraints(clauses, len(number), literals)

    @property
    def _bit_count(self) -> int:
        return len(self._wires)

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        return Assignment(zip(self._wires, map(int, bits), strict=True))

    @property
    def _guess_shape(self) -> tuple[int, int]:
        return len(self._wires) - len(self._fixed), 2

    def _guess(self, levels: Sequence[int]) -> Assignment:
        free, fixed = iter(levels), self._fixed
        return Assignment({w: fixed[w] if w in fixed else next(free) for w in self._wires})

    def _definition(self) -> tuple[object, ...]:
        return self._gates, self._fixed

    def __repr__(self) -> str:
        gates, wires = counted(len(self._gates), "gate"), counted(len(self._wires), "wire")
        return f"<Circuit: {gates}, {wires}, {len(self._fixed)} fixed>"


def _read_gate(place: int, gate: Any) -> Gate:
    if not (isinstance(gate, tuple | list) and len(gate) == 2 and isinstance(gate[0], Gadget)):
        raise InputError(
            f"Gate {place} must be a pair of a Gadget and its wires, such as "
            '(library.AND, ["a", "b", "out"]).'
        )
    gadget, wires = gate[0], tuple(listed(f"What gate {place} has for wires", gate[1]))
    if len(wires) != len(gadget.pins):
        raise InputError(
            f"Gate {place} has {counted(len(wires), 'wire')}, but its gadget {gadget.name!r} has "
            f"{counted(len(gadget.pins), 'pin')}. Give one wire for each."
        )
    try:
        hash(wires)
    except TypeError:
        raise InputError(f"Gate {place} has the wires {wires!r}, not all hashable.") from None
    return gadget, wires


def _possible_rows(gate: Gate, fixed: Fixed) -> dict[str, dict[Hashable, int]]:
    """The rows that agree with the fixed wires and with themselves, and their bits by wire."""
    gadget, wires = gate
    rows = {}
    for row in gadget.ground_states:
        bits = {wire: fixed[wire] for wire in wires if wire in fixed}
        if all(bits.setdefault(w, int(bit)) == int(bit) for w, bit in zip(wires, row, strict=True)):
            rows[row] = bits
    return rows


def _forced_wires(gates: Sequence[Gate], fixed: Fixed) -> Fixed:
    """The fixed wires, and those on which all rows that a gate has left agree."""
    gates_on = defaultdict(list)
    for gate in gates:
        for wire in gate[1]:
            gates_on[wire].append(gate)
    known, queue = dict(fixed), deque(gates)
    while queue:
        gate = queue.popleft()
        rows = _possible_rows(gate, known).values()
        for wire in gate[1]:
            bits = {row[wire] for row in rows}
            if wire not in known and len(bits) == 1:
                known[wire] = bits.pop()
                queue.extend(gates_on[wire])
    return known
