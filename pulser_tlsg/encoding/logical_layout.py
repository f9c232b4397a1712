"""The legal states of a layout's atoms, and the ways in which its chains can break.

This is the second part of the model of the energy, which `energy.py` describes. It knows no
positions or weights. A *break* is the smallest defect in a legal state, and is listed in two forms:

- `ChainBreaks` assume a perfect blockade, and hold for all states of the variables at once.
- `local_defects` serve a layout with couplings. Its bonds are weak, so a break may violate one.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.checker import (
    Chain,
    Joint,
    PlacedGadget,
    best_by_pins,
    excitation_conditions,
    saturated_states,
)
from pulser_tlsg.encoding.target import Floats, Mask, States

Term: TypeAlias = frozenset[int]
"""A product of variables, which is 1 when all of them are chosen."""
_Matrix: TypeAlias = Any
"""A NumPy array or a SciPy sparse array."""

_MAX_ATOMS_IN_SHORT_CHAIN = 4


class ChainBreaks(NamedTuple):
    """The ways in which a legal state can break, one in each row.

    Any state that respects the blockade is a legal one with some joints in a wrong state. The
    costs of such breaks add up to a good approximation, so each is priced by itself.
    """

    occupation_change: _Matrix
    """For each atom: 1 if the break excites it, and −1 if the break de-excites it."""
    terms_set_to_one: _Matrix
    """The terms that are 1 in the legal state that the break starts from."""
    terms_fixed: _Matrix
    """The terms whose value in that state is known. Any other term may be 0 or 1."""

    def cheapest_term_values(self, pair_energies: _Matrix, occupation_by_term: _Matrix) -> _Matrix:
        """Return for each chain break (a row) the values of the terms at which it costs least.

        A term is a variable or a product of them, and adds ``occupation_by_term[atom, term]`` to an
        atom's occupation. A break flips a few atoms of a correctly encoded state, and can occur
        only at given values of some terms, its fixed ones. Each other term is set to 1 if that
        lowers the break's interaction energy. ``pair_energies`` is the atoms' interaction matrix.
        """
        lowers_cost = self.occupation_change @ pair_energies @ occupation_by_term < 0
        # On booleans, + is "or" and > is "and not". Unlike | and ~, these keep a matrix sparse.
        return self.terms_set_to_one + (lowers_cost > self.terms_fixed)

    def dense(self) -> ChainBreaks:
        """Return these sparse matrices as NumPy arrays, which are quicker for a small layout."""
        return ChainBreaks(*(matrix.toarray() for matrix in self))


class LogicalLayout:
    """The legal states of an embedding's atoms, as polynomials of its variables.

    The atoms' occupations are ``base_occupations + occupation_by_term @ term values``.

    Attributes:
        embedding: The chains and gadgets, which the checker has proved.
        terms: Each variable in turn, then the products that gadgets need, such as at a crossing.
        base_occupations: The atoms' occupations when no variable is chosen.
        occupation_by_term: What each term (a column) adds to each atom's occupation (a row).
        conflicting_variables: For each variable, the variables that cannot be chosen with it.
        legal_joint_states: For each joint, its legal state for each set of its variables.
    """

    def __init__(self, embedding: Embedding) -> None:
        """Write each atom's occupation as a polynomial of the variables that it encodes.

        It is ``base_occupations + occupation_by_term @ values``, with a value for each of the
        ``terms``: the variables and their products. A joint is a gadget or a negating atom.
        """
        self.embedding = embedding
        self.conflicting_variables: list[set[int]] = [set() for _ in embedding.vertices]
        for u, v in embedding.edges:
            self.conflicting_variables[u].add(v)
            self.conflicting_variables[v].add(u)
        self.legal_joint_states = [self._legal_states_of_joint(joint) for joint in embedding.joints]
        # Each term, a set of variables, maps to {atom: coefficient}. The empty set is the constant,
        # which is 1 for the atoms that are excited when no variable is chosen.
        coefficients_by_term = self._expand_occupations()
        self.base_occupations = np.zeros(len(embedding))
        self.base_occupations[list(coefficients_by_term.pop(frozenset(), {}))] = 1
        self.terms = tuple(coefficients_by_term)
        term_rows = _sparse_rows(coefficients_by_term.values(), len(embedding))
        self.occupation_by_term = term_rows.T.tocsr()

    def __len__(self) -> int:
        return len(self.embedding)

    def is_conflict_free(self, term: Term) -> bool:
        """Return whether a set of variables has no two in conflict, so that all can be chosen."""
        return all(self.conflicting_variables[variable].isdisjoint(term) for variable in term)

    def term_values(self, states: States) -> Floats:
        """Return for each state of the variables their values, and then those of their products."""
        products = self.terms[len(self.embedding.vertices) :]  # The single variables come first.
        columns = [states[:, list(term)].all(axis=1) for term in products]
        return np.column_stack([states, *columns]).astype(np.float64)

    def occupations(self, states: States) -> Floats:
        """Return for each state of the variables the occupations of the atoms that encode it."""
        added = self.term_values(states) @ self.occupation_by_term.T
        return np.asarray(self.base_occupations + added)

    @cached_property
    def breaks(self) -> ChainBreaks:
        """The smallest departures from a correctly encoded state, as sparse matrices.

        Each row is a break, which puts one negation or gadget in a wrong state, or de-excites one
        atom. It presupposes the values of a few (fixed) variables, of which the chosen ones are 1.
        The matrices restate this for the terms, which are products of variables. A term with any
        fixed variable is taken as 1 if all its variables are chosen, and else as 0. So a chosen
        variable times a free one is taken as 0, though it may be 1. This approximation affects only
        the atoms of other gadgets than the broken one.
        """
        breaks, variable_count = self._break_list, len(self.embedding.vertices)
        chosen = _indicator_rows((each.chosen_variables for each in breaks), variable_count)
        fixed = _indicator_rows((each.fixed_variables for each in breaks), variable_count)
        variables_of_term = _indicator_rows(self.terms, variable_count).T
        # A term is 1 if the count of its chosen variables is its degree.
        is_one, degrees = (chosen @ variables_of_term).tocsr(), variables_of_term.sum(axis=0)
        is_one.data = is_one.data == degrees[is_one.indices]
        is_one.eliminate_zeros()
        return ChainBreaks(
            occupation_change=_sparse_rows((each.occupation_change for each in breaks), len(self)),
            terms_set_to_one=is_one,
            terms_fixed=fixed @ variables_of_term > 0,
        )

    @property
    def break_locations(self) -> NDArray[np.intp]:
        """For each break (a local defect), the number of the negation or gadget where it occurs.

        A break that only de-excites one copy of a variable has a number of its own after those.
        """
        return np.array([each.location for each in self._break_list], dtype=np.intp)

    @cached_property
    def _break_list(self) -> list[_ChainBreak]:
        """The smallest defects in a correctly encoded state, each with the atoms that it flips."""
        # A layout of the user's own is one gadget, whose wrong states are too many to list.
        return [] if self.embedding.method == "custom" else list(_BreakFinder(self).breaks())

    def _legal_states_of_joint(self, joint: Joint) -> dict[Term, int]:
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
        return {chosen: state for chosen, state in states.items() if self.is_conflict_free(chosen)}

    def _expand_occupations(self) -> dict[Term, dict[int, int]]:
        """Return each atom's occupation as a polynomial: {term: {atom: coefficient}}.

        A term is a set of variables, and stands for their product. If distances carry couplings,
        each occupation is a product of literals, which is multiplied out. Otherwise a copy equals
        its variable, and the atoms inside a joint (a gadget or negation) follow its truth table.
        """
        if self.embedding.has_couplings:
            return _expand_excitation_conditions(self.embedding)
        columns = {
            frozenset([variable]): dict.fromkeys(chain.copies, 1)
            for variable, chain in enumerate(self.embedding.chains)
        }
        for joint, states in zip(self.embedding.joints, self.legal_joint_states, strict=True):
            for term, atom, coefficient in _expand_inner_atoms(joint, states):
                columns.setdefault(term, {})[atom] = coefficient
        return columns


def _expand_inner_atoms(joint: Joint, states: dict[Term, int]) -> Iterator[tuple[Term, int, int]]:
    """Yield (variables, atom, coefficient) for the polynomials of a gadget's inner occupations.

    ``states`` maps each set of chosen variables to a bit mask of the gadget's excited atoms. Inner
    atoms are those that are not pins, which copy the variables. A Möbius transform turns this truth
    table into the coefficient of each product of variables.
    """
    inner = [i for i in range(len(joint.atoms)) if not joint.shape.pins >> i & 1]
    coefficients = {
        chosen: np.array([state >> i & 1 for i in inner], dtype=int)
        for chosen, state in states.items()
    }
    for variable in joint.vertices:
        for chosen in coefficients:
            if variable in chosen:
                coefficients[chosen] -= coefficients[chosen - {variable}]
    for term, amounts in coefficients.items():
        for i in np.flatnonzero(amounts):
            yield term, joint.atoms[inner[i]], int(amounts[i])


class _ChainBreak(NamedTuple):
    """One row of `ChainBreaks`, in variables instead of terms."""

    location: int
    occupation_change: dict[int, int]
    chosen_variables: Term
    """The variables that are chosen in the legal state that the break starts from."""
    fixed_variables: set[int]
    """The variables whose value in that state is known."""


class _BreakFinder:
    """A walk over a layout's joints and chains that lists their breaks."""

    def __init__(self, layout: LogicalLayout) -> None:
        """Index the layout's joints, which are its gadgets and negating atoms, by their pins.

        A joint's pins are the atoms that it ties together, each of which copies a variable.
        """
        self.layout, self.embedding = layout, layout.embedding
        self.joints_at_pin: dict[int, list[int]] = defaultdict(list)
        for joint_index, joint in enumerate(self.embedding.joints):
            for pin in joint.atoms_in(joint.shape.pins):
                self.joints_at_pin[pin].append(joint_index)

    def breaks(self) -> Iterator[_ChainBreak]:
        """Yield the smallest departures from a correctly encoded state of the atoms.

        They are each wrong state of a joint (a gadget or a negating atom), and each inner atom of
        one, or copy of a chosen variable, that fails to be excited. A state is a bit mask. Each
        break has a number for its location (the joints first, then the atoms), its change of
        occupations, the variables that it requires to be 1 (chosen), and all whose values it
        requires (fixed).
        """
        for joint_index, joint in enumerate(self.embedding.joints):
            yield from self._wrong_joint_states(joint_index, joint)
            for chosen, state in self.layout.legal_joint_states[joint_index].items():
                fixed = self._with_conflicting_variables(chosen) | set(joint.vertices)
                for atom in joint.atoms_in(state & ~joint.shape.pins):
                    yield _ChainBreak(joint_index, {atom: -1}, chosen, fixed)
        for variable, chain in enumerate(self.embedding.chains):
            if len(chain.copies) > 1:
                chosen = frozenset([variable])
                fixed = self._with_conflicting_variables(chosen)
                for copy in chain.copies:
                    location = len(self.embedding.joints) + copy
                    yield _ChainBreak(location, {copy: -1}, chosen, fixed)

    def _wrong_joint_states(self, joint_index: int, joint: Joint) -> Iterator[_ChainBreak]:
        """Yield the wrong states of one negation or gadget, as changes from its correct ones.

        A state is a bit mask, and counts only if it has no room to excite another inner atom. Pins
        are the atoms that copy variables, and a variable is chosen if all its pins are excited.

        If only some are, its chain is broken here. The branch of the chain behind each excited pin
        then switches to the pattern that it has when its variable is chosen. This needs the
        variables that share a bond or a gadget with the branch (the touched ones) to be unchosen.
        """
        shape, legal_states = joint.shape, self.layout.legal_joint_states[joint_index]
        branches = {
            pin: self._switch_branch_to_chosen(joint_index, pin)
            for pin in joint.atoms_in(shape.pins)
        }
        for state in saturated_states(shape):
            chosen_pins = sum(pins for pins in shape.vertex_pin_masks if state & pins == pins)
            chosen = frozenset(joint.vertices_in(chosen_pins))
            # A choice with a conflict has no correct state for a break to start from.
            if chosen not in legal_states or legal_states[chosen] == state:
                continue
            change = _change_of_inner_atoms(joint, legal_states[chosen], state)
            touched: set[int] = set()
            for pin in joint.atoms_in(state & shape.pins & ~chosen_pins):
                branch_change, branch_variables = branches[pin]
                change.update(branch_change)
                touched |= branch_variables
            if touched.isdisjoint(chosen):
                # Before the break the chosen variables are 1. Those in conflict with them, the
                # touched ones and the rest of the joint's own are 0. All of these are thus fixed.
                fixed = touched | self._with_conflicting_variables(chosen) | set(joint.vertices)
                yield _ChainBreak(joint_index, dict(change), chosen, fixed)

    def _switch_branch_to_chosen(self, start_joint: int, pin: int) -> tuple[Counter[int], set[int]]:
        """Return the change of occupations that switches part of a chain from unchosen to chosen.

        A chain is a variable's tree of copies (atoms excited with it), tied by joints (gadgets or
        negating atoms). The part leads from the copy ``pin`` away from ``start_joint``. A joint's
        legal states are bit masks of excited atoms, by the set of chosen variables. The second
        result has the variables that share a bond or a joint with the part.
        """
        variable_of = self.embedding.vertex_of_copy
        variable, change, touched_variables = variable_of[pin], Counter[int](), set[int]()
        waiting = [(start_joint, pin)]
        while waiting:
            came_from, copy = waiting.pop()
            change[copy] = 1
            neighbours = self.embedding.neighbours[copy]
            touched_variables.update(
                variable_of[atom] for atom in neighbours if atom in variable_of
            )
            for joint_index in self.joints_at_pin[copy]:
                if joint_index == came_from:
                    continue
                joint = self.embedding.joints[joint_index]
                legal_states = self.layout.legal_joint_states[joint_index]
                excited = legal_states[frozenset([variable])]
                change.update(_change_of_inner_atoms(joint, legal_states[frozenset()], excited))
                touched_variables.update(joint.vertices)
                pins = joint.atoms_in(excited & joint.shape.pins)
                waiting += [(joint_index, other) for other in pins if other != copy]
        return change, touched_variables

    def _with_conflicting_variables(self, chosen: Term) -> set[int]:
        """Return the chosen variables together with those in conflict with them."""
        return set(chosen).union(
            *(self.layout.conflicting_variables[variable] for variable in chosen)
        )


