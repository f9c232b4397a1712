"""The final fit of a layout with couplings: its detunings, and its positions once more.

The legal states' energies must match their values, and every break must cost. That leaves much
freedom, which is spent on the anneal. A chain stops flipping while the drive is still strong, and
by then the drive has lowered each legal state by a light shift of its own. The shifts often differ
by more than the best solutions do, so the atoms freeze into a close rival. The fit makes the
shifted energies follow the values too. It sums over all states alike, and ranks none.

Lengths are in units of the longest allowed bond, and energies in units of its interaction V.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import Floats, Geometry
from pulser_tlsg.encoding.anchor_fit import relax
from pulser_tlsg.encoding.energy import Energy, LogicalLayout, Points, interactions, move_energies
from pulser_tlsg.encoding.light_shifts import light_shifts, slopes_of_moves
from pulser_tlsg.encoding.target import States

_SAMPLED_STATES, _SHIFTED_STATES = 256, 128
_REPAIRS = 4
"""The most ways to flip one broken state back to a legal one, as at a crossing."""
_CAPPED_PENALTIES = 1.3
"""In a break, two atoms in conflict interact by at most this multiple of their penalty."""

_SOFT_BOND, _INNER_DETUNING, _PIN_DETUNING = 1.8, 1.65, 0.5
"""At the start: the most that a bond counts, and what a crossing gives its inner atoms and pins."""
_LONGEST_SHORT_CHAIN = 4
_FREEZING_DRIVE = 0.7
"""Ω at about the time when long chains freeze."""
_SHRINKAGE = 0.17
"""The share by which the light shifts shrink all differences of energy alike, which is harmless."""

# The weights of the residuals.
_EXACT_WEIGHT, _RULE_WEIGHT, _TOP_WEIGHT, _SHIFT_WEIGHT = 10.0, 15.0, 1.2, 2.25
_POSITION_TETHER, _DETUNING_TETHER = 0.3, 0.05
_WANTED_MARGIN, _WANTED_MARGIN_WEIGHT, _LEAST_MARGIN, _LEAST_MARGIN_WEIGHT = 0.3, 0.9, 0.04, 3.0
_LONGEST_BOND, _NEAREST_UNBONDED, _SLACK = 0.99, 1.02, 1.008
_STIFFNESSES, _STEPS, _LEAST_GAIN = (0.1, 0.3, 1.0, 4.0, 16.0), 20, 1e-3


class Breaks(NamedTuple):
    """The ways in which a legal state can break, each beside the legal state where it costs least.

    A broken state has up to four *repairs*, each a flip back to a legal state. It cannot be the
    ground state if one of them gains energy in all of its rows. The last columns are the anchors.

    `ChainBreaks` assume the blockade. Bonds are soft here, so these include their violations.
    """

    change: Floats
    mean: Floats
    """The mean of the legal state and the broken one."""
    repairs: NDArray[np.intp]
    """Each row's repair. Numbers 4k to 4k + 3 belong to the same broken state."""
    caps: Floats
    """The most that each pair counts. A conflict in full would let any break seem to gain on it."""

    @classmethod
    def of(cls, energy: Energy, scale: float) -> Breaks:
        """Return the local defects (breaks) that a layout's ground state must not have.

        A defect spoils one bond, crossing, conflict of two variables, or anchor (an atom that
        should stay excited). Each row is the move from a legal state, which has none, to a broken
        one: the change of occupations, the mean of both states, and the number of the flip back. Of
        the sampled states with the same change, only the one where it costs least is kept.
        ``scale`` is the energy of one unit of weight. Two atoms in conflict interact by at most
        their entry of ``caps``, or else any break would seem to gain on them.
        """
        layout, states = energy.layout, _random_states(len(energy.target))
        points, chains = np.vstack([energy.points, energy.anchors]), layout.embedding.chains
        caps = np.full((len(points), len(points)), np.inf)
        for (u, v), penalty in energy.target.penalties.items():
            for a, b in product(chains[u].copies, chains[v].copies):
                caps[a, b] = caps[b, a] = -_CAPPED_PENALTIES * penalty * scale
        legal = with_anchors(energy, states)
        fields = legal @ np.minimum(interactions(points), caps)
        # The product with these random keys is a hash of a change.
        keys = np.random.default_rng(0).integers(1, 1 << 40, len(points))
        changes, starts, repairs = [legal[:0]], [legal[:0]], list[int]()
        for repair, rows, broken in _broken_states(layout, states, legal):
            change = broken - legal[rows]
            order = np.argsort((change * fields[rows]).sum(axis=1), kind="stable")
            cheapest = order[np.unique((change @ keys)[order], return_index=True)[1]]
            changes.append(change[cheapest])
            starts.append(legal[rows][cheapest])
            repairs += [repair] * len(cheapest)
        change = np.vstack(changes)
        return cls(change, np.vstack(starts) + change / 2, np.array(repairs, np.intp), caps)

    def costs(self, pairs: Floats, detunings: Floats) -> Floats:
        """Return the energy that each defect costs, such as a chain of atoms that disagree.

        A defect is a row of ``change``, the atoms' occupations with it less those without it, and a
        row of ``mean``, the mean of the two. ``pairs`` is the matrix of interactions. ``caps``
        limits those between variables that must not both be chosen, since in full they would let
        any defect seem to gain energy.
        """
        return move_energies(self.change, self.mean, np.minimum(pairs, self.caps), detunings)

    def by_best_repair(self, costs: Floats) -> tuple[Floats, Breaks]:
        """Return each defect's cost against its best repair, and the rows of those repairs.

        A repair is a flip that removes a defect, such as a broken chain. A row is one repair in one
        state of the other atoms, and ``costs`` has the energy that it saves there. A repair is sure
        to save the least of its rows, and the best is the one for which that is largest.
        """
        # A row's number in `repairs` is its defect times _REPAIRS, plus its repair.
        broken, repair = np.divmod(self.repairs, _REPAIRS)
        least = np.full((broken.max(initial=0) + 1, _REPAIRS), np.inf)
        np.minimum.at(least, (broken, repair), costs)
        # A repair without rows must never be the best.
        least[least == np.inf] = -np.inf
        rows = least.argmax(axis=1)[broken] == repair
        best = Breaks(self.change[rows], self.mean[rows], self.repairs[rows], self.caps)
        return least.max(axis=1)[np.unique(broken)], best


