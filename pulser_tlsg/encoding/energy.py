"""The one model of the atoms' energy, which detunings, anchors and the resolution all use.

An encoding must answer one question: does the energy of the legal states equal minus the problem's
value, up to a scale and a constant, and does every illegal state lie higher? It has these parts:

- `Target` (in `target.py`) holds the weights, conflicts and couplings, and gives a state's value.
- `LogicalLayout` gives the atoms' *legal state* for each state of the variables, and lists the
  *chain breaks* joint by joint. It knows no positions or weights.
- `Energy` adds the positions. For any detunings it gives the misfit of the legal states, and what
  each break gains.
- A fit changes detunings (`weighting.py`, `bound.py`), positions (`position_fit.py`), or anchors
  and positions (`anchor_fit.py`), to make both small. What it leaves is the resolution, which
  `bound.py` proves.

Lengths are in units of the longest bond, and energies in units of its interaction V.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.checker import (
    Joint,
    best_by_pins,
    excitation_conditions,
    saturated_states,
)
from pulser_tlsg.encoding.target import Floats, States, Target

Points: TypeAlias = NDArray[np.float64]
"""One row of x and y for each atom."""
Term: TypeAlias = frozenset[int]
"""A product of variables, which is 1 when all of them are chosen."""
_Matrix: TypeAlias = Any
"""A NumPy array or a SciPy sparse array."""

SAMPLES = 3000
"""The usual number of moves that a fit or an estimate draws."""
_SAMPLES_PER_VARIABLE, _MAX_SAMPLE_ENTRIES = 30, 10_000_000
_TAIL_RANGE = 10.0
"""Pairs that are more spacings apart than this add less than V/100,000, and are left out."""
ERROR_PER_ATOM = 1e-5
"""An allowance for the tails that are left out, and for Pulser's rounding of traps and maps."""


class ChainBreaks(NamedTuple):
    """The ways in which a legal state can break, one in each row.

    Any state that respects the blockade is a legal one with some joints in a wrong state. The
    costs of such breaks add up to a good approximation, so each is priced by itself.
    """

    change: _Matrix
    """For each atom: 1 if the break excites it, and −1 if the break de-excites it."""
    terms_on: _Matrix
    """The terms that are 1 in the legal state that the break starts from."""
    terms_known: _Matrix
    """The terms whose value in that state is known. Any other term may be 0 or 1."""

    def worst_terms(self, pairs: _Matrix, coefficients: _Matrix) -> _Matrix:
        """Return for each break (a local defect) the values of the terms at which it costs least.

        A term is a variable or a product of them. ``coefficients`` has what each term, and
        ``change`` what each break, adds to each atom's occupation. ``pairs`` has the pair energies.
        A break fixes ``terms_known``, to 1 if in ``terms_on``. Any other is 1 if that is cheaper.
        """
        lowers_cost = self.change @ pairs @ coefficients < 0
        # On booleans, + is "or" and > is "and not". Unlike | and ~, these keep a matrix sparse.
        return self.terms_on + (lowers_cost > self.terms_known)

    def dense(self) -> ChainBreaks:
        """Return these sparse matrices as NumPy arrays, which are quicker for a small layout."""
        return ChainBreaks(*(matrix.toarray() for matrix in self))