def _expand_excitation_conditions(embedding: Embedding) -> dict[Term, dict[int, int]]:
    """Return what each term adds to each atom's occupation, in a layout with couplings.

    There an atom is excited if some variables x are chosen and some others y are not. Its
    occupation Πx·Π(1 − y) is multiplied out, which gives a signed term for each subset of the y. A
    term is a set of variables, which stands for their product.
    """
    columns: dict[Term, dict[int, int]] = {frozenset([v]): {} for v in range(len(embedding.chains))}
    for atom, conditions in enumerate(excitation_conditions(embedding)):
        [(chosen, unchosen)] = conditions  # With couplings, each atom has exactly one condition.
        for count in range(len(unchosen) + 1):
            for some in combinations(sorted(unchosen), count):
                columns.setdefault(frozenset([*chosen, *some]), {})[atom] = (-1) ** count
    return columns


def _change_of_inner_atoms(joint: Joint, before: int, after: int) -> Counter[int]:
    """Return how the occupations of a joint (a placed gadget or negating atom) change.

    The two states are bit masks over the joint's own atoms. The result is keyed by the layout's
    atom numbers, with 1 for an atom that gets excited and −1 for one that is de-excited. It leaves
    out the pins, which are the atoms that copy variables.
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


class UndoingFlip(NamedTuple):
    """One flip of part of a layout that turns a broken state back into a legal one."""

    legal_rows: Mask
    """Which of the given legal states this flip can lead to."""
    broken_occupations: Floats
    """For each of those, the broken state that it starts from."""


def local_defects(
    embedding: Embedding, states: States, legal: Floats
) -> Iterator[list[UndoingFlip]]:
    """Yield each local defect of a layout with couplings, as the alternative flips that undo it.

    ``states`` are rows of the variables' bits, and ``legal`` the occupations that encode them: of
    the embedding's atoms, and then of any anchors, which are extra atoms that should stay excited.
    Each flip holds a mask of the legal states that it can lead to, and the broken form of each.
    A link joins two neighbouring atoms of a chain, of which exactly one should be excited.
    """
    chain_trees = nx.Graph(embedding.links)
    # The list of links ends with two for each crossing gadget, which pass through it.
    links_outside_gadgets = embedding.links[: len(embedding.links) - 2 * len(embedding.gadgets)]
    # A link whose atoms are both excited, or neither. The chain on either side can be flipped.
    for a, b in links_outside_gadgets:
        sides = {a: _atoms_beyond(chain_trees, a, b), b: _atoms_beyond(chain_trees, b, a)}
        for excited in (0, 1):
            yield [
                _undoing_flip(embedding, legal, legal[:, kept] == excited, other_side)
                for kept, other_side in sides.items()
            ]
    # Two variables in conflict that are both chosen. Either one's whole chain can be flipped.
    for pair in embedding.edges:
        flips = []
        for kept, dropped in (pair, pair[::-1]):
            copies, negations = embedding.chains[dropped]
            rows = states[:, kept] & ~states[:, dropped]
            flips.append(_undoing_flip(embedding, legal, rows, [*copies, *negations]))
        yield flips
    for crossing in embedding.gadgets:
        yield from _crossing_breaks(embedding, crossing, chain_trees, legal)
    # An anchor that is not excited.
    for anchor in range(len(embedding), legal.shape[1]):
        yield [_undoing_flip(embedding, legal, np.ones(len(legal), dtype=bool), [anchor])]


def _crossing_breaks(
    embedding: Embedding, crossing: PlacedGadget, chain_trees: nx.Graph, legal: Floats
) -> Iterator[list[UndoingFlip]]:
    """Yield each wrong state of one crossing gadget, as four alternative flips that undo it.

    The gadget's first four atoms are inner ones. Each of two chains passes through it between the
    opposite pins k and k − 2, which differ in a correct state. If they are equal, that chain is
    broken. It is mended by keeping one of the two pins, and inverting the other together with the
    part of the chain behind it. Two choices for each chain make four flips.

    Each flip is stored as pairs of mended and broken occupations. The mended ones are the rows of
    ``legal`` that agree with the kept pins. The broken ones are made from them by the same
    inversion, with the inner atoms then set to the wrong state.
    """
    inner, pins = list(crossing.atoms[:4]), crossing.pins
    beyond_pin = [_atoms_beyond(chain_trees, pins[k - 2], pins[k]) for k in range(4)]
    for pin_bits, inner_bits in _wrong_crossing_states():
        flips = []
        for kept_pins in product((0, 2), (1, 3)):
            rows = np.all([legal[:, pins[k]] == pin_bits[k] for k in kept_pins], axis=0)
            flipped_pins = [k - 2 for k in kept_pins if pin_bits[k] == pin_bits[k - 2]]
            atoms = [atom for k in flipped_pins for atom in beyond_pin[k]]
            flip = _undoing_flip(embedding, legal, rows, atoms)
            flip.broken_occupations[:, inner] = inner_bits
            flips.append(flip)
        yield flips


def _atoms_beyond(chain_trees: nx.Graph, start: int, atom: int) -> list[int]:
    """Return the part of a tree of atoms that begins at ``atom`` and leads away from ``start``."""
    return list(nx.node_connected_component(nx.restricted_view(chain_trees, [start], []), atom))


def _wrong_crossing_states() -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield each wrong state of a crossing gadget that violates at most one blockade.

    A state is the occupations of the four pins, where the chains enter, and of the four inner
    atoms, both in cyclic order. In a right one, an inner atom and the two pins that it does not
    blockade are excited. Inner atom k blockades the other inner atoms, and the pins k and k + 1.
    Adjacent inner atoms are so near that they are never both excited.
    """
    for pins, inner in product(product((0, 1), repeat=4), repeat=2):
        if any(inner[k] and inner[k - 1] for k in range(4)):
            continue
        pin_violations = sum(inner[k] * (pins[k] + pins[(k + 1) % 4]) for k in range(4))
        has_opposite_inner_pair = sum(inner) == 2
        violations = pin_violations + has_opposite_inner_pair
        is_right = not violations and sum(pins) == 2 and sum(inner) == 1
        if violations <= 1 and not is_right:
            yield pins, inner


