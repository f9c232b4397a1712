"""The proved lowest states of E = Σ C6·n_i·n_j / r⁶ − Σ Δ_i·n_i, with every pair of atoms.

A sweep decides the atoms in turn. A partial state holds its energy and the *gain* of each undecided
atom: its detuning less the repulsion that it already feels, or zero if that is negative, because
repulsion only grows. However the sweep goes on, state b can catch up on state a by at most Σ max(0,
gain_b − gain_a). If b is further behind than that, a *dominates* it, and it is dropped. No pair is
ever neglected.

The sweep also gives a lower bound for every partial state. To list the states above the ground
state, a beam search follows those of lowest bound. Nothing that it discards can end below the
lowest discarded bound. A sweep that compares only states of equal readout ends with the lowest
state of each readout, and so never weighs one answer against another.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

from pulser_tlsg.errors import InputError
from pulser_tlsg.exact.mwis import DEFAULT_WORK, Budget, OverBudget

Floats: TypeAlias = NDArray[np.float64]
_Indices: TypeAlias = NDArray[np.intp]

# These three are shares of the largest detuning. A stronger interaction counts as a blockade;
# clusters with only weaker ones between them are swept in turn; and closer energies are equal.
_BLOCKADE_PER_DETUNING = 0.3
_NEGLIGIBLE_PER_DETUNING = 2e-3
_RELATIVE_TOLERANCE = 1e-13

_SWEEP_DIRECTIONS = 24
# A partial state is tested for dominance against at most this many others.
_MAX_COMPARISONS = 24
# `low_states` drops a state only when it is this many times too far behind, for tighter bounds.
_CAUTIOUS_CATCH_UP_FACTOR = 1.5
_FIRST_BEAM_WIDTH, _BEAM_GROWTH = 64, 5

# The limit on memory in array entries, and what the steps cost in units of the budget.
_MAX_ENTRIES = 20_000_000
_WORK_PER_PAIR = 20
_OVERHEAD_ENTRIES_PER_STATE = 20
_WORK_PER_LISTED_STATE = 5_000


class GroundState(NamedTuple):
    """A bitstring in the atoms' order, ``1`` for Rydberg, and its energy in rad/µs."""

    bits: str
    energy: float


class LowStates(NamedTuple):
    """States by rising energy, with the lowest of every readout that lies below ``horizon``."""

    bits: list[str]
    energies: list[float]
    horizon: float


@dataclass(frozen=True)
class _OrderedAtoms:
    """The atoms' interactions and detunings, in the order of the sweep."""

    order: _Indices
    couplings: Floats
    detunings: Floats
    max_detuning: float
    """The largest magnitude of a detuning."""

    def bitstrings(self, bits: NDArray[np.bool_]) -> list[str]:
        """Return rows of bits as bitstrings, with the atoms put back in their original order."""
        digits = bits[:, np.argsort(self.order)].astype(np.uint8) + ord("0")
        return [row.tobytes().decode() for row in digits]

    def unpacked(self, packed_bits: NDArray[np.uint8]) -> NDArray[np.bool_]:
        """Return a row with a bool for each atom, from states that are packed eight to a byte."""
        return np.unpackbits(packed_bits, axis=1, count=len(self.order), bitorder="little") > 0

    def group_numbers(self, groups: Sequence[Collection[int]]) -> _Indices:
        """Return the index of each atom's group, or -1 for none, with the atoms in ``self.order``.

        The disjoint ``groups`` name atoms by their original numbers.
        """
        group_of = np.full(len(self.order), -1)
        for number, group in enumerate(groups):
            group_of[list(group)] = number
        return group_of[self.order]


@dataclass(frozen=True)
class _Layer:
    """The partial states that are kept after one more atom has been decided."""

    packed_bits: NDArray[np.uint8]
    energies: Floats
    dominant_of_child: _Indices
    """For each occupation of the atom and each earlier state, the kept state that dominates it."""
    least_excess_of_child: Floats
    """For the same pairs, a lower bound on how far above that kept state they will end."""