class LogicalLayout:
    """The legal states of an embedding's atoms, as polynomials of its variables.

    The atoms' occupations are ``constant + coefficients @ term values``.

    Attributes:
        embedding: The chains and gadgets, which the checker has proved.
        terms: Each variable in turn, then the products that gadgets need, such as at a crossing.
        constant: The atoms' occupations when no variable is chosen.
        coefficients: What each term (a column) adds to each atom's occupation (a row).
        in_conflict: For each variable, the variables that cannot be chosen with it.
        joint_states: For each joint, its legal state for each set of its variables.
    """

    def __init__(self, embedding: Embedding) -> None:
        """Write each atom's occupation as a polynomial of the variables that it encodes.

        It is ``constant + coefficients @ values``, with a value for each of the ``terms``: the
        variables and their products. ``joint_states`` has, for each gadget or negating atom, the
        mask of its excited atoms for each set of chosen variables.
        """
        self.embedding = embedding
        self.in_conflict: list[set[int]] = [set() for _ in embedding.vertices]
        for u, v in embedding.edges:
            self.in_conflict[u].add(v)
            self.in_conflict[v].add(u)
        self.joint_states = [self._legal_states(joint) for joint in embedding.joints]
        columns = self._expand_occupations()
        self.constant = np.zeros(len(embedding))
        self.constant[list(columns.pop(frozenset(), {}))] = 1  # with no variable chosen
        self.terms = tuple(columns)
        self.coefficients = _sparse_rows(columns.values(), len(embedding)).T.tocsr()

    def __len__(self) -> int:
        return len(self.embedding)

    def is_possible(self, term: Term) -> bool:
        """Return whether a set of variables has no two in conflict, so that all can be chosen."""
        return all(self.in_conflict[variable].isdisjoint(term) for variable in term)

    def term_values(self, states: States) -> Floats:
        """Return for each state of the variables their values, and then those of their products."""
        products = self.terms[len(self.in_conflict) :]  # One term for each variable comes first.
        columns = [states[:, list(term)].all(axis=1) for term in products]
        return np.column_stack([states, *columns]).astype(np.float64)

    def occupations(self, states: States) -> Floats:
        """Return for each state of the variables the occupations of the atoms that encode it."""
        return np.asarray(self.constant + self.term_values(states) @ self.coefficients.T)

    @cached_property
    def breaks(self) -> ChainBreaks:
        """The smallest departures from a correctly encoded state, as sparse matrices.

        Each row is a break, which puts one negation or gadget in a wrong state, or de-excites one
        atom. It fixes the values of a few variables (``known``), of which some are 1 (``chosen``).
        The matrices restate these for the terms, which are products of variables.
        """
        found, variables = self._breaks, len(self.in_conflict)
        members = _indicator_rows(self.terms, variables).T
        # A term is on if the count of its chosen variables is its degree.
        terms_on = (_indicator_rows((each.chosen for each in found), variables) @ members).tocsr()
        terms_on.data = terms_on.data == members.sum(axis=0)[terms_on.indices]
        terms_on.eliminate_zeros()
        return ChainBreaks(
            change=_sparse_rows((each.change for each in found), len(self)),
            terms_on=terms_on,
            terms_known=_indicator_rows((each.known for each in found), variables) @ members > 0,
        )

    @property
    def break_places(self) -> NDArray[np.intp]:
        """For each break (a local defect), the number of the negation or gadget where it occurs.

        A break that only de-excites one copy of a variable has a number of its own after those.
        """
        return np.array([each.place for each in self._breaks], dtype=np.intp)

    @cached_property
    def _breaks(self) -> list[_Break]:
        """The smallest defects in a correctly encoded state, each with the atoms that it flips."""
        # A layout of the user's own is one gadget, whose wrong states are too many to list.
        return [] if self.embedding.method == "custom" else list(_BreakFinder(self).breaks())

    def _legal_states(self, joint: Joint) -> dict[Term, int]:
        """Return the correct state of a negation or gadget for each choice of its variables.

        The keys are the sets of chosen variables that have no conflict. A state is a bit mask,
        whose bit i is set if ``joint.atoms[i]`` is excited. It is the heaviest independent set
        given the pins, the atoms that copy the variables.
        """
        states = {
            frozenset(joint.vertices_in(pins)): best.state
            for pins, best in best_by_pins(joint.shape).items()
            if joint.shape.is_consistent(pins)
        }
        return {chosen: state for chosen, state in states.items() if self.is_possible(chosen)}

    def _expand_occupations(self) -> dict[Term, dict[int, int]]:
        """Return what each term adds to each atom's occupation, by inclusion and exclusion.

        It maps each term, a set of variables, to each atom's nonzero coefficient. The empty term is
        the constant. A joint is a gadget or a negating atom, whose inner atoms copy no variable.
        ``joint_states`` has the mask of its excited atoms for each set of chosen variables.
        """
        if self.embedding.has_couplings:
            return _expand_conditions(self.embedding)
        columns = {
            frozenset([variable]): dict.fromkeys(chain.copies, 1)
            for variable, chain in enumerate(self.embedding.chains)
        }
        for joint, states in zip(self.embedding.joints, self.joint_states, strict=True):
            inner = [i for i in range(len(joint.atoms)) if not joint.shape.pins >> i & 1]
            change = {
                chosen: np.array([state >> i & 1 for i in inner], dtype=int)
                for chosen, state in states.items()
            }
            # A Möbius transform turns the occupations into the coefficients of a polynomial.
            for variable in joint.vertices:
                for chosen in change:
                    if variable in chosen:
                        change[chosen] = change[chosen] - change[chosen - {variable}]
            for term, amounts in change.items():
                for i in np.flatnonzero(amounts):
                    columns.setdefault(term, {})[joint.atoms[inner[i]]] = int(amounts[i])
        return columns


