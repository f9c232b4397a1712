"""`verify`, which compares the optima of the problem, the atom graph and the real Hamiltonian."""

from __future__ import annotations

import math
import weakref
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pulser
from numpy.typing import NDArray

from pulser_tlsg.analysis.readout import Reader, Readout, as_rows
from pulser_tlsg.analysis.success import Threshold, heaviest_set, proved_optimum
from pulser_tlsg.emulation import drives
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.resolution import TIE_SHARE, miss_of_state, readout_groups
from pulser_tlsg.errors import InputError, checks_keywords, option, switch, warn
from pulser_tlsg.exact.ground_state import ground_state, low_states
from pulser_tlsg.exact.mwis import whole_weights
from pulser_tlsg.exact.ties import ReadoutGroup, distinct_optima
from pulser_tlsg.problems.reduction import Number, total
from pulser_tlsg.pulses.drive import check_encoding
from pulser_tlsg.reports import Reportable, Row, number


@dataclass(frozen=True, kw_only=True)
class Verification(Reportable):
    """A verdict on whether an encoding's ground states are optima, which is true only if proved.

    Each verdict is True, False, or None where a solver's budget ran out.

    Attributes:
        solved: Whether the problem itself was solved exactly.
        optimum: Its best value; None if it was not solved, or if nothing feasible was found.
        has_ideal_model: False for a layout with couplings, whose tails are the problem itself. It
            has no atom graph, so `ideal` is None and `real` alone decides.
        ideal: Whether every heaviest independent set of the atom graph reads as an optimum.
        ideal_value: The value that the worst of them reads as.
        real: Whether the ground state with all 1/r⁶ pairs does, and no wrong state ties with it.
        real_value: The value that it reads as, in the worst replica.
        ground_state: Its bitstring.
        margin: The energy of the best wrong state less that of the best right one, in rad/µs.
            It is negative if the ground state is wrong, and None if no state is wrong.
        value_margin: The margin in the units of the problem's value.
        margin_is_exact: If not, the true margin is at least this far from zero.
        wrong_state: The bitstring of the best wrong state.
    """

    solved: bool
    optimum: Number | None = None
    has_ideal_model: bool = True
    ideal: bool | None = None
    ideal_value: Number | None = None
    real: bool | None = None
    real_value: Number | None = None
    ground_state: str | None = None
    margin: float | None = None
    value_margin: float | None = None
    margin_is_exact: bool = True
    wrong_state: str | None = None

    @property
    def agree(self) -> bool | None:
        """Whether the ideal and the real ground states are both optima; None if inconclusive.

        ``ideal`` is the verdict for a hard blockade, and ``real`` for all 1/r⁶ pairs. A layout
        whose distances carry the problem's couplings has no ideal model.
        """
        if not self.has_ideal_model:
            return self.real
        return False if False in (self.ideal, self.real) else self.ideal and self.real

    def __bool__(self) -> bool:
        """Return True only if the ground states are proved to be optima."""
        return self.agree is True

    def _rows(self) -> Iterator[Row]:
        """Yield the report: the verdict, the optimum, both models of the atoms, and the margin.

        The ideal model is a hard blockade, and the real one has all 1/r⁶ interactions. The margin
        is the energy from the ground state to the lowest state that is no optimum.
        """
        verdicts = {
            True: "right: the ground state is an optimum",
            False: "wrong: a perfect anneal can return an answer that is not optimal",
            None: "inconclusive: an exact solver's budget ran out",
        }
        yield Row("Verdict", verdicts[self.agree], agree=self.agree)
        yield Row("Problem", self._describe_optimum(), solved=self.solved, optimum=self.optimum)
        text = self._describe_model(
            self.ideal, self.ideal_value, "blockade only, however ties break"
        )
        yield Row(
            "Ideal",
            text if self.has_ideal_model else "",
            ideal=self.ideal,
            ideal_value=self.ideal_value,
        )
        text = self._describe_model(self.real, self.real_value, "all 1/r^6 interactions")
        yield Row("Real", text, real=self.real, real_value=self.real_value)
        yield Row.json_only(ground_state=self.ground_state)
        yield Row(
            "Margin",
            self._describe_margin(),
            margin=self.margin,
            value_margin=self.value_margin,
            margin_is_exact=self.margin_is_exact,
            wrong_state=self.wrong_state,
        )

    def _describe_optimum(self) -> str:
        """Return the problem's optimum in words, or why there is none."""
        if not self.solved:
            return "not solved within the budget"
        if self.optimum is None:
            return "no feasible solution found"
        return f"the optimum is {number(self.optimum)}"

    def _describe_model(self, verdict: bool | None, value: Number | None, model: str) -> str:
        """Return in words whether the ground state of one model of the atoms is an optimum.

        ``model`` names it, such as the hard blockade, and ``value`` is what its ground state
        decodes to. The text is empty if the problem itself was not solved exactly.
        """
        if not self.solved:
            return ""
        if verdict is None:
            return f"not solved within the budget ({model})"
        return f"{'right' if verdict else 'wrong'}: reads as {number(value)} ({model})"

    def _describe_margin(self) -> str:
        """Return in words how far the best wrong state lies from the best right one in energy.

        A state is right if it decodes to an optimum, and ``real`` says whether the ground state
        under all 1/r⁶ pairs is. ``margin`` is the lowest wrong energy less the lowest right one,
        and ``value_margin`` the same in the problem's units. Without them the text is empty.
        """
        if self.margin is None or self.value_margin is None:
            return ""
        if not self.real and self.margin >= 0:
            relation = "ties with" if self.margin_is_exact else "is at least as low as"
            return f"none: a wrong state {relation} the best right one"
        side = "above the ground state" if self.real else "below the best right one"
        bound = "" if self.margin_is_exact else "at least "
        size = f"{abs(self.margin):.3g} rad/µs ({abs(self.value_margin):.3g} in value)"
        return f"the best wrong state is {bound}{size} {side}"