def ground_state(
    positions: ArrayLike, c6: float, detunings: ArrayLike, *, work: int = 2 * DEFAULT_WORK
) -> GroundState | None:
    """Return the state of least energy, or None if ``work`` is not enough to prove one.

    Positions are in µm, and detunings in rad/µs.

    >>> ground_state([(0, 0), (1, 0), (2, 0)], 64.0, [10, 12, 10])
    GroundState(bits='101', energy=-19.0)
    """
    if not np.size(detunings):
        return GroundState("", 0.0)
    budget = Budget(work)
    try:
        atoms = _ordered_atoms(positions, c6, detunings, budget)
        last = _lowest_complete_states(atoms, budget)
    except OverBudget:
        return None
    bits = atoms.bitstrings(atoms.unpacked(last.packed_bits))[0]
    return GroundState(bits, float(last.energies[0]))


def lowest_by_readout(
    positions: ArrayLike,
    c6: float,
    detunings: ArrayLike,
    groups: Sequence[Collection[int]],
    *,
    work: int = DEFAULT_WORK,
) -> tuple[NDArray[np.bool_], Floats] | None:
    """Return the lowest state of each readout and its energy, or None if ``work`` is not enough.

    A readout says which of the disjoint ``groups`` of atoms are wholly excited. States in which an
    atom's repulsion outweighs its detuning may be left out, since none is a ground state.

    >>> bits, energies = lowest_by_readout([(0, 0), (1, 0), (2, 0)], 64.0, [10, 12, 10], [[0, 2]])
    >>> bits.astype(int).tolist(), energies.tolist()
    ([[0, 1, 0], [1, 0, 1]], [-12.0, -19.0])
    """
    budget = Budget(work)
    try:
        atoms = _ordered_atoms(positions, c6, detunings, budget)
        last = _lowest_complete_states(atoms, budget, groups)
    except OverBudget:
        return None
    return atoms.unpacked(last.packed_bits)[:, np.argsort(atoms.order)], last.energies


def low_states(
    positions: ArrayLike,
    c6: float,
    detunings: ArrayLike,
    groups: Sequence[Collection[int]] | None = None,
    *,
    work: int = DEFAULT_WORK,
) -> Iterator[LowStates]:
    """Yield ever longer lists of the lowest states, until one is complete or the work is used.

    Each comes from a wider beam search, and holds the lowest state of every readout whose energy is
    below its ``horizon``. A readout says which of the disjoint ``groups`` of atoms are wholly
    excited. By default each atom is a group, so every state is a readout of its own.
    """
    budget, size = Budget(work), int(np.size(detunings))
    with suppress(OverBudget):
        atoms = _ordered_atoms(positions, c6, detunings, budget)
        group_of = atoms.group_numbers([[i] for i in range(size)] if groups is None else groups)
        # Layer k holds the states of the atoms up to k that no other state is sure to beat. They
        # give the beam search its lower bounds on the final energy. The cautious factor also keeps
        # the states that are only narrowly beaten, which makes those bounds tighter.
        layers = list(_undominated_layers(atoms, _CAUTIOUS_CATCH_UP_FACTOR, budget))
        lower_bounds = _lower_bounds(layers)
        width, horizon = _FIRST_BEAM_WIDTH, -np.inf
        while horizon < np.inf:
            budget.spend(_WORK_PER_LISTED_STATE * width)
            yield (found := _beam_search(atoms, group_of, layers, lower_bounds, width, budget))
            width, horizon = width * _BEAM_GROWTH, found.horizon