class _Residuals(NamedTuple):
    """Residuals of one kind, before they are multiplied by their weight."""

    weight: float
    values: Floats
    slopes: Floats
    """A row for each residual, with its derivatives in all x, all y and all detunings."""


@dataclass(frozen=True, eq=False)
class _Trial:
    """A point of a `FinalFit`, with what the present stage of the fit takes into account.

    Attributes:
        unknowns: Each atom's x, then each one's y, and then each one's detuning.
        columns: The matrix that maps a step in the free unknowns to a step in all.
        stiffness: The factor on the weights of all that must hold.
        breaks: Those that must cost energy, if any are priced yet.
        evens_shifts: Whether the light shifts count.
    """

    fit: FinalFit
    unknowns: Floats
    columns: Floats
    stiffness: float = 1.0
    breaks: Breaks | None = None
    evens_shifts: bool = False

    @cached_property
    def _parts(self) -> list[_Residuals]:
        """Every kind of residual of the fit, at these values of its unknowns."""
        return list(self.fit.residuals(self))

    @cached_property
    def cost(self) -> float:
        """The sum of the squares of the weighted residuals."""
        return float(sum(part.weight**2 * part.values @ part.values for part in self._parts))

    @property
    def linearised(self) -> tuple[Floats, Floats]:
        """The Jacobian in the free unknowns, and the weighted residuals.

        Each of ``_parts`` is one kind of residual, with its slopes in all positions and detunings.
        The matrix ``columns`` maps a step in the free unknowns to a step in all of those.
        """
        jacobian = np.vstack([part.weight * part.slopes for part in self._parts]) @ self.columns
        return jacobian, np.concatenate([part.weight * part.values for part in self._parts])

    def moved(self, step: Floats) -> _Trial:
        """Return the fit's trial values after a step in the unknowns that are free to change.

        The matrix ``columns`` maps that step to one in all positions and detunings.
        """
        return replace(self, unknowns=self.unknowns + self.columns @ step)

    def relaxed(self) -> _Trial:
        """Return these trial values of the unknowns, moved near the cost's closest minimum.

        The Levenberg-Marquardt damping starts at the square of ``stiffness``, the factor on the
        weights of the fit's constraints.
        """
        return relax(self, _STEPS, _LEAST_GAIN, damping=self.stiffness**2)


