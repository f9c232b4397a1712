"""Boolean circuits whose gates are gadgets, and factoring by a multiplier circuit."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, count
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
from pydantic import StrictInt

from pulser_tlsg.errors import InputError, whole_number
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.problems.constraints import literal_of
from pulser_tlsg.problems.presolve import kernel_of
from pulser_tlsg.problems.problem import Assignment, Problem, checked_list, values_of
from pulser_tlsg.problems.reduction import (
    Exact,
    Number,
    Reduction,
    ReductionBuilder,
    check_size,
    exact,
    int_or_float,
)
from pulser_tlsg.problems.sat import clauses_allowing, reduce_hard_clauses
from pulser_tlsg.problems.saved import Index, entry_at
from pulser_tlsg.reports import counted
from pulser_tlsg.storage import Label

Gate: TypeAlias = tuple[Gadget, tuple[Hashable, ...]]
_FixedBits: TypeAlias = Mapping[Hashable, int]

# About how many vertices a multiplier has for each pair of a bit of p and a bit of q.
_VERTICES_PER_BIT_PAIR = 13


class Circuit(Problem):
    """Bits on wires such that every gate has a row of its truth table.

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
        """Check the gates and the fixed wires, and list the wires in order of appearance."""
        self._gates = tuple(_read_gate(*entry) for entry in enumerate(checked_list("gates", gates)))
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
        self._fixed_bit_by_wire = Assignment({wire: int(bit) for wire, bit in fixed.items()})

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
        return self._fixed_bit_by_wire

    def value(self, solution: Mapping[Any, int]) -> Number | None:
        """Return the number of gates if all gates and fixed wires are satisfied, or else None."""
        bits = dict(zip(self._wires, values_of(solution, self._wires, (0, 1)), strict=True))
        keeps_fixed_bits = all(bits[wire] == bit for wire, bit in self._fixed_bit_by_wire.items())
        is_satisfied = keeps_fixed_bits and all(
            "".join(str(bits[wire]) for wire in wires) in gadget.ground_states
            for gadget, wires in self._gates
        )
        return len(self._gates) if is_satisfied else None

    def kernelized(self) -> Self:
        """Return the same circuit, with its reduction shrunk by exact classical rules.

        The wires that the fixed ones force are set first. Equal weights stay equal.
        """
        forced = _forced_wires(self._gates, self._fixed_bit_by_wire)
        current = self._mwis_reduction
        smaller = self._reduce_as_gadgets(forced)
        if current.has_equal_weights and not smaller.has_equal_weights:
            smaller = self._reduce_as_clauses(forced)  # Clauses always give equal weights.
        removed = len(current.graph) - len(smaller.graph)
        if removed <= 0:  # Setting the forced wires saves nothing, so only the graph rules apply.
            return super().kernelized()
        smaller = replace(smaller, decided_classically=self.decided_classically + removed)
        return self._with_reduction(kernel_of(smaller))

    def _build_reduction(self) -> Reduction:
        """Return the reduction in which each gate is its gadget's weighted graph."""
        return self._reduce_as_gadgets(self._fixed_bit_by_wire)

    def _build_unweighted_reduction(self) -> Reduction:
        """Return a reduction with equal weights, in which each gate is a set of clauses."""
        return self._reduce_as_clauses(self._fixed_bit_by_wire)

    def _reduce_as_gadgets(self, fixed: _FixedBits) -> Reduction:
        """Return the union of the gadgets' graphs, with the pins on each wire merged.

        Merged pins add their weights. Fixed wires are left out, and so are the atoms that a gate
        excites in no row that the fixed wires allow. Those get the weight 0, for which `add_vertex`
        adds nothing. A wire reads as its fixed value, or else as whether its vertex is chosen.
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
        builder = ReductionBuilder()
        chosen = {
            label: builder.add_vertex(label, 0 if label in left_out else int_or_float(weight))
            for label, weight in weights.items()
        }
        for u, v in edges:
            builder.add_edge(chosen[u], chosen[v])
        # A wire fixed to 0 has no vertex, so the signal that it is chosen is the constant false.
        return builder.finish(
            solution_bits=[
                builder.true if fixed.get(wire) else chosen["wire", wire] for wire in self._wires
            ]
        )

    def _reduce_as_clauses(self, fixed: _FixedBits) -> Reduction:
        """Return a reduction with equal weights, from the gates' truth tables written as clauses.

        Each wire is a bit, and the values of the ``fixed`` ones are substituted.
        """
        bit_of_wire = {wire: bit for bit, wire in enumerate(self._wires)}
        clauses = []
        for gate in self._gates:
            free_rows = [
                {bit_of_wire[wire]: value for wire, value in row.items() if wire not in fixed}
                for row in _possible_rows(gate, fixed).values()
            ]
            clauses += clauses_allowing(free_rows)
        true_literals = [literal_of(bit_of_wire[wire], value) for wire, value in fixed.items()]
        return reduce_hard_clauses(clauses, len(self._wires), true_literals)

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each wire."""
        return len(self._wires)

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return the assignment of these bits to the wires, in order."""
        return Assignment(zip(self._wires, map(int, bits), strict=True))

    @property
    def _search_space_shape(self) -> tuple[int, int]:
        """The number of wires that are not fixed, and the two values that each can take."""
        return len(self._wires) - len(self._fixed_bit_by_wire), 2

    def _solution_from_indices(self, indices: Sequence[int]) -> Assignment:
        """Return the assignment with the bits ``indices``, in order, on the wires not fixed."""
        free, fixed = iter(indices), self._fixed_bit_by_wire
        return Assignment({w: fixed[w] if w in fixed else next(free) for w in self._wires})

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two circuits are compared."""
        return self._gates, self._fixed_bit_by_wire

    def _to_saved(self) -> dict[str, Any]:
        """Return the arguments of `_from_saved`, with each distinct gadget listed once."""
        gadgets = list(dict.fromkeys(gadget for gadget, _ in self._gates))
        index = {gadget: place for place, gadget in enumerate(gadgets)}
        gates = [(index[gadget], list(wires)) for gadget, wires in self._gates]
        return {"gadgets": gadgets, "gates": gates, "fixed": list(self._fixed_bit_by_wire.items())}

    @classmethod
    def _from_saved(
        cls,
        gadgets: list[Gadget],
        gates: list[tuple[Index, list[Label]]],
        fixed: list[tuple[Label, StrictInt]],
    ) -> Self:
        """Build a saved circuit. A gate is the index of its gadget and the wires on its pins."""
        return cls([(entry_at(gadgets, index), wires) for index, wires in gates], fixed=dict(fixed))

    def __repr__(self) -> str:
        gates, wires = counted(len(self._gates), "gate"), counted(len(self._wires), "wire")
        return f"<Circuit: {gates}, {wires}, {len(self._fixed_bit_by_wire)} fixed>"