def _ordered_atoms(
    positions: ArrayLike, c6: float, detunings: ArrayLike, budget: Budget
) -> _OrderedAtoms:
    """Return the atoms' checked C6/r⁶ couplings and detunings, in a good order to decide them in.

    In that order few decided atoms interact with undecided ones, which keeps the exact search
    small.
    """
    points, deltas = np.asarray(positions, dtype=float), np.asarray(detunings, dtype=float)
    if points.ndim != 2 or points.shape[1] < 2 or deltas.shape != points.shape[:1]:
        raise InputError(
            f"Positions of shape {points.shape} and detunings of shape {deltas.shape} do not "
            "match. Give one point and one detuning for each atom."
        )
    budget.spend(_WORK_PER_PAIR * len(points) ** 2)
    squared_distances = sum(np.subtract.outer(axis, axis) ** 2 for axis in points.T)
    # An infinite distance from itself keeps an atom from interacting with itself.
    squared_distances = squared_distances + np.diag(np.full(len(points), np.inf))
    if not (c6 >= 0 and (squared_distances > 0).all() and np.isfinite(deltas).all()):
        raise InputError(
            "An exact ground state needs distinct positions, finite detunings and a repulsive "
            f"interaction (C6 is {c6} rad·µm⁶/µs)."
        )
    couplings, max_detuning = c6 / squared_distances**3, float(np.abs(deltas).max())
    order = _sweep_order(points, couplings, max_detuning)
    return _OrderedAtoms(order, couplings[np.ix_(order, order)], deltas[order], max_detuning)


def _sweep_order(positions: Floats, couplings: Floats, max_detuning: float) -> _Indices:
    """Return an order of the atoms in which few decided ones interact with undecided ones.

    An exact search decides the atoms' occupations in that order, and keeps a set of partial states.
    The atoms fall into clusters with negligible couplings between them. Each cluster is sorted
    along the direction that is estimated to need the fewest such states.
    """
    is_coupled = couplings > _NEGLIGIBLE_PER_DETUNING * max_detuning
    count, cluster = connected_components(is_coupled, directed=False)
    # The slight tilt of 0.01 keeps each direction off the lattice's rows, so no two atoms tie.
    angles = 2 * np.pi * np.arange(_SWEEP_DIRECTIONS) / _SWEEP_DIRECTIONS + 0.01
    heights = np.outer(np.cos(angles), positions[:, 0]) + np.outer(np.sin(angles), positions[:, 1])
    order = []
    for k in range(count):
        atoms = np.flatnonzero(cluster == k)
        bonds = np.nonzero(couplings[np.ix_(atoms, atoms)] > _BLOCKADE_PER_DETUNING * max_detuning)
        order_by_direction = np.argsort(heights[:, atoms], axis=1, kind="stable")
        state_counts = [_estimated_state_count(each, *bonds) for each in order_by_direction]
        order.append(atoms[order_by_direction[np.argmin(state_counts)]])
    return np.concatenate(order)


def _estimated_state_count(order: _Indices, first: _Indices, second: _Indices) -> float:
    """Return an estimate of the partial states that arise if the atoms are decided in this order.

    ``first`` and ``second`` are the ends of the blockaded pairs, each of which is listed in both
    directions. An undecided atom doubles the states from the step at which its first neighbour is
    decided.
    """
    decided_at = np.argsort(order)
    # An atom is reached at the first step that decides it or a neighbour.
    reached_at = decided_at.copy()
    np.minimum.at(reached_at, first, decided_at[second])
    reached_but_undecided = np.cumsum(np.bincount(reached_at, minlength=len(order)) - 1)
    return float(np.exp2(np.minimum(reached_but_undecided, 100)).sum())  # Capped against overflow.


def _lowest_complete_states(
    atoms: _OrderedAtoms, budget: Budget, groups: Sequence[Collection[int]] = ()
) -> _Layer:
    """Return the ground state, or the lowest for each pattern of wholly excited ``groups``.

    The atoms are decided one by one, and a layer is the partial states that survive one such step.
    So the last layer holds complete states.
    """
    # With the factor 1, a partial state is dropped as soon as it is sure not to end below another.
    for layer in _undominated_layers(atoms, catch_up_factor=1.0, budget=budget, groups=groups):
        last = layer
    return last