class _FinalHamiltonian(NamedTuple):
    """The classical Hamiltonian at the end of the drive, on one or more whole replicas."""

    positions: NDArray[np.float64]
    c6: float
    detunings: NDArray[np.float64]

    @property
    def tie_tolerance(self) -> float:
        """The difference in energy below which two states tie, a share of the largest detuning."""
        return float(TIE_SHARE * np.abs(self.detunings).max())


class _GroundStateMargin(NamedTuple):
    """A ground state, and the energy of the best wrong state less that of the best right one.

    The margin is infinite if no state is wrong. Unless it is exact, its magnitude is a lower bound.
    """

    ground_state: str
    margin: float
    is_exact: bool
    wrong_state: str | None


@dataclass(frozen=True)
class _OptimumChecker:
    """A test of whether states of the atoms read as optima of the problem."""

    reader: Reader
    heaviest_set: frozenset[Hashable]
    optimum: Number | None

    @classmethod
    def of(cls, encoding: Encoding) -> _OptimumChecker | None:
        """Solve an encoding's problem exactly and return its checker, or None past the budget.

        The checker tests whether states of the atoms decode to optima. It holds the decoder, a
        heaviest independent set of the problem's graph, and the optimal value.
        """
        if (heaviest := heaviest_set(encoding.problem.reduction)) is None:
            return None
        return cls(Reader.of(encoding), heaviest, proved_optimum(encoding.problem))

    def independent_set_weight(self, chosen: Collection[Hashable]) -> Number | None:
        """Return a set's weight in the problem's weighted graph, or None if not independent."""
        graph, members = self.reader.problem.reduction, set(chosen)
        independent = all(members.isdisjoint(graph[vertex]) for vertex in members)
        return total(graph.nodes[vertex]["weight"] for vertex in members) if independent else None

    def are_heaviest_sets(self, readouts: list[Readout]) -> list[bool]:
        """Return whether each readout chooses a heaviest independent set, up to rounding."""
        threshold = Threshold.at_least(self.independent_set_weight(self.heaviest_set) or 0)
        return [threshold.reached_by(self.independent_set_weight(each.chosen)) for each in readouts]

    def readouts_by_replica(self, states: list[str]) -> list[Readout]:
        """Return the raw solution and value of each copy of the layout in each bitstring."""
        replicas = as_rows(states).reshape(-1, self.reader.atoms_per_replica)
        return self.reader.read_unrepaired(replicas)

    def are_optimal(self, states: list[str]) -> NDArray[np.bool_]:
        """Return, for each bitstring of the register, whether all its replicas read as optima.

        A replica is one repetition of the layout. The reduction is the weighted graph whose
        heaviest independent sets solve the problem. A layout with couplings encodes the problem in
        its distances instead.
        """
        if self.optimum is None and self.reader.embedding.has_couplings:
            # Nothing is feasible, so no state reads better than another.
            return np.ones(len(states), bool)
        readouts = self.readouts_by_replica(states)
        if self.optimum is None:
            # Nothing is feasible, so the atoms can do no better than the reduction's optimum.
            is_optimal = self.are_heaviest_sets(readouts)
        else:
            threshold = Threshold.of(self.reader.problem, self.optimum, proved=True)
            is_optimal = [threshold.reached_by(each.value, each.solution) for each in readouts]
        return np.asarray(np.reshape(is_optimal, (len(states), -1)).all(axis=1))

    def worst_value(self, states: list[str]) -> Number | None:
        """Return the worst value that these bitstrings decode to, or None if one is infeasible.

        A bitstring holds one solution for each repetition of the layout.
        """
        values = [readout.value for readout in self.readouts_by_replica(states)]
        feasible = [value for value in values if value is not None]
        worst = min if self.reader.problem.maximize else max
        return worst(feasible) if len(feasible) == len(values) else None