def _read_gate(place: int, gate: Any) -> Gate:
    """Return gate number ``place`` as a gadget and a tuple of wires, after checking it."""
    if not (isinstance(gate, tuple | list) and len(gate) == 2 and isinstance(gate[0], Gadget)):
        raise InputError(
            f"Gate {place} must be a pair of a Gadget and its wires, such as "
            '(library.AND, ["a", "b", "out"]).'
        )
    gadget, wires = gate[0], tuple(checked_list(f"The list of wires of gate {place}", gate[1]))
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


def _possible_rows(gate: Gate, fixed: _FixedBits) -> dict[str, dict[Hashable, int]]:
    """Return the rows that a gate can have, each with the bit that it gives each wire.

    A row must agree with the fixed wires, and give the same bit to all pins on one wire. The keys
    are rows of the gadget's truth table, such as "101".
    """
    gadget, wires = gate
    rows = {}
    for row in gadget.ground_states:
        bits = {wire: fixed[wire] for wire in wires if wire in fixed}
        if all(bits.setdefault(w, int(bit)) == int(bit) for w, bit in zip(wires, row, strict=True)):
            rows[row] = bits
    return rows


def _forced_wires(gates: Sequence[Gate], fixed: _FixedBits) -> _FixedBits:
    """Return the fixed wires, and those whose bits follow from them by unit propagation."""
    gates_on = defaultdict(list)
    for gate in gates:
        _, wires = gate
        for wire in wires:
            gates_on[wire].append(gate)
    known, queue = dict(fixed), deque(gates)
    while queue:
        gadget, wires = queue.popleft()
        rows = _possible_rows((gadget, wires), known).values()
        for wire in wires:
            bits = {row[wire] for row in rows}
            if wire not in known and len(bits) == 1:
                known[wire] = bits.pop()
                queue.extend(gates_on[wire])
    return known


def _clique_gadget(
    name: str, pin_count: int, *cliques: Sequence[int], at_most_one: Sequence[int] = ()
) -> Gadget:
    """Return a gadget whose ground states have exactly one atom of each of the cliques.

    An atom weighs as much as the number of cliques that hold it, and the first ``pin_count`` atoms
    are the pins. The atoms in ``at_most_one`` exclude each other, but none of them is required.
    """
    members = [atom for clique in cliques for atom in clique]
    return Gadget(
        name=name,
        weights=[members.count(atom) for atom in range(max(members) + 1)],
        edges=[edge for clique in (*cliques, at_most_one) for edge in combinations(clique, 2)],
        pins=range(pin_count),
    )


