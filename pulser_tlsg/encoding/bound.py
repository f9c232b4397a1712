"""The proved bound on how far the atoms' ground state can miss the optimum, and its least value.

Call a state's energy plus its readout's scaled value its *error*. The ground state lies no higher
than any state that reads as the optimum. So it misses by at most the largest error among readouts
that may be optimal, less the smallest among those that may be the ground state's, over the scale.

Each readout counts with the lowest of *all* states that give it. So any number of broken chains,
fallen anchors and violated blockades is covered, with every tail. The problem's weights cancel in
the errors, and no step finds the optimum or compares a readout with it. A readout may be the ground
state's if no flip of one variable lowers its energy. That is a fact about the atoms alone, though
it singles out the ground state where the energy has only one local minimum.

`minimax_fits` finds the local detunings that minimise this bound. The usual fit cancels the tails
term by term, and then makes the scale as large as it can be. Under strong tails that leaves little
range. This linear program asks only what the bound needs:

- The errors of all states that may be optimal lie in a narrow band, on both sides alike.
- Every other state is lowered by adding a variable, though perhaps by less than its weight.
- No break gains, nor any broken state that the proof finds.

All energies are divided by the scale, which makes the problem linear (Charnes and Cooper, 1962).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from pulser_tlsg.encoding.energy import ERROR_PER_ATOM, Energy, interactions, move_energies
from pulser_tlsg.encoding.target import Floats, Mask, States
from pulser_tlsg.exact.ground_state import lowest_by_readout

_SCALE_FACTORS = np.linspace(0.5, 1.1, 61)
"""Any scale gives a bound. These multiples of the intended one are tried, for the tightest."""


@dataclass(frozen=True, eq=False)
class Proof:
    """The states that may be the ground state, and the readouts that may be optimal.

    Units are those of `Energy`, and the atoms are the layout's and then the anchors.
    """

    energy: Energy
    occupations: States
    """The lowest state of each readout that no flip of one variable lowers."""
    readouts: States
    lowest: _LowestEnergies
    slack: float
    """The most energy by which other replicas and rounding can change a state."""

    @classmethod
    def of(cls, energy: Energy, detunings: Floats, outside: float = 0.0) -> Proof | None:
        """Return the atoms' states that may be the ground state, or None if they are too many.

        An exact solver finds the lowest state of each readout (the variables that read as chosen).
        Those that no flip of one variable lowers are kept. Each conflict-free readout's intended
        (legal) state also bounds its energy. Anchors are extra atoms that should stay excited.
        ``outside`` is the most energy that other copies of the layout in the register can add.
        """
        if (states := energy.target.all_states) is None:
            return None
        points = np.vstack([energy.points, energy.anchors])
        # A variable's chain has the atoms that are excited if it is chosen (copies), or if not.
        chains = energy.layout.embedding.readout_chains
        groups = [chain.copies + chain.negations for chain in chains]
        # Lengths and energies are in units of the longest bond and its interaction, so C6 is 1.
        if (found := lowest_by_readout(points, 1.0, detunings, groups)) is None:
            return None
        bits, energies = found
        # A variable is chosen if all of its group is excited, or the reverse for a negation.
        readouts = np.column_stack([bits[:, list(group)].all(axis=1) for group in groups])
        readouts ^= [bool(chain.negations) for chain in chains]
        legal = np.ones((len(states), len(points)))
        legal[:, : len(energy.layout)] = energy.layout.occupations(states)
        # A state's energy is that of the move to it from the empty state.
        legal_energies = move_energies(legal, legal / 2, interactions(points), detunings)
        lowest = _LowestEnergies(np.vstack([readouts, states]), np.append(energies, legal_energies))
        slack = outside + ERROR_PER_ATOM * len(points)
        kept = lowest.is_local_minimum(readouts, energies - slack)
        if energy.layout.embedding.has_couplings:
            # A broken chain beside a conflict may mend only if the other variable gives way.
            kept &= lowest.survives_swaps(readouts, energies - slack, energy.target.conflicts)
        return cls(energy, bits[kept], readouts[kept], lowest, slack)

    def miss_bound(self, scale: float) -> float:
        """Return the most weight that the ground state can lose, given the intended scale.

        The scale is the energy of a unit of weight, and a readout is a set of chosen variables. Its
        error is its lowest energy plus its scaled value. The bound is the largest error of a
        possible optimum, less the smallest of a possible ground state, over the scale. Any scale
        gives a valid bound, so the tightest over a range of scales is returned. ``slack`` allows
        for rounding, and for the interactions with other copies of the layout in the register.
        """
        target, readouts = self.energy.target, self.readouts
        assert target.all_states is not None
        contenders = target.all_states[target.may_be_optimal(target.all_states)]
        # A readout with a conflict counts with a value that no state can fall below.
        values = np.where(self._has_conflict, -target.total_size, target.value(readouts))
        scales = scale * _SCALE_FACTORS[:, None]
        largest = (self.lowest.of(contenders) + scales * target.value(contenders)).max(axis=1)
        smallest = (self.lowest.of(readouts) + scales * values).min(axis=1)
        return float((((largest - smallest).clip(0) + self.slack) / scales[:, 0]).min())

    def broken_states(self) -> tuple[Floats, Floats]:
        """Return the possible ground states that differ from the state intended for their readout.

        The first array has their occupations, and the second the intended (legal) ones, with a row
        for each state. Anchors, the extra atoms that should always be excited, have no columns. So
        two equal rows mean that an anchor is not excited.
        """
        layout, is_feasible = self.energy.layout, ~self._has_conflict
        broken, anchors = np.split(self.occupations[is_feasible], [len(layout)], axis=1)
        legal = layout.occupations(self.readouts[is_feasible])
        differs = (broken != legal).any(axis=1) | ~anchors.all(axis=1)
        return broken[differs].astype(np.float64), legal[differs]

    @property
    def _has_conflict(self) -> Mask:
        """Whether each row of ``readouts``, a bit for each variable, sets two that are adjacent."""
        return np.asarray(((self.readouts @ self.energy.target.adjacency) & self.readouts).any(1))


class _LowestEnergies:
    """A table of the lowest known energy of each readout."""

    def __init__(self, readouts: States, energies: Floats) -> None:
        """Keep the least energy given for each distinct row of bits, sorted for lookup."""
        self._keys, rows = np.unique(_keys_of(readouts), return_inverse=True)
        self._energies = np.full(len(self._keys), np.inf)
        np.minimum.at(self._energies, rows, energies)

    def of(self, readouts: States) -> Floats:
        """Return each readout's energy, which is infinite if it is not in the table."""
        keys = _keys_of(readouts)
        rows = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[rows] == keys, self._energies[rows], np.inf)

    def is_local_minimum(self, readouts: States, energies: Floats) -> Mask:
        """Return for each readout whether no flip of one variable leads below its energy."""
        is_minimum = np.ones(len(readouts), dtype=bool)
        for flip in np.eye(readouts.shape[1], dtype=bool):
            rows = np.flatnonzero(is_minimum)
            is_minimum[rows] = self.of(readouts[rows] ^ flip) >= energies[rows]
        return is_minimum

    def survives_swaps(
        self, readouts: States, energies: Floats, pairs: Sequence[tuple[int, int]]
    ) -> Mask:
        """Return for each readout whether no exchange within these pairs leads below its energy."""
        survives = np.ones(len(readouts), dtype=bool)
        for u, v in pairs:
            swapped = readouts.copy()
            swapped[:, [u, v]] = readouts[:, [v, u]]
            survives &= self.of(swapped) >= energies
        return survives