@checks_keywords
def verify(encoding: Encoding, *, sequence: pulser.Sequence[Any] | None = None) -> Verification:
    """Prove that a perfect anneal would return an optimum, or show that it would not.

    Three things are solved exactly: the problem; the atom graph with its ideal weights, however
    its ties break; and the Hamiltonian at the end of the drive, with all 1/r⁶ pairs. The answer is
    true only if they are proved to agree. Past the solvers' budgets of work it is inconclusive.
    Where distances carry couplings there is no atom graph, so the other two decide.

    Args:
        encoding: What to check.
        sequence: Take the atoms' positions, C6 and final detunings from this sequence.

    >>> import networkx as nx
    >>> from pulser_tlsg import encode
    >>> verification = verify(encode(nx.house_graph(), method="crossing"))
    >>> bool(verification), verification.optimum, verification.margin > 0
    (True, 2, True)
    """
    check_encoding(encoding)
    problem = encoding.problem
    # With no atoms, the problem has been decided classically.
    if sequence is None and not len(encoding.embedding):
        best = proved_optimum(problem)
        return Verification(
            solved=True, optimum=best, ideal=True, ideal_value=best, real=True, real_value=best
        )
    hamiltonian = _final_hamiltonian(encoding, sequence)
    if (checker := _OptimumChecker.of(encoding)) is None:
        return Verification(solved=False)
    findings = Verification(solved=True, optimum=checker.optimum, has_ideal_model=False)
    if not encoding.embedding.has_couplings:
        ideal, value = _hard_blockade_verdict(checker, encoding.atom_weights)
        findings = replace(findings, has_ideal_model=True, ideal=ideal, ideal_value=value)
    found = _with_all_pairs_verdict(checker, hamiltonian, findings, needs_margin=True)
    # The margin is in rad/µs, and ``scale`` is the energy of one unit of the graph's weight.
    energy_per_value = encoding.scale * problem._encoded_reduction.weight_per_value
    return replace(found, value_margin=found.margin and found.margin / energy_per_value)


class Verdict(NamedTuple):
    """Whether the real ground state is proved right or wrong, and by how much it misses."""

    is_right: bool | None
    miss: float = 0.0
    """The worst replica's distance from the optimum, in the value. Infeasible is infinite."""


_verdict_by_encoding_id: dict[int, Verdict] = {}


def ground_state_verdict(encoding: Encoding) -> Verdict:
    """Return whether the ground state under all 1/r⁶ pairs is proved to be an optimum.

    It agrees with `verify`, but skips the energy margin and the model of a hard blockade. The
    answer is kept for as long as the encoding lives, because a sweep decodes one encoding many
    times.
    """
    if id(encoding) not in _verdict_by_encoding_id:
        _verdict_by_encoding_id[id(encoding)] = _find_verdict(encoding)
        weakref.finalize(encoding, _verdict_by_encoding_id.pop, id(encoding), None)
    return _verdict_by_encoding_id[id(encoding)]


def _find_verdict(encoding: Encoding) -> Verdict:
    """Return whether the ground state under all 1/r⁶ pairs is an optimum, and how far it misses.

    ``is_right`` is None if there are no atoms, or if the exact solvers cannot decide. The miss is
    in the problem's value, and is infinite if no feasible readout can be compared.
    """
    if not len(encoding.embedding) or (checker := _OptimumChecker.of(encoding)) is None:
        return Verdict(is_right=None)
    hamiltonian = _final_hamiltonian(encoding, sequence=None)
    # The problem itself is solved by now. ``found.real`` is the verdict with all pairs, or None.
    findings = Verification(solved=True)
    found = _with_all_pairs_verdict(checker, hamiltonian, findings, needs_margin=False)
    if found.real is not False:
        return Verdict(is_right=found.real)
    if found.wrong_state is None or checker.optimum is None:
        return Verdict(is_right=False, miss=math.inf)
    return Verdict(is_right=False, miss=miss_of_state(encoding, found.wrong_state, checker.optimum))