def _undoing_flip(embedding: Embedding, legal: Floats, rows: Mask, atoms: list[int]) -> UndoingFlip:
    """Pair some ``rows`` of legal occupations with the broken ones that flipping ``atoms`` gives.

    Flipping the atoms back undoes the defect. In the broken states, each crossing gadget's four
    inner atoms, which come first in it, are set to match its pins, the atoms at which chains enter.
    """
    broken = legal[rows]
    broken[:, atoms] = 1 - broken[:, atoms]
    for gadget in embedding.gadgets:
        if not set(atoms).isdisjoint(gadget.pins):
            pins = broken[:, list(gadget.pins)]
            # Inner atom k is excited if both pins that it does not touch are: k + 2 and k + 3.
            broken[:, list(gadget.atoms[:4])] = pins[:, [2, 3, 0, 1]] * pins[:, [3, 0, 1, 2]]
    return UndoingFlip(legal_rows=rows, broken_occupations=broken)


def atoms_in_longest_chain(embedding: Embedding) -> int:
    """Return the most atoms that stand for one variable."""
    return max(len(copies) + len(negations) for copies, negations in embedding.chains)


def has_long_chains(embedding: Embedding) -> bool:
    """Return whether a layout has crossing gadgets, or a variable with a long chain of atoms.

    In either case a chain tends to freeze in one state under a strong drive.
    """
    return bool(embedding.gadgets) or atoms_in_longest_chain(embedding) > _MAX_ATOMS_IN_SHORT_CHAIN