@dataclass(frozen=True, eq=False)
class FinalFit:
    """The least-squares fit of one layout. Its unknowns set each atom's x, y and detuning.

    Attributes:
        scale: The energy of one unit of weight.
        detuning: The one detuning of a uniform layout, as it was found so far.
        top: The highest detuning that is wanted.
        evenness: The weight of each detuning's distance from their mean.
    """

    energy: Energy
    geometry: Geometry
    scale: float
    detuning: float
    top: float
    evenness: float = 0.0

    def run(self, *, may_move: bool = True) -> tuple[Points, Floats]:
        """Return the fitted positions and detunings, with the always excited anchor atoms last.

        The detunings are fitted first, without and then with the demand that defects (breaks), such
        as a broken chain, cost energy. Then all unknowns are fitted together, under ever stiffer
        constraints. Long chains freeze while the drive is strong, so their light shifts are evened
        out too. Atoms stay put unless ``may_move``.
        """
        breaks = Breaks.of(self.energy, self.scale)

        def with_best_repairs(trial: _Trial) -> _Trial:
            """Return the fit's trial values, with the defects (breaks) that it must make costly.

            A defect, such as a broken chain, can be undone by several flips, its repairs. Only the
            one that gains most at the present positions and detunings is kept.
            """
            costs = breaks.costs(*_pairs_and_detunings(trial.unknowns))
            return replace(trial, breaks=breaks.by_best_repair(costs)[1])

        trial = _Trial(self, self._start, self._columns(may_move=False)).relaxed()
        trial = with_best_repairs(with_best_repairs(trial).relaxed())
        is_long = has_long_chains(self.energy.layout.embedding)
        trial = replace(trial, columns=self._columns(may_move=may_move), evens_shifts=is_long)
        for stiffness in _STIFFNESSES:
            trial = replace(trial, stiffness=stiffness).relaxed()
        x, y, detunings = trial.unknowns.reshape(3, -1).round(5)
        return np.column_stack([x, y]), detunings.clip(0)

    @cached_property
    def _start(self) -> Floats:
        """Each atom's x, then each one's y, and then each one's detuning, before the fit.

        The anchors, extra atoms that stay excited, come after the others. A uniform layout has one
        detuning for all atoms.
        """
        points = np.vstack([self.energy.points, self.energy.anchors])
        if self.energy.layout.embedding.uniform:
            return np.append(points.T, np.full(len(points), self.detuning))
        return np.append(points.T, _balanced_detunings(self.energy))

    @cached_property
    def _states(self) -> States:
        """The rows of the variables' bits that the fit uses: all allowed ones, or a sample.

        A row is allowed if it sets no two variables that exclude each other. The sample is of pairs
        of rows (moves) that differ by a flip.
        """
        target = self.energy.target
        if target.all_states is not None and len(target.all_states) <= 2 * _SAMPLED_STATES:
            return target.all_states
        moves = target.draw_moves(max(_SAMPLED_STATES, 8 * len(target)), seed=0)
        return np.vstack([moves.starts, moves.ends])

    @cached_property
    def _legal(self) -> Floats:
        """The atoms' occupations that encode each row of the variables' bits in `_states`.

        The last columns are the anchors, extra atoms that are always excited.
        """
        return with_anchors(self.energy, self._states)

    @cached_property
    def _scaled_values(self) -> Floats:
        """The objective's value for each fitted row of bits, as an energy and less their mean."""
        values = self.scale * self.energy.target.value(self._states)
        return np.asarray(values - values.mean())

    @cached_property
    def _shifted_rows(self) -> NDArray[np.intp]:
        """The indices of the fitted states whose light shifts are compared: all, or a sample.

        A light shift is the energy by which the drive lowers a state, and the fit evens them out.
        """
        return np.random.default_rng(0).permutation(len(self._states))[:_SHIFTED_STATES]

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """The matrices of the least and the largest distance that each two atoms may have.

        Pairs that blockade each other (bonds) must go on doing so, and others must not begin to.
        But the atoms that copy two mutually exclusive variables may be at any distance that the
        device allows. Only the entries above the diagonal constrain.
        """
        size, nearest = self._legal.shape[1], self.geometry.least_distance * _SLACK
        least = np.full((size, size), max(_NEAREST_UNBONDED, nearest))
        most = np.full((size, size), np.inf)
        embedding = self.energy.layout.embedding
        for a, b in embedding.bonds:
            least[a, b], most[a, b] = nearest, _LONGEST_BOND
        for u, v in embedding.edges:
            for pair in product(embedding.chains[u].copies, embedding.chains[v].copies):
                least[min(pair), max(pair)], most[min(pair), max(pair)] = nearest, np.inf
        return np.triu(least, 1), most

    def _columns(self, *, may_move: bool) -> Floats:
        """Return the 0/1 matrix that maps a step in the free unknowns to a step in all unknowns.

        Those are all x, all y and all detunings. Atoms in one row share an unknown y if the
        device has a row gap, and a uniform layout has one detuning. Unless ``may_move``, only the
        detunings are free.
        """
        size = self._legal.shape[1]
        atoms, heights = np.arange(size), _points(self._start)[:, 1]
        rows = np.unique(heights, return_inverse=True)[1] if self.geometry.row_gap else atoms
        detunings = np.zeros_like(atoms) if self.energy.layout.embedding.uniform else atoms
        # Unknowns that must move together get the same label.
        labels = np.concatenate([atoms, size + rows, 2 * size + detunings])
        free = np.unique(labels if may_move else labels[-size:])
        return np.asarray(labels[:, None] == free, dtype=np.float64)

    def residuals(self, trial: _Trial) -> Iterator[_Residuals]:
        """Yield each kind of least-squares residual at trial positions and detunings.

        In turn: the errors in energy of the legal states (those without defects such as broken
        chains), the distance from the start, uneven detunings, detunings above the highest wanted
        (``top``) and below 0, and violated distances. If the trial asks for them, there follow the
        defects (breaks) that cost too little, and the unequal light shifts. ``stiffness`` scales
        the weights of all that must hold.
        """
        unknowns, stiffness, legal = trial.unknowns, trial.stiffness, self._legal
        points, (pairs, detunings) = _points(unknowns), _pairs_and_detunings(unknowns)
        # A state's energy should be minus its value. It is that of the move from the empty state,
        # whose change is the state and whose mean is half of it.
        errors = move_energies(legal, legal / 2, pairs, detunings) + self._scaled_values
        slopes = slopes_of_moves(points, legal, legal / 2)
        yield _about_mean(stiffness * _EXACT_WEIGHT, errors, slopes)

        identity = np.eye(len(unknowns))
        tethers = np.repeat([_POSITION_TETHER, _POSITION_TETHER, _DETUNING_TETHER], len(points))
        yield _Residuals(1.0, tethers * (unknowns - self._start), tethers * identity)
        of_detunings = identity[-len(points) :]
        yield _about_mean(self.evenness, detunings, of_detunings)
        # A detuning above the top only lowers the energy scale, so that bound gives way first.
        above, below = detunings > self.top, detunings < 0
        weight = min(stiffness, 1) * _TOP_WEIGHT
        yield _Residuals(weight, detunings[above] - self.top, of_detunings[above])
        yield _Residuals(stiffness * _EXACT_WEIGHT, detunings[below], of_detunings[below])
        yield _Residuals(stiffness * _RULE_WEIGHT, *self._violations(unknowns))

        if (breaks := trial.breaks) is not None:
            # An interaction that has reached its cap no longer varies, so it has no slope.
            costs, counts = breaks.costs(pairs, detunings), pairs < breaks.caps
            for weight, margin in (
                (_WANTED_MARGIN_WEIGHT, _WANTED_MARGIN),
                (min(stiffness, 2) * _LEAST_MARGIN_WEIGHT, _LEAST_MARGIN),
            ):
                cheap = costs < margin
                slopes = slopes_of_moves(points, breaks.change[cheap], breaks.mean[cheap], counts)
                yield _Residuals(weight, costs[cheap] - margin, slopes)
        if trial.evens_shifts:
            # Shifts in proportion to the values shrink all gaps alike, so that part is allowed.
            rows = self._shifted_rows
            shifts, slopes = light_shifts(legal[rows], points, detunings, _FREEZING_DRIVE)
            yield _about_mean(
                _SHIFT_WEIGHT, shifts - _SHRINKAGE * self._scaled_values[rows], slopes
            )

    def _violations(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return by how much distances and gaps between rows miss their bounds, and the slopes.

        Each violation is signed, and has a row of slopes in all x, all y and all detunings. Points
        in the plane are complex numbers here.
        """
        x, y, _ = unknowns.reshape(3, -1)
        apart = (x + 1j * y)[:, None] - (x + 1j * y)
        excess = abs(apart) - abs(apart).clip(*self._bounds)
        first, second = np.nonzero(excess)
        found, directions = excess[first, second], apart[first, second] / abs(apart[first, second])
        if gap := self.geometry.row_gap * _SLACK:
            # One atom stands for each row, from the lowest row to the highest.
            rows = np.unique(_points(self._start)[:, 1], return_index=True)[1]
            close = np.flatnonzero(np.diff(y[rows]) < gap)
            first, second = np.append(first, rows[close + 1]), np.append(second, rows[close])
            found = np.append(found, np.diff(y[rows])[close] - gap)
            directions = np.append(directions, np.full(len(close), 1j))
        slopes = directions[:, None] * (np.eye(len(x))[first] - np.eye(len(x))[second])
        return found, np.hstack([slopes.real, slopes.imag, np.zeros(slopes.shape)])


def longest_chain(embedding: Embedding) -> int:
    """Return the most atoms that stand for one variable."""
    return max(len(copies) + len(negations) for copies, negations in embedding.chains)


def has_long_chains(embedding: Embedding) -> bool:
    """Return whether some chain freezes under a strong drive, being long or part of a crossing."""
    return bool(embedding.gadgets) or longest_chain(embedding) > _LONGEST_SHORT_CHAIN


def _about_mean(weight: float, values: Floats, slopes: Floats) -> _Residuals:
    """Return the residuals whose squares add up to the variance of some values, times weight²."""
    return _Residuals(weight / len(values) ** 0.5, values - values.mean(), slopes - slopes.mean(0))


def _points(unknowns: Floats) -> Points:
    """Return the atoms' positions, from a vector of all x, all y and all detunings."""
    return unknowns.reshape(3, -1)[:2].T


def _pairs_and_detunings(unknowns: Floats) -> tuple[Floats, Floats]:
    """Return the matrix of interactions and the detunings, from all x, all y and all detunings."""
    return interactions(_points(unknowns)), unknowns.reshape(3, -1)[2]


def with_anchors(energy: Energy, states: States) -> Floats:
    """Return the atoms' occupations for each row of variables' bits, then a 1 for each anchor.

    Anchors are extra atoms that stay excited, to shift their neighbours' energies.
    """
    return np.pad(
        energy.layout.occupations(states), ((0, 0), (0, len(energy.anchors))), constant_values=1
    )


def _random_states(variables: int) -> States:
    """Return all states of a few variables, or else some random ones. Conflicts are ignored."""
    if 1 << variables <= _SAMPLED_STATES:
        return np.array(list(product((False, True), repeat=variables)))
    return np.random.default_rng(0).random((_SAMPLED_STATES, variables)) < 0.5


def _balanced_detunings(energy: Energy) -> Floats:
    """Return starting detunings that cancel the mean interaction that each atom feels.

    An atom of a chain is excited half of the time, and each of a crossing's four inner atoms a
    quarter. A blockaded pair (a bond) counts at most `_SOFT_BOND`. Pairs between mutually exclusive
    variables are left out, and so are the bonds of inner atoms. For those, each crossing adds fixed
    detunings to its inner atoms and to its pins, where the chains enter it.
    """
    embedding, pairs = energy.layout.embedding, interactions(energy.points)
    means = np.full(len(pairs), 0.5)
    for u, v in embedding.edges:
        ours, theirs = (list(embedding.chains[each].copies) for each in (u, v))
        pairs[np.ix_(ours, theirs)] = pairs[np.ix_(theirs, ours)] = 0
    for_crossings = np.zeros(len(pairs))
    for gadget in embedding.gadgets:
        inner, pins = list(gadget.atoms[:4]), list(gadget.pins)
        # An interaction of 1 or more is a bond.
        pairs[np.ix_(inner, gadget.atoms)] *= pairs[np.ix_(inner, gadget.atoms)] < 1
        pairs[:, inner], means[inner] = pairs[inner].T, 0.25
        for_crossings[inner] += _INNER_DETUNING
        for_crossings[pins] += _PIN_DETUNING
    return np.asarray(for_crossings + pairs.clip(max=_SOFT_BOND) @ means)


def _broken_states(
    layout: LogicalLayout, states: States, legal: Floats
) -> Iterator[tuple[int, NDArray[np.bool_], Floats]]:
    """Yield each way to put one defect, such as a broken chain, into states that have none.

    ``states`` are rows of the variables' bits, and ``legal`` the atoms' occupations that encode
    them. An item is the number of the flip that undoes the defect (its repair), a mask of the rows
    that it can start from, and their occupations with the defect. The repairs of one defect share a
    block of `_REPAIRS` numbers. ``links`` are the edges of the chains' trees, pins are the atoms
    where chains enter a crossing, and anchors are atoms that should stay excited.
    """
    embedding = layout.embedding
    trees = nx.Graph(embedding.links)
    number = 0

    def beyond(start: int, atom: int) -> list[int]:
        """Return the part of a chain that begins at ``atom`` and leads away from ``start``.

        ``trees`` is a graph of atoms, in which each variable's chain of atoms is one tree.
        """
        return list(nx.node_connected_component(nx.restricted_view(trees, [start], []), atom))

    # A bond whose two atoms are equal. The last two links for each crossing are not bonds.
    for a, b in embedding.links[: len(embedding.links) - 2 * len(embedding.gadgets)]:
        parts = beyond(a, b), beyond(b, a)
        for excited in (0, 1):
            for side, kept in enumerate((a, b)):
                rows = legal[:, kept] == excited
                yield number + side, rows, _flipped(embedding, legal[rows], parts[side])
            number += _REPAIRS
    # A conflict whose two variables are both chosen.
    for pair in embedding.edges:
        for side, (kept, added) in enumerate((pair, pair[::-1])):
            rows = states[:, kept] & ~states[:, added]
            copies, negations = embedding.chains[added]
            yield number + side, rows, _flipped(embedding, legal[rows], [*copies, *negations])
        number += _REPAIRS
    for gadget in embedding.gadgets:
        # A crossing in a wrong state. Pins k and k − 2 are opposite, and belong to one chain.
        inner, pins = list(gadget.atoms[:4]), gadget.pins
        parts_of = [beyond(pins[k - 2], pins[k]) for k in range(4)]
        for on, square in _wrong_crossing_states():
            # A repair keeps one part of each chain.
            for side, anchored in enumerate(product((0, 2), (1, 3))):
                rows = np.all([legal[:, pins[k]] == on[k] for k in anchored], axis=0)
                flips = [atom for k in anchored if on[k] == on[k - 2] for atom in parts_of[k - 2]]
                broken = _flipped(embedding, legal[rows], flips)
                broken[:, inner] = square
                yield number + side, rows, broken
            number += _REPAIRS
    # An anchor that is not excited.
    everywhere = np.ones(len(legal), dtype=bool)
    for anchor in range(len(layout), legal.shape[1]):
        yield number, everywhere, _flipped(embedding, legal.copy(), [anchor])
        number += _REPAIRS


def _wrong_crossing_states() -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield each wrong state of a crossing gadget that violates at most one blockade.

    A state is the occupations of the four pins, where the chains enter, and of the four inner
    atoms, both in cyclic order. In a right one, an inner atom and the two pins that it does not
    blockade are excited. Inner atom k blockades the other inner atoms, pin k, and the next pin,
    which has the index k − 3. Adjacent inner atoms are so near that they are never both excited.
    """
    for on, inner in product(product((0, 1), repeat=4), repeat=2):
        violated = sum(inner[k] * (on[k] + on[k - 3]) for k in range(4)) + (sum(inner) == 2)
        is_legal = not violated and sum(on) == 2 and sum(inner) == 1
        if violated <= 1 and not is_legal and not any(inner[k] * inner[k - 1] for k in range(4)):
            yield on, inner


def _flipped(embedding: Embedding, occupations: Floats, atoms: list[int]) -> Floats:
    """Return the occupations with some atoms of chains flipped in each row, which is done in place.

    Each crossing's four inner atoms, which come first in it, are then set to match its pins, the
    atoms at which chains enter it.
    """
    occupations[:, atoms] = 1 - occupations[:, atoms]
    for gadget in embedding.gadgets:
        if not set(atoms).isdisjoint(gadget.pins):
            on = occupations[:, list(gadget.pins)]
            # An inner atom is excited if both pins that it does not touch are.
            occupations[:, list(gadget.atoms[:4])] = on[:, [2, 3, 0, 1]] * on[:, [3, 0, 1, 2]]
    return occupations