def _undominated_layers(
    atoms: _OrderedAtoms,
    catch_up_factor: float,
    budget: Budget,
    groups: Sequence[Collection[int]] = (),
) -> Iterator[_Layer]:
    """Decide each atom's occupation in turn, and yield the partial states that can end lowest.

    A partial state has an energy, and a gain for each undecided atom: the energy that exciting it
    would save, or 0. State b can catch up on state a by at most C = Σ max(0, gain_b − gain_a). So b
    is dominated, and dropped, if E_b − E_a ≥ ``catch_up_factor``·C.

    A layer is the states that survive one step. The last holds only the ground state, or else the
    lowest state for each pattern of which ``groups`` of atoms are wholly excited.

    Each state has two children, one for each occupation of the next atom. For each child, a layer
    also gives the kept state that dominates it, and its excess: the least energy by which it will
    end above that state.
    """
    size, group_of = len(atoms.order), atoms.group_numbers(groups)
    # A group is intact while none of its atoms is left out. The last column is for atoms of none.
    intact = np.ones((1, len(groups) + 1), bool)
    # Each array has a row for each partial state. Column 0 of `gains` is the next atom to decide.
    energies, gains = np.zeros(1), np.maximum(atoms.detunings, 0)[None, :]
    packed = np.zeros((1, (size + 7) // 8), np.uint8)  # The occupations, eight atoms to a byte.
    near_decided_atom = np.zeros(size, bool)
    # A set of atoms is hashed as the sum of its atoms' random numbers. With 48 bits for each, the
    # sum fits in a 64-bit integer.
    hashes = np.random.default_rng(0).integers(1 << 48, size=size)
    for k in range(size):
        count, excited = len(energies), np.flatnonzero(gains[:, 0] > 0)
        _spend_on_states(count + len(excited), size - k, budget)
        # children[b, s] is the new row of state s with occupation b of atom k. An atom with no
        # gain is never excited, since leaving it is at least as good.
        children = np.tile(np.arange(count), (2, 1))
        children[1, excited] = count + np.arange(len(excited))
        energies = np.concatenate([energies, energies[excited] - gains[excited, 0]])
        repelled = np.maximum(gains[excited, 1:] - atoms.couplings[k, k + 1 :], 0)
        gains = np.concatenate([gains[:, 1:], repelled])
        packed = np.concatenate([packed, packed[excited]])
        packed[count:, k // 8] |= 1 << k % 8

        # Only states that blockade the same undecided atoms are worth comparing.
        near_decided_atom |= atoms.couplings[k] > _BLOCKADE_PER_DETUNING * atoms.max_detuning
        undecided = slice(k + 1, size)
        classes = _hash_blockaded_atoms(
            gains, atoms.detunings[undecided], near_decided_atom[undecided], hashes[undecided]
        )
        intact = np.concatenate([intact, intact[excited]])
        intact[:count, group_of[k]] = False
        if groups:
            classes = _readout_classes(intact[:, :-1], classes)
        dominant, excesses = _dominating_states(
            classes,
            energies,
            gains,
            catch_up_factor,
            _RELATIVE_TOLERANCE * atoms.max_detuning,
            budget,
        )
        kept, kept_row = np.unique(dominant, return_inverse=True)
        energies, gains, packed, intact = energies[kept], gains[kept], packed[kept], intact[kept]
        yield _Layer(
            packed,
            energies,
            dominant_of_child=kept_row[children],
            least_excess_of_child=excesses[children],
        )


def _hash_blockaded_atoms(
    gains: Floats, detunings: Floats, may_be_blockaded: NDArray[np.bool_], hashes: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Return for each partial state the sum of the ``hashes`` of the undecided atoms it blockades.

    ``gains[state, atom]`` is an undecided atom's detuning less the repulsion that it feels. The
    hash only picks which states to compare, so a rough test will do: an atom counts as blockaded if
    the repulsion takes over half of its detuning.
    """
    tested = np.flatnonzero(may_be_blockaded)
    is_blockaded = gains[:, tested] < detunings[tested] / 2
    return np.asarray(is_blockaded @ hashes[tested])


def _spend_on_states(count: int, undecided_atoms: int, budget: Budget) -> None:
    """Charge the budget for one pass over ``count`` partial states, if they fit in memory.

    Each state takes one array entry for each undecided atom, plus a fixed overhead. Each entry
    costs one unit of the budget.
    """
    entries = count * (undecided_atoms + _OVERHEAD_ENTRIES_PER_STATE)
    if entries > _MAX_ENTRIES:
        raise OverBudget
    budget.spend(entries)


def _max_catch_up(gains: Floats, other_gains: Floats) -> Floats:
    """Return the most energy that each state can still gain on the other state in its row.

    A row holds the gain of each undecided atom, which is the energy that exciting it would save. At
    best, the state goes on to excite just the atoms at which its gain is the larger.
    """
    lead = gains - other_gains
    return np.asarray(np.maximum(lead, 0, out=lead).sum(axis=1))


def _dominating_states(
    classes: NDArray[np.int64],
    energies: Floats,
    gains: Floats,
    catch_up_factor: float,
    rounding: float,
    budget: Budget,
) -> tuple[_Indices, Floats]:
    """Return for each partial state the index of one that dominates it, and by how much.

    Each has a row of ``gains``: the energy that exciting each undecided atom would save. State b
    can catch up on state a by at most C = Σ max(0, gain_b − gain_a). So a dominates b if
    E_b − E_a ≥ ``catch_up_factor``·C, to within ``rounding``. The amount is E_b − E_a − C, the
    least by which b still lies above a once all atoms are decided.

    Only states with equal ``classes`` are compared, and each with a limited number of others. One
    that is not found to be dominated gets its own index, and 0.
    """
    dominant, excesses = np.arange(len(energies)), np.zeros(len(energies))
    remaining = np.lexsort((energies, classes))
    for _ in range(_MAX_COMPARISONS):
        # The lowest remaining state of each class is its leader, and is kept. The others are
        # compared with their leader, and those that it does not dominate go on to the next round.
        is_leader = np.diff(classes[remaining], prepend=-1) != 0
        class_rank = np.cumsum(is_leader) - 1
        leaders = remaining[is_leader][class_rank[~is_leader]]
        remaining = remaining[~is_leader]
        if not len(remaining):
            break
        _spend_on_states(len(remaining), gains.shape[1], budget)
        behind = energies[remaining] - energies[leaders]
        catch_up = _max_catch_up(gains[remaining], gains[leaders])
        dominated = behind + rounding >= catch_up_factor * catch_up
        dominant[remaining[dominated]] = leaders[dominated]
        excesses[remaining[dominated]] = (behind - catch_up)[dominated]
        remaining = remaining[~dominated]
    return dominant, excesses


def _lower_bounds(layers: list[_Layer]) -> list[Floats]:
    """Return, for each partial state of each layer, an energy that no completion goes below.

    Layer k holds the states that are kept once atom k is decided. Each state of the layer before
    has two children, one for each occupation of that atom. Each child is dominated by a kept state:
    no completion of the child goes below that state's bound plus the child's excess. A state's
    bound is the lower of its children's, so the bounds follow backwards from the last layer.
    """
    lower_bounds = [layers[-1].energies]
    for layer in layers[:0:-1]:
        of_children = layer.least_excess_of_child + lower_bounds[-1][layer.dominant_of_child]
        lower_bounds.append(of_children.min(axis=0))
    return lower_bounds[::-1]


def _beam_search(
    atoms: _OrderedAtoms,
    group_of: _Indices,
    layers: list[_Layer],
    lower_bounds: list[Floats],
    width: int,
    budget: Budget,
) -> LowStates:
    """Return low-energy states of the atoms, by a beam search that decides one atom at a time.

    Each step keeps the ``width`` partial states with the lowest bounds on their final energy. A
    state's gains are the energies that exciting each undecided atom would save.

    The bounds come from an earlier exact search. ``layers[k]`` holds the partial states that it
    kept after atom k, and ``lower_bounds[k]`` bounds the final energy of each. Every state in the
    beam tracks one of those that dominates it, which means that it is sure to end at least as low.

    A group is a set of atoms that reads as 1 if all are excited, and ``group_of`` is each atom's
    group, or -1. A state is dropped for a better one only if their groups read the same so far.
    """
    size, horizon = len(layers), np.inf
    energies, gains = np.zeros(1), atoms.detunings[None, :]
    bits, dominant = np.zeros((1, size), bool), np.zeros(1, np.intp)
    # Whether each group is wholly excited so far. The last column takes the atoms of no group.
    intact = np.ones((1, group_of.max() + 2), bool)
    for k, (layer, lower_bound) in enumerate(zip(layers, lower_bounds, strict=True)):
        count = len(energies)
        # Each state has two children, with atom k left out or excited. Each child needs two rows
        # of gains, its own and those of its dominating state, which makes four rows.
        _spend_on_states(4 * count, size - k, budget)
        energies = np.concatenate([energies, energies - gains[:, 0]])
        gains = np.concatenate([gains[:, 1:], gains[:, 1:] - atoms.couplings[k, k + 1 :]])
        # The layer tabulates which of its states dominates each child of the last layer's states.
        dominant = layer.dominant_of_child[:, dominant].ravel()
        intact = np.concatenate([intact, intact])
        intact[:count, group_of[k]] = False

        # A state's bound is that of its dominating state, plus how far it now lies above that one,
        # less the most that it can still catch up.
        catch_up = _max_catch_up(gains, _layer_gains(atoms, layer, k, dominant))
        bounds = lower_bound[dominant] + energies - layer.energies[dominant] - catch_up
        ranked = np.argsort(bounds, kind="stable")
        ranked = ranked[bounds[ranked] < horizon]

        # Drop each state that lies above another by all that it can catch up (a factor of 1). Gains
        # may be negative here, so this holds even for completions that excite an atom at a loss.
        # Only states with the same readout and the same dominating state are compared.
        classes = _readout_classes(intact[ranked, :-1], dominant[ranked])
        rounding = _RELATIVE_TOLERANCE * atoms.max_detuning
        winners, _ = _dominating_states(
            classes,
            energies[ranked],
            gains[ranked],
            catch_up_factor=1.0,
            rounding=rounding,
            budget=budget,
        )
        is_undominated = winners == np.arange(len(ranked))
        ranked = ranked[is_undominated]
        # The horizon is the lowest bound discarded, below which no state can have been missed.
        if len(ranked) > width:
            horizon = float(bounds[ranked[width]])
        kept = ranked[:width]
        energies, gains, dominant = energies[kept], gains[kept], dominant[kept]
        # The first `count` children left atom k out, and the others excited it.
        bits, intact = bits[kept % count], intact[kept]
        bits[:, k] = kept >= count
    rising = np.argsort(energies, kind="stable")
    return LowStates(atoms.bitstrings(bits[rising]), energies[rising].tolist(), horizon)


def _layer_gains(atoms: _OrderedAtoms, layer: _Layer, k: int, states: _Indices) -> Floats:
    """Return the energy that exciting each atom after k would save, in some partial states.

    ``layer`` holds the occupations of the atoms up to k, and ``states`` picks rows of it. Each gain
    is the atom's detuning less its repulsion from the excited atoms, or 0 if that is negative. The
    gains are recomputed here, because keeping them would take too much memory.
    """
    distinct, which = np.unique(states, return_inverse=True)
    decided = np.unpackbits(layer.packed_bits[distinct], axis=1, count=k + 1, bitorder="little")
    repulsion = decided @ atoms.couplings[: k + 1, k + 1 :]
    return np.asarray(np.maximum(atoms.detunings[k + 1 :] - repulsion, 0)[which])


def _readout_classes(intact: NDArray[np.bool_], classes: _Indices) -> NDArray[np.int64]:
    """Split classes of partial states by their readout so far, and return the new class numbers.

    A partial state fixes the atoms decided so far, and a group is a set of atoms that are read
    together. ``intact`` has a row for each state, which says whether each group is wholly excited
    so far. That row and the state's old class are packed into one key of bytes, and the distinct
    keys are numbered.
    """
    keys = np.hstack([np.packbits(intact, axis=1), classes[:, None].view(np.uint8)])
    return np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