# The pins are ~a, ~b and a·b. The other two vertices are "only a" and "only b".
_PRODUCT_GADGET = _clique_gadget("product", 3, (0, 2, 3), (1, 2, 4), at_most_one=(3, 4))
# The pins are ~a, ~b, the carry a·b, and ~(a xor b).
_HALF_ADDER_GADGET = _clique_gadget("half adder", 4, (0, 2, 4), (1, 2, 5), (3, 4, 5))
# The pins are two carries that are never both set, and the negation of their sum.
_CARRY_MERGE_GADGET = _clique_gadget("carry", 3, (0, 1, 2))


class Multiplier:
    """A multiplier's gates, on the wires ~p0, ~p1, … and ~q0, ~q1, …, and its output wires.

    A wire whose name starts with ``~`` carries the negation of a bit, because the gadgets are
    smallest when most of their pins do.
    """

    def __init__(self, p_bits: int, q_bits: int, *, odd: bool = False) -> None:
        """Build the circuit that adds up the products of the bits of p and q, column by column.

        With ``odd``, the lowest bit of each factor and of the product is 1, and has no wire. A
        leading ``~`` marks a wire that carries its bit negated.
        """
        self.gates: list[tuple[Gadget, list[str]]] = []
        self.output_wire_by_place: dict[int, str] = {}
        self._half_adder_numbers = count()
        # Column k lists the wires whose bits are worth 2**k. The product gadget is an AND gate that
        # takes its inputs negated.
        columns = defaultdict(list)
        for i in range(p_bits):
            for j in range(q_bits):
                if not odd or (i and j):
                    self.gates.append((_PRODUCT_GADGET, [f"~p{i}", f"~q{j}", f"p{i}q{j}"]))
                    columns[i + j].append(f"p{i}q{j}")
                elif i or j:  # A product with a lowest bit, which is 1, is the other bit itself.
                    columns[i + j].append(f"~p{i}" if i else f"~q{j}")
        place = 1 if odd else 0
        while columns[place]:
            self.output_wire_by_place[place], carries = self._add_column(columns[place])
            place += 1
            columns[place] += carries

    def _add_column(self, addends: Sequence[str]) -> tuple[str, list[str]]:
        """Add gates that sum some wires' bits, and return the wires of the digit and the carries.

        Two half adders in a row never both carry, so one wire takes the sum of their carries, which
        makes them a full adder. Its leading ``~`` says that it carries that sum negated.
        """
        digit, carries = addends[0], []
        for addend in addends[1:]:
            carry, digit = self._add_half_adder(digit, addend)
            carries.append(carry)
        merged = []
        for first, second in zip(carries[::2], carries[1::2], strict=False):
            merged.append(f"~{first}+{second}")
            self.gates.append((_CARRY_MERGE_GADGET, [first, second, merged[-1]]))
        return digit, merged + carries[2 * len(merged) :]

    def _add_half_adder(self, first: str, second: str) -> tuple[str, str]:
        """Add a half adder of two wires' bits, and return the wires of its carry and its sum.

        The gadget's two inputs and its sum are negated, and its carry is not. A ``~`` in front of a
        wire's name marks it as negated.
        """
        number = next(self._half_adder_numbers)
        carry, digit = f"carry{number}", f"~sum{number}"
        inputs = [self._wire_in_negated_form(first), self._wire_in_negated_form(second)]
        self.gates.append((_HALF_ADDER_GADGET, [*inputs, carry, digit]))
        return carry, digit

    def _wire_in_negated_form(self, wire: str) -> str:
        """Return the wire "~x", given either "x" or "~x", and add a NOT gate if that is needed.

        A bit x is carried either plainly, on a wire "x", or negated, on a wire "~x".
        """
        if wire.startswith("~"):
            return wire
        self.gates.append((library.NOT, [wire, f"~{wire}"]))
        return f"~{wire}"