def refuse_if_wrong(encoding: Encoding, *, force: bool) -> None:
    """Refuse an encoding whose ground state is proved to miss the optimum by more than its aim.

    The aim is the miss that `encode` set out to stay below. A lesser miss only gives a warning, as
    does any with ``force``.
    """
    force = switch("force", force)
    is_right, miss = ground_state_verdict(encoding)
    if is_right is not False:
        return
    fault = f"misses the optimum by {miss:.3g}" if miss < math.inf else "is infeasible"
    finding = f"This encoding is proved wrong: its ground state {fault}"
    if miss > encoding.aim and not force:
        raise InputError(
            f"{finding}, so a perfect run would return a wrong answer. verify shows that state. "
            f"Encode the problem again, or go on with {option('force', True)}.",
            at="force",
        )
    warn(f"{finding}." if miss > encoding.aim else f"{finding}, which is within its aim.")


def _with_all_pairs_verdict(
    checker: _OptimumChecker,
    hamiltonian: _FinalHamiltonian,
    findings: Verification,
    *,
    needs_margin: bool,
) -> Verification:
    """Return the findings so far, with those on the ground state under all 1/r⁶ pairs added.

    A state is wrong if it decodes to no optimum. The margin is how far the lowest wrong state lies
    above the lowest right one, in rad/µs, and may be only a bound unless the caller
    ``needs_margin``. The verdict ``real`` is True if the margin exceeds rounding. Otherwise it is
    False if a wrong state was found, and else undecided (None).
    """
    # If the register repeats one layout, first try a proof for each repetition alone.
    state = _solve_by_replica(checker, hamiltonian)
    state = state or _solve_ground_state(checker, hamiltonian, needs_margin=needs_margin)
    if state is None:
        return findings
    real: bool | None = bool(state.margin > hamiltonian.tie_tolerance)
    if not (real or state.wrong_state):
        real = None
    # A wrong state that ties with the ground state may be measured too, so its value is reported.
    lowest = [state.wrong_state if real is False and state.wrong_state else state.ground_state]
    return replace(
        findings,
        real=real,
        real_value=checker.worst_value(lowest),
        ground_state=state.ground_state,
        margin=state.margin if math.isfinite(state.margin) and real is not None else None,
        margin_is_exact=state.is_exact,
        wrong_state=state.wrong_state,
    )


def _final_hamiltonian(
    encoding: Encoding, sequence: pulser.Sequence[Any] | None
) -> _FinalHamiltonian:
    """Return the Hamiltonian at the end of a sequence, or of the encoding's own anneal."""
    if sequence is None:
        detunings = np.array(encoding.atom_detunings)
        return _FinalHamiltonian(
            np.array(encoding.positions), encoding.device.interaction_coeff, detunings
        )
    detunings = drives.final_detunings(sequence)
    sequence_ids = list(sequence.register.qubit_ids)
    encoding_ids = list(encoding.register.qubit_ids)
    if set(sequence_ids) != set(encoding_ids):
        raise InputError(
            f"The sequence has {len(sequence_ids)} atoms, which must be the encoding's "
            f"{len(encoding_ids)} with the same ids. Build it on encoding.register, or start from "
            "empty_sequence(encoding)."
        )
    order = [sequence_ids.index(qubit) for qubit in encoding_ids]
    positions = drives.atom_positions(sequence.register)
    return _FinalHamiltonian(positions[order], sequence.device.interaction_coeff, detunings[order])


def _hard_blockade_verdict(
    checker: _OptimumChecker, weights: Sequence[float]
) -> tuple[bool | None, Number | None]:
    """Return whether all ground states of a hard blockade are optima, and their worst value.

    Those are the heaviest independent sets of the atoms, which have these ``weights``. A vertex is
    read as chosen if all the atoms that copy it are excited. Both answers are None past the
    solver's budget.
    """
    reader, embedding = checker.reader, checker.reader.embedding
    # An edge with no bond between its vertices' own atoms is unprotected: both could be chosen.
    vertex_of = {atom: k for k, chain in enumerate(reader.chains) for atom in chain.copies}
    bonded_vertices = {frozenset((vertex_of.get(i), vertex_of.get(j))) for i, j in embedding.bonds}
    unprotected = {
        end for edge in reader.edges if frozenset(edge) not in bonded_vertices for end in edge
    }
    integer_weights = whole_weights(reader.weights)
    # The ground states may be too many to list. Two get the same verdict if their chosen vertices
    # have the same total weight and include the same unprotected ones, so only one of them is kept.
    groups = [
        ReadoutGroup(c.copies, integer_weights[k], read_separately=k in unprotected)
        for k, c in enumerate(reader.chains)
    ]
    neighbours = [set(around) for around in embedding.neighbours]
    optima = distinct_optima(neighbours, weights[: len(embedding)], groups)
    if optima is None:
        return None, None
    atoms = range(reader.atoms_per_replica)
    states = ["".join("1" if atom in best else "0" for atom in atoms) for best in optima]
    are_all_optimal = all(checker.are_heaviest_sets(checker.readouts_by_replica(states)))
    return are_all_optimal, checker.worst_value(states)