class SubEmbedding(NamedTuple):
    """The part of an embedding that holds a subset of its vertices, and its atoms' old indices."""

    embedding: Embedding
    atoms: list[int]


def sub_embedding(embedding: Embedding, vertices: Collection[int]) -> SubEmbedding:
    """Return the chains and gadgets of some vertices, which must share no gadget with the rest."""
    chains = [embedding.chains[vertex] for vertex in vertices]
    kept = {atom for chain in chains for atom in chain.copies + chain.negations}
    gadgets = [gadget for gadget in embedding.gadgets if kept.issuperset(gadget.pins)]
    atoms = sorted(kept.union(*(gadget.atoms for gadget in gadgets)))
    new_atom = {atom: i for i, atom in enumerate(atoms)}
    new_vertex = {vertex: i for i, vertex in enumerate(vertices)}

    def renumbered(old: Iterable[int]) -> tuple[int, ...]:
        """Return the indices that these atoms have among the atoms that are kept."""
        return tuple(new_atom[atom] for atom in old)

    sites, positions = embedding.sites, embedding.positions
    smaller = replace(
        embedding,
        vertices=tuple(embedding.vertices[vertex] for vertex in vertices),
        edges=tuple(
            (new_vertex[u], new_vertex[v])
            for u, v in embedding.edges
            if u in new_vertex and v in new_vertex
        ),
        sites=tuple(sites[atom] for atom in atoms) if sites else (),
        positions=tuple(positions[atom] for atom in atoms) if positions else None,
        chains=tuple(Chain(*map(renumbered, chain)) for chain in chains),
        gadgets=tuple(
            replace(gadget, atoms=renumbered(gadget.atoms), pins=renumbered(gadget.pins))
            for gadget in gadgets
        ),
    )
    return SubEmbedding(smaller, atoms)