class Factoring(Problem):
    """Two whole numbers whose product is ``n``. A solution maps ``"p"`` and ``"q"`` to them.

    Args:
        n: The number to factor, 2 or more. It is also the value of each factorisation.
        bits: How many bits p and q have. The default fits the smallest factor of any composite
            number, and leaves no room for 1·n. Fewer bits take fewer atoms.

    >>> problem = Factoring(15)
    >>> problem.bits, problem.value({"p": 3, "q": 5}), problem.value({"p": 2, "q": 7})
    ((2, 3), 15, None)
    """

    name = "factoring"

    def __init__(self, n: int, *, bits: tuple[int, int] | None = None) -> None:
        """Check the number, and that factors of the given or default widths can reach it."""
        self._n = whole_number("n", n, least=2)
        length = self._n.bit_length()
        # By default p ≤ √n and q ≤ n/2, which leaves out only the trivial factors.
        widths = [(length + 1) // 2, length - 1] if bits is None else checked_list("bits", bits)
        if len(widths) != 2:
            raise InputError(f"bits is {bits!r}, but must be a pair such as (2, 3).")
        p_bits, q_bits = (whole_number("An entry of bits", width, least=1) for width in widths)
        check_size(_VERTICES_PER_BIT_PAIR * p_bits * q_bits, "vertices", "Use fewer bits.")
        if length > p_bits + q_bits:
            raise InputError(
                f"n has {length} bits, but factors of {p_bits} and {q_bits} bits give at most "
                f"{p_bits + q_bits}. Raise bits."
            )
        self._factor_widths = (p_bits, q_bits)

    @property
    def n(self) -> int:
        """The number to factor."""
        return self._n

    @property
    def bits(self) -> tuple[int, int]:
        """How many bits p and q have."""
        return self._factor_widths

    def value(self, solution: Mapping[Any, int]) -> int | None:
        """Return ``n`` if p and q multiply to it and fit the bits in either order, or else None."""
        factors = values_of(solution, "pq")
        if not all(isinstance(factor, Integral) and int(factor) > 0 for factor in factors):
            return None
        small, large = sorted(map(int, factors))
        fit = small.bit_length() <= min(self._factor_widths) and large.bit_length() <= max(
            self._factor_widths
        )
        return self._n if fit and small * large == self._n else None

    def describe(self, solution: Any) -> str:
        """Return the factors as a product, such as ``3 × 5``."""
        return f"{solution['p']} × {solution['q']}"

    def kernelized(self) -> Self:
        """Return the same problem, with its reduction shrunk by exact classical rules.

        The multiplier's wires that ``n`` forces are set first. Equal weights stay equal.
        """
        # If vertices were removed before, the forced wires are set already.
        if self.decided_classically:
            return super().kernelized()
        circuit = self._multiplier_circuit
        if self._mwis_reduction.has_equal_weights:
            # This is never None, because any circuit can be written as clauses of equal weight.
            circuit = circuit.unweighted() or circuit
        shrunk = circuit.kernelized()  # This propagates the bits of n through the gates.
        return self._with_reduction(self._reduction_with_factor_readout(shrunk))

    @cached_property
    def _multiplier_circuit(self) -> Circuit:
        """The multiplier circuit, with its outputs fixed to the bits of ``n``."""
        # If n is odd, the lowest bit of each factor is 1 and needs no wire. The wires are kept if a
        # factor has only that bit, because the circuit would otherwise have no gates.
        omit_lowest_bits = self._n % 2 == 1 and min(self._factor_widths) > 1
        multiplier = Multiplier(*self._factor_widths, odd=omit_lowest_bits)
        # A wire that starts with ~ carries the negation of its bit.
        digits = {
            wire: (self._n >> place & 1) ^ wire.startswith("~")
            for place, wire in multiplier.output_wire_by_place.items()
        }
        return Circuit(multiplier.gates, fixed=digits)

    def _reduction_with_factor_readout(self, circuit: Circuit) -> Reduction:
        """Return a multiplier circuit's reduction, changed to read out only the bits of p and q.

        Its solution map has an output for each wire: a Boolean formula of the chosen vertices.
        """
        reduction = circuit._mwis_reduction
        output_by_wire = dict(zip(circuit.wires, reduction.solution_map.outputs, strict=True))
        # The wires carry negated bits. Only the lowest bit of an odd factor has none, and is 1.
        outputs = tuple(
            ReductionBuilder.negation(
                output_by_wire.get(f"~{factor}{place}", ReductionBuilder.false)
            )
            for factor, width in zip("pq", self._factor_widths, strict=True)
            for place in range(width)
        )
        return replace(reduction, solution_map=replace(reduction.solution_map, outputs=outputs))

    def _build_reduction(self) -> Reduction:
        """Return the reduction of the multiplier circuit, read as the bits of p and q."""
        return self._reduction_with_factor_readout(self._multiplier_circuit)

    def _build_unweighted_reduction(self) -> Reduction | None:
        """Return a reduction of the multiplier with equal weights, or None if it has none."""
        circuit = self._multiplier_circuit.unweighted()
        return None if circuit is None else self._reduction_with_factor_readout(circuit)

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: those of p and of q."""
        return sum(self._factor_widths)

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return p and q from their bits: first those of p, and each from the lowest up."""
        both = sum(bit << place for place, bit in enumerate(bits))
        q, p = divmod(both, 1 << self._factor_widths[0])
        return Assignment({"p": p, "q": q})

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two factoring problems are compared."""
        return self._n, self._factor_widths

    def _to_saved(self) -> dict[str, Any]:
        """Return the user's data for a file: the number, and the widths of its factors."""
        return {"n": self._n, "bits": self._factor_widths}

    @classmethod
    def _from_saved(cls, n: StrictInt, bits: tuple[StrictInt, StrictInt]) -> Self:
        """Build the problem of factoring a saved number."""
        return cls(n, bits=bits)

    def __repr__(self) -> str:
        return f"Factoring({self._n}, bits={self._factor_widths})"