def _keys_of(readouts: States) -> NDArray[np.void]:
    """Return each row of bits packed into one value of bytes, which NumPy can sort and search."""
    packed = np.ascontiguousarray(np.packbits(readouts, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


_MAX_STATES = 2000
"""The most states that may be optimal. Each takes three rows of the program."""
_CUTTING_ROUNDS = 6
_LEAST_GAIN = 0.25
"""Adding a variable must gain this share of the lightest weight, which keeps a gap."""
_NOISE = 0.01
"""An energy, in units of V, that counts as error so that the scale stays large."""
# The prices of the mean error, of the mean shortfall of a gain, and of the mean change in detuning,
# where that of the band's width is 1.
_MEAN_ERROR_PRICE, _SHORTFALL_PRICE, _CHANGE_PRICE = 2.0, 0.1, 0.02


class _Range(NamedTuple):
    """The least and the largest detuning of each atom."""

    lowest: Floats
    highest: Floats


class _Solution(NamedTuple):
    """The optimum of one linear program."""

    detunings: Floats
    scale: float
    cost: float


def minimax_fits(
    energy: Energy, start: Floats, top: float, least_depth: float, time_limit: float
) -> Iterator[tuple[Floats, float]]:
    """Yield local detunings that minimise the worst error in energy, each with its energy scale.

    Each detuning is the global one, ``top``, or at least ``least_depth`` below it. Among equally
    good solutions they stay near ``start``. ``time_limit`` is the energy ħ/T that the device cannot
    resolve. All are in units of the blockade V. After each solution, the states with broken chains
    that still gain energy become new constraints, as in a cutting-plane method. A chain is the
    atoms of one variable, and is broken if they disagree. Nothing is yielded if there are too many
    states to list.
    """
    states = energy.target.all_states
    if states is None or energy.target.may_be_optimal(states).sum() > _MAX_STATES:
        return
    # Each way to break a chain is a row of changes in occupation, with the least energy it costs.
    changes, costs = energy.layout.breaks.change, energy.least_break_costs(states)
    for _ in range(_CUTTING_ROUNDS):
        solve = partial(_solve_minimax, energy, changes, costs, start, time_limit)
        if (found := _without_weak_depths(solve, len(start), top, least_depth)) is None:
            return
        yield found.detunings, found.scale
        if (proof := Proof.of(energy, found.detunings)) is None:
            return
        broken, legal = proof.broken_states()
        tails = move_energies(broken - legal, (broken + legal) / 2, energy.tails, 0.0)
        if not (gains := (broken - legal) @ found.detunings - tails > proof.slack).any():
            return
        changes = sparse.vstack([changes, sparse.csr_array((broken - legal)[gains])])
        costs = np.append(costs, tails[gains])


def _without_weak_depths(
    solve: Callable[[_Range], _Solution | None], atoms: int, top: float, least_depth: float
) -> _Solution | None:
    """Return a solution whose detunings are each ``top`` or at least ``least_depth`` below it.

    The device cannot apply a weaker local detuning. While an atom lies in between, the program is
    solved with it held on either side, and the cheaper side is kept. None means infeasible.
    """
    allowed = _Range(np.zeros(atoms), np.full(atoms, top))
    found = solve(allowed)
    while found:
        depths = top - found.detunings
        if not len(weak := np.flatnonzero((depths > 1e-12) & (depths < least_depth - 1e-12))):
            break
        is_moved = np.arange(atoms) == weak[0]
        up = allowed._replace(lowest=np.where(is_moved, top, allowed.lowest))
        down = allowed._replace(highest=np.where(is_moved, top - least_depth, allowed.highest))
        sides = [(solve(side), side) for side in (up, down)]
        found, allowed = min(sides, key=lambda side: side[0].cost if side[0] else np.inf)
    return found


def _additions(energy: Energy) -> tuple[Floats, Floats, Floats]:
    """Return the moves that add the heaviest variable that fits to each state with room for one.

    The atoms' occupations are linear in the layout's terms: the variables and some products of
    them. Moves that change the terms alike are merged. The three arrays hold, for each merged move,
    that change, the most energy that it costs in interactions beyond the blockade (tails), and the
    least value that it gains.
    """
    target, layout, states = energy.target, energy.layout, energy.target.all_states
    assert states is not None
    # Only a variable that never lowers the value is added. A state that lacks none is skipped.
    starts = states[~target.may_be_optimal(states)]
    addable, ends = target.addable(starts) & target.always_worth_choosing, starts.copy()
    ends[np.arange(len(ends)), np.where(addable, target.weights, -1).argmax(axis=1)] = True
    changes, kinds = np.unique(
        layout.term_values(ends) - layout.term_values(starts), axis=0, return_inverse=True
    )
    tails, values = np.full(len(changes), -np.inf), np.full(len(changes), np.inf)
    # With the detunings at 0, only the interactions count. No chain of atoms is broken.
    before, after = (energy.legal_energies(each, 0.0) for each in (starts, ends))
    np.maximum.at(tails, kinds, after - before)
    np.minimum.at(values, kinds, target.value(ends) - target.value(starts))
    return changes, tails, values


def _solve_minimax(
    energy: Energy,
    breaks: Any,
    break_costs: Floats,
    start: Floats,
    time_limit: float,
    allowed: _Range,
) -> _Solution | None:
    """Return the optimal detunings and scale, or None if the conditions contradict each other.

    The scale is the energy of a unit of value. A linear program narrows the band, given by its
    middle and half width, that holds the errors (energy plus scaled value) of all states that may
    be optimal. Every unknown is divided by the scale, which keeps it linear. The detunings stay
    within ``allowed`` and near ``start``. The unresolved energy ``time_limit`` (ħ/T) is the price
    of a small scale.

    Each row of ``breaks`` is a change of occupations that makes one variable's atoms disagree, and
    its gain from the detunings must not exceed its entry in ``break_costs``. A term's gain is the
    detuning that the atoms collect when that variable, or product of variables, is 1. An addition
    is a move that chooses one more variable.
    """
    target, layout, states = energy.target, energy.layout, energy.target.all_states
    assert states is not None
    states, largest = states[target.may_be_optimal(states)], target.largest_coefficient
    terms, tails = layout.term_values(states), energy.legal_energies(states, 0.0)
    values, (additions, added_tails, added_values) = target.value(states), _additions(energy)
    least_gain = _LEAST_GAIN * np.abs(target.weights[target.weights != 0]).min(initial=largest)
    atoms, count, moves, one = len(layout), len(states), len(additions), sparse.eye_array

    # The unknowns, with their prices. Each term's gain follows from the detunings.
    prices = {
        "detuning": np.zeros(atoms),
        "inverse scale": np.array([time_limit + _NOISE]),
        "gain": np.zeros(len(layout.terms)),
        "middle": np.zeros(1),
        "half width": np.array([2.0]),
        "error": np.full(count, _MEAN_ERROR_PRICE / count),
        "shortfall": np.full(moves, _SHORTFALL_PRICE / max(moves, 1)),
        "change": np.full(atoms, _CHANGE_PRICE / atoms),
    }

    def rows(bound: Floats, blocks: dict[str, Any]) -> tuple[Any, Floats]:
        """Return constraints of the linear program, as a sparse matrix and its right-hand side.

        ``prices`` has each named block of unknowns. ``blocks`` has the coefficients of some of
        them, and the others are 0. The right-hand side is ``bound`` in units of the largest weight.
        """
        shapes = {name: (len(bound), len(price)) for name, price in prices.items()}
        columns = [
            sparse.csr_array(blocks[name].reshape(shape) if name in blocks else shape)
            for name, shape in shapes.items()
        ]
        return sparse.hstack(columns), bound / largest

    ones, none = np.ones(count), np.zeros(atoms)
    addition = {"gain": -additions, "inverse scale": added_tails}
    # In turn: the range of the detunings (two sets of rows), no break gains, each addition gains a
    # minimum, its shortfall from its full value, and each error lies within the band.
    inequalities = [
        rows(none, {"detuning": one(atoms), "inverse scale": -allowed.highest}),
        rows(none, {"detuning": -one(atoms), "inverse scale": allowed.lowest}),
        rows(np.zeros(len(break_costs)), {"detuning": breaks, "inverse scale": -break_costs}),
        rows(np.full(moves, -least_gain), addition),
        rows(-added_values, addition | {"shortfall": -one(moves)}),
        rows(np.zeros(count), {"error": one(count), "half width": -ones}),
    ]
    # These make the unknowns "error" and "change" bound the absolute values of both.
    for sign in (1, -1):
        error = {"gain": -sign * terms, "inverse scale": sign * tails, "middle": -sign * ones}
        change = {"detuning": sign * one(atoms), "inverse scale": -sign * start}
        inequalities.append(rows(-sign * values, error | {"error": -one(count)}))
        inequalities.append(rows(none, change | {"change": -one(atoms)}))
    gains = {"detuning": layout.coefficients.T, "gain": -one(len(layout.terms))}
    matrices, bounds = zip(*inequalities, strict=True)
    least = [-np.inf if name in ("gain", "middle") else 0 for name in prices for _ in prices[name]]
    found = linprog(
        np.concatenate(list(prices.values())),
        sparse.vstack(matrices),
        np.concatenate(bounds),
        *rows(np.zeros(len(layout.terms)), gains),
        bounds=[(lower, None) for lower in least],
    )
    # The unknown after the detunings is the inverse scale.
    if not found.success or found.x[atoms] <= 0:
        return None
    scale = float(1 / found.x[atoms])
    return _Solution(np.clip(scale * found.x[:atoms], *allowed), scale / largest, found.fun)