class TailPolynomial(NamedTuple):
    """The tails' energy on the legal states, up to a constant, in a layout's terms."""

    linear: Floats
    """What each term adds. Detunings can cancel this part."""
    crosstalk: sparse.csr_array
    """What each pair of terms adds, as a symmetric matrix. Only positions can change this part."""

    def crosstalk_of(self, term_values: Floats) -> Floats:
        """Return the quadratic part x·C·x/2 of the tails' energy, for each row x of values."""
        return np.asarray(((term_values @ self.crosstalk) * term_values).sum(axis=1) / 2)


@dataclass(frozen=True, eq=False)
class Energy:
    """The energy of a layout's atoms at given points, and how far it is from a target.

    Methods take ``detunings``, one for each of the layout's atoms, and ``scale``, the energy that
    one unit of the target's value is meant to have. Anchors count as always excited.
    """

    target: Target
    layout: LogicalLayout
    points: Points
    anchors: Points = field(default_factory=lambda: np.empty((0, 2)))

    @cached_property
    def tails(self) -> sparse.csr_array:
        """The interaction of each unblockaded pair of atoms, in units of the longest bond's."""
        embedding, size = self.layout.embedding, len(self.layout)
        reach = _TAIL_RANGE / embedding.lattice.longest_bond + 1e-6
        first, second = KDTree(self.points).query_pairs(reach, output_type="ndarray").T
        unbonded = ~np.isin(first * size + second, [i * size + j for i, j in embedding.bonds])
        first, second = first[unbonded], second[unbonded]
        energies = interaction(((self.points[first] - self.points[second]) ** 2).sum(axis=1))
        upper = sparse.coo_array((energies, (first, second)), shape=(size, size))
        return (upper + upper.T).tocsr()

    @cached_property
    def anchor_shifts(self) -> Floats:
        """By how much the anchors, which are always excited, lower each atom's detuning."""
        return np.asarray(interactions(self.points, self.anchors).sum(axis=1))

    @cached_property
    def tail_polynomial(self) -> TailPolynomial:
        """The tails' energy as a quadratic polynomial of the layout's terms.

        A term is a variable or a product of variables. The occupations are ``constant +
        coefficients @ terms``, and are put into n·T·n/2, where T is the matrix of tails. The
        quadratic part that remains is the crosstalk.
        """
        layout, terms, coefficients = self.layout, self.layout.terms, self.layout.coefficients
        quadratic = (coefficients.T @ self.tails @ coefficients).tocoo()
        linear = coefficients.T @ (self.tails @ layout.constant) + quadratic.diagonal() / 2
        index = {term: i for i, term in enumerate(terms)}
        upper = sparse.triu(quadratic, k=1)
        # A product of two terms is no crosstalk if it is itself a term, or is always 0.
        for entry, (a, b) in enumerate(zip(upper.row.tolist(), upper.col.tolist(), strict=True)):
            product = terms[a] | terms[b]
            if product in index:
                linear[index[product]] += upper.data[entry]
            if product in index or not layout.is_possible(product):
                upper.data[entry] = 0
        return TailPolynomial(linear, (upper + upper.T).tocsr())

    @cached_property
    def break_costs(self) -> Floats:
        """A lower bound on the 1/r⁶ tail energy that each break (a local defect) adds.

        Each variable or product of variables that the break leaves open takes its cheapest value.
        """
        fixed, by_term = self._break_polynomials
        worst = self.layout.breaks.worst_terms(self.tails, self.layout.coefficients)
        return np.asarray(fixed + by_term.multiply(worst).sum(axis=1))

    def least_break_costs(self, states: States) -> Floats:
        """Return the least tail energy that each break (a local defect) adds, over these states.

        A state counts if it agrees on the terms (variables and their products) that the break
        fixes. Given all states, this is tighter than `break_costs`, which lets terms vary freely.
        """
        fixed, by_term = self._break_polynomials
        breaks, values = self.layout.breaks.dense(), self.layout.term_values(states) > 0
        rows = zip(by_term.toarray(), breaks.terms_on, breaks.terms_known, strict=True)
        least = [
            (values[(values[:, known] == on[known]).all(axis=1)] @ costs).min()
            for costs, on, known in rows
        ]
        return np.asarray(fixed + least)

    @cached_property
    def _break_polynomials(self) -> tuple[Floats, sparse.csr_array]:
        """The tail energy that each break (a local defect) adds, as a constant and a linear part.

        A change d of the occupations n = constant + coefficients·x adds d·T·n + d·T·d/2, where T
        is `tails` and x lists the variables and their products. The linear part is breaks by x.
        """
        layout, change = self.layout, self.layout.breaks.change
        fields = change @ self.tails
        fixed = fields @ layout.constant + fields.multiply(change).sum(axis=1) / 2
        return np.asarray(fixed), fields @ layout.coefficients

    def break_gains(self, detunings: Floats) -> Floats:
        """Return the most energy that each break (a local defect) gains. All should be negative."""
        # Anchors are extra atoms that stay excited, and so lower their neighbours' detunings.
        felt = detunings - self.anchor_shifts
        # `change` is 1 on each atom that a break excites, and −1 if it decays. Costs are tails.
        return np.asarray(self.layout.breaks.change @ felt - self.break_costs)

    def legal_energies(self, states: States, detunings: Floats | float) -> Floats:
        """Return the energy of the atoms that encode each state with no broken chain.

        Up to a constant, it is a polynomial in terms: the variables and their products. The
        detunings, less the repulsion of always excited atoms (anchors), enter linearly. The 1/r⁶
        tails have a linear part and a quadratic one, the crosstalk.
        """
        values, tails = self.layout.term_values(states), self.tail_polynomial
        linear = tails.linear - self.layout.coefficients.T @ (detunings - self.anchor_shifts)
        return np.asarray(values @ linear + tails.crosstalk_of(values))

    def legal_misfit(self, detunings: Floats, scale: float) -> float:
        """Return the most energy by which a correctly encoded non-optimum can beat the optimum.

        A state's error is its energy plus ``scale`` times its value. The result is the largest
        error of a state that may be optimal, less the smallest of a possible ground state: one
        whose energy no added variable lowers. States are sampled if they are too many to list.
        """
        target, states = self.target, self.target.all_states
        if states is None:
            # The fits draw with the seed 0, so this sample is independent of theirs.
            drawn = target.draw_moves(sample_count(target) // 4, seed=1)
            states = np.vstack([drawn.starts, drawn.ends])
        energies = self.legal_energies(states, detunings)
        if target.couplings and target.all_states is None:
            # Hardly any random state of a quadratic model could be a ground state, so all count.
            return float(np.ptp(energies + scale * target.value(states)))
        may_be_lowest = np.ones(len(states), dtype=bool)
        for variable, is_addable in enumerate(target.addable(states).T):
            rows = np.flatnonzero(is_addable & may_be_lowest)
            larger = states[rows]
            larger[:, variable] = True
            may_be_lowest[rows] = self.legal_energies(larger, detunings) >= energies[rows]
        errors = energies + scale * target.value(states)
        return float(errors[target.may_be_optimal(states)].max() - errors[may_be_lowest].min())

    def estimated_error(self, detunings: Floats, scale: float) -> float:
        """Estimate the most energy by which a wrong readout can be favoured.

        It is that of the correctly encoded states, plus the gain of the worst break (local defect)
        at each negation, gadget or copy, as if no two interacted. ``scale`` is energy per value.
        """
        gains = np.zeros(len(self.layout.embedding.joints) + len(self.layout))
        np.maximum.at(gains, self.layout.break_places, self.break_gains(detunings))
        rounding = ERROR_PER_ATOM * len(self.layout)
        return self.legal_misfit(detunings, scale) + float(gains.sum()) + rounding


def interaction(squared_distances: Floats) -> Floats:
    """Return the interaction 1/r⁶ at each squared distance r²."""
    return 1 / (squared_distances * squared_distances * squared_distances)


def interactions(points: Points, others: Points | None = None) -> Floats:
    """Return the matrix of interactions of each point with each of the ``others``.

    Without ``others``, it is that of the points among themselves, with 0 on the diagonal.
    """
    if others is None:
        return np.asarray(squareform(interaction(pdist(points, "sqeuclidean"))))
    return interaction(cdist(points, others, "sqeuclidean"))


def move_energies(change: Floats, mean: Floats, pairs: Floats, detunings: Floats | float) -> Floats:
    """Return the energy that each move between two states of the atoms costs.

    Each row of ``change`` is the second state less the first, and ``mean`` is their mean. ``pairs``
    is the matrix of interactions. A state's own energy is that of the move from the empty state.
    """
    return np.asarray(np.einsum("ri,ri->r", change, mean @ pairs - detunings))


def energies_between(groups: Sequence[Points]) -> Floats:
    """Return for each group of atoms the most energy that it can feel from all the others."""
    others = ([np.empty((0, 2)), *groups[:i], *groups[i + 1 :]] for i in range(len(groups)))
    pairs = zip(groups, map(np.vstack, others), strict=True)
    return np.array([interactions(group, rest).sum() for group, rest in pairs])


def sample_count(target: Target, least: int = SAMPLES) -> int:
    """Return how many random flips of a variable to sample: some for each, within a memory cap."""
    return min(max(least, _SAMPLES_PER_VARIABLE * len(target)), _MAX_SAMPLE_ENTRIES // len(target))


def points_of(embedding: Embedding) -> Points:
    """Return the positions of an embedding's atoms, in units of the longest bond."""
    return embedding.points / embedding.lattice.longest_bond


def bond_length(embedding: Embedding, spacing: float) -> float:
    """Return the length of an embedding's longest bond at a spacing, in µm."""
    return embedding.lattice.longest_bond * spacing


class _Break(NamedTuple):
    """One row of `ChainBreaks`, in variables instead of terms."""

    place: int
    change: dict[int, int]
    chosen: Term
    """The variables that are chosen in the legal state that the break starts from."""
    known: set[int]
    """The variables whose value in that state is known."""


class _BreakFinder:
    """A walk over a layout's joints and chains that lists their breaks."""

    def __init__(self, layout: LogicalLayout) -> None:
        """List, for each atom that copies a variable, the gadgets and negating atoms it joins."""
        self.layout, self.embedding = layout, layout.embedding
        self.joints_at_pin: dict[int, list[int]] = defaultdict(list)
        for number, joint in enumerate(self.embedding.joints):
            for pin in joint.atoms_in(joint.shape.pins):
                self.joints_at_pin[pin].append(number)

    def breaks(self) -> Iterator[_Break]:
        """Yield the smallest departures from a correctly encoded state of the atoms.

        They are each wrong state of a joint (a gadget or a negating atom), and each inner atom of
        one, or copy of a chosen variable, that fails to be excited. Each has a number for its
        place, the change of occupations, the chosen variables, and all whose values it fixes.
        """
        for number, joint in enumerate(self.embedding.joints):
            yield from self._wrong_states(number, joint)
            for chosen, state in self.layout.joint_states[number].items():  # its correct bit mask
                known = self._decided_by(chosen) | set(joint.vertices)
                for atom in joint.atoms_in(state & ~joint.shape.pins):
                    yield _Break(number, {atom: -1}, chosen, known)
        for variable, chain in enumerate(self.embedding.chains):
            if len(chain.copies) > 1:
                chosen = frozenset([variable])
                for copy in chain.copies:
                    place = len(self.embedding.joints) + copy
                    yield _Break(place, {copy: -1}, chosen, self._decided_by(chosen))

    def _wrong_states(self, number: int, joint: Joint) -> Iterator[_Break]:
        """Yield the wrong states of one negation or gadget, as changes from its correct ones.

        Only states with no room to excite another inner atom count. Pins are the atoms that copy
        variables. A wire is the mask of one variable's pins, and the variable counts as chosen if
        all of them are excited. An excited pin of any other wire excites its chain too, on the side
        away from the joint. The state is left out if that part touches a chosen variable. A result
        also has the chosen variables, and all that it fixes (``known``).
        """
        shape, legal = joint.shape, self.layout.joint_states[number]
        branches = {pin: self._branch(number, pin) for pin in joint.atoms_in(shape.pins)}
        for state in saturated_states(shape):
            whole_wires = sum(wire for wire in shape.wires if state & wire == wire)
            chosen = frozenset(joint.vertices_in(whole_wires))
            if chosen not in legal or legal[chosen] == state:
                continue
            change = _inner_change(joint, legal[chosen], state)
            touched: set[int] = set()
            for pin in joint.atoms_in(state & shape.pins & ~whole_wires):
                branch_change, branch_touches = branches[pin]
                change.update(branch_change)
                touched |= branch_touches
            if touched.isdisjoint(chosen):
                known = touched | self._decided_by(chosen) | set(joint.vertices)
                yield _Break(number, dict(change), chosen, known)

    def _branch(self, start: int, pin: int) -> tuple[Counter[int], set[int]]:
        """Return the change of occupations that excites part of a chain, and the variables nearby.

        A chain is a variable's tree of copies (atoms excited with it), tied by joints (gadgets or
        negating atoms). The part leads from the copy ``pin`` away from joint number ``start``.
        ``legal`` is a joint's mask of excited atoms for each set of chosen variables.
        """
        variable_of = self.embedding.vertex_of_copy
        variable, change, touched = variable_of[pin], Counter[int](), set[int]()
        waiting = [(start, pin)]
        while waiting:
            came_from, copy = waiting.pop()
            change[copy] = 1
            neighbours = self.embedding.neighbours[copy]
            touched.update(variable_of[atom] for atom in neighbours if atom in variable_of)
            for number in self.joints_at_pin[copy]:
                if number == came_from:
                    continue
                joint, legal = self.embedding.joints[number], self.layout.joint_states[number]
                excited = legal[frozenset([variable])]
                change.update(_inner_change(joint, legal[frozenset()], excited))
                touched.update(joint.vertices)
                pins = joint.atoms_in(excited & joint.shape.pins)
                waiting += [(number, other) for other in pins if other != copy]
        return change, touched

    def _decided_by(self, chosen: Term) -> set[int]:
        """Return the chosen variables together with those in conflict with them."""
        return set(chosen).union(*(self.layout.in_conflict[variable] for variable in chosen))


def _expand_conditions(embedding: Embedding) -> dict[Term, dict[int, int]]:
    """Return what each term adds to each atom's occupation, in a layout with couplings.

    There an atom is excited if some variables x are chosen and some others y are not. Its
    occupation Πx·Π(1 − y) is multiplied out, which gives a signed term for each subset of the y. A
    term is a set of variables, which stands for their product.
    """
    columns: dict[Term, dict[int, int]] = {frozenset([v]): {} for v in range(len(embedding.chains))}
    for atom, ((chosen, unchosen),) in enumerate(excitation_conditions(embedding)):
        for count in range(len(unchosen) + 1):
            for some in combinations(sorted(unchosen), count):
                columns.setdefault(frozenset([*chosen, *some]), {})[atom] = (-1) ** count
    return columns


def _inner_change(joint: Joint, before: int, after: int) -> Counter[int]:
    """Return the change of a gadget's occupations, but for the atoms that copy variables (pins).

    The two states are bit masks. An atom maps to 1 if it gets excited, and to −1 if it decays.
    """
    inner = ~joint.shape.pins
    change = Counter(joint.atoms_in(after & ~before & inner))
    change.subtract(joint.atoms_in(before & ~after & inner))
    return change


def _sparse_rows(rows: Iterable[Mapping[int, float]], width: int) -> sparse.csr_array:
    """Return the matrix whose rows have these entries, keyed by column."""
    rows = list(rows)
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.array([column for row in rows for column in row], dtype=np.int64)
    values = np.array([value for row in rows for value in row.values()], dtype=np.float64)
    return sparse.csr_array((values, columns, starts), shape=(len(rows), width))


def _indicator_rows(sets: Iterable[Collection[int]], width: int) -> sparse.csr_array:
    """Return the matrix with a row for each set, which is 1 in the columns of its members."""
    return _sparse_rows((dict.fromkeys(members, 1) for members in sets), width)