def _solve_ground_state(
    checker: _OptimumChecker, hamiltonian: _FinalHamiltonian, *, needs_margin: bool = True
) -> _GroundStateMargin | None:
    """Return the ground state and its margin, or None past the solver's budget.

    The margin is the energy of the lowest state that is no optimum, less that of the lowest that is
    one. Ever more low states are listed until both are among them. Unless the caller
    ``needs_margin``, the search ends once the margin is known to exceed rounding. The result also
    says whether the margin is exact, and has the lowest wrong state if that is known.
    """
    state, tie = None, hamiltonian.tie_tolerance
    reader, atoms = checker.reader, len(hamiltonian.detunings)
    # Each vertex is read from a group of atoms, and states that read alike are one solution. Each
    # list has the lowest state of every solution, but is complete only up to its energy `horizon`.
    atoms_by_vertex = readout_groups(reader.embedding, atoms, reader.atoms_per_replica)
    for low in low_states(*hamiltonian, atoms_by_vertex):
        # A list proves nothing if a state below its lowest may be missing from it.
        if not low.bits or low.horizon < low.energies[0] - tie:
            continue
        is_optimal, ground_energy = checker.are_optimal(low.bits), low.energies[0]
        # This is the lowest state whose verdict differs from the ground state's, or 0 if none does.
        other = int(np.argmax(is_optimal != is_optimal[0]))
        energy = low.energies[other] if other else math.inf
        is_exact = energy <= low.horizon
        gap = max(min(energy, low.horizon) - ground_energy, 0.0)
        if is_optimal[0]:
            wrong_state = low.bits[other] if other and is_exact else None
            state = _GroundStateMargin(low.bits[0], gap, is_exact, wrong_state)
        else:
            state = _GroundStateMargin(low.bits[0], -gap, is_exact, wrong_state=low.bits[0])
        if is_exact or (gap > tie and not needs_margin):
            break
    if state is None and (lowest := ground_state(*hamiltonian)):
        # The ground state alone takes less work, and can still show that the encoding is wrong.
        wrong = None if checker.are_optimal([lowest.bits])[0] else lowest.bits
        return _GroundStateMargin(lowest.bits, margin=0.0, is_exact=False, wrong_state=wrong)
    return state


def _solve_by_replica(
    checker: _OptimumChecker, hamiltonian: _FinalHamiltonian
) -> _GroundStateMargin | None:
    """Prove the ground state of several replicas optimal one at a time, or return None.

    Replicas are distant repetitions of one layout. Alone, each one's lowest state that decodes to
    no optimum lies some margin above its ground state. The proof holds if that exceeds its whole
    interaction with the others, and what is left bounds the margin. The answer is None if there is
    only one replica, if a solver runs out of budget, or if the proof fails.
    """
    size = checker.reader.atoms_per_replica
    if len(hamiltonian.detunings) == size:
        return None
    couplings = hamiltonian.c6 / drives.distances(hamiltonian.positions) ** 6
    margins, by_geometry = [], dict[bytes, _GroundStateMargin | None]()
    for start in range(0, len(hamiltonian.detunings), size):
        own = slice(start, start + size)
        alone = _FinalHamiltonian(
            hamiltonian.positions[own] - hamiltonian.positions[start],
            hamiltonian.c6,
            hamiltonian.detunings[own],
        )
        key = np.append(alone.positions, alone.detunings).tobytes()
        if key not in by_geometry:
            by_geometry[key] = _solve_ground_state(checker, alone)
        if (state := by_geometry[key]) is None:
            return None
        margins.append(state.margin - float(couplings[own].sum() - couplings[own, own].sum()))
    if min(margins) > 0 and (lowest := ground_state(*hamiltonian)):
        return _GroundStateMargin(lowest.bits, min(margins), is_exact=False, wrong_state=None)
    return None
