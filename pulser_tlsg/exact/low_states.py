"""The lowest state of each readout, by rising energy, with all 1/r⁶ pairs.

The sweep for the ground state leaves a lower bound for every partial state. A second pass follows
those of lowest bound, so nothing that it lets go can end below the lowest bound let go.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pulser_tlsg.exact.budget import DEFAULT_WORK, Budget, OverBudget
from pulser_tlsg.exact.ground_state import (
    ROUNDING,
    Atoms,
    Floats,
    Indices,
    Layer,
    arrange,
    most_catch_up,
    pay_for_states,
    stand_ins,
    sweep,
)

CAUTION = 1.5
"""Dropping a state only when it is this many times too far behind keeps the bounds tight."""
FIRST_BEAM, BEAM_GROWTH = 64, 5
WORK_PER_LISTED = 5_000


class LowStates(NamedTuple):
    """States by rising energy. The lowest of each readout is here, if it is below ``horizon``."""

    bits: list[str]
    energies: list[float]
    horizon: float


def low_states(
    positions: ArrayLike,
    c6: float,
    detunings: ArrayLike,
    groups: Sequence[Collection[int]] | None = None,
    *,
    work: int = DEFAULT_WORK,
) -> Iterator[LowStates]:
    """Ever longer lists, until they are complete or the work is used.

    A readout says which of the disjoint ``groups`` of atoms are wholly excited. By default each
    atom is a group, so every state is a readout of its own.
    """
    budget, size = Budget(work), int(np.size(detunings))
    group_of = np.full(size, -1)
    for k, group in enumerate([[atom] for atom in range(size)] if groups is None else groups):
        group_of[list(group)] = k
    with suppress(OverBudget):
        atoms = arrange(positions, c6, detunings, budget)
        layers = list(sweep(atoms, CAUTION, budget))
        floors = _floors(layers)
        width, horizon = FIRST_BEAM, -np.inf
        while horizon < np.inf:
            budget.spend(WORK_PER_LISTED * width)
            yield (found := _beam(atoms, group_of[atoms.order], layers, floors, width, budget))
            width, horizon = width * BEAM_GROWTH, found.horizon


def _floors(layers: list[Layer]) -> list[Floats]:
    """For each kept state, an energy that none of its completions goes below."""
    floors = [layers[-1].energies]
    for layer in layers[:0:-1]:
        floors.append((layer.slacks + floors[-1][layer.successors]).min(axis=0))
    return floors[::-1]


def _beam(
    atoms: Atoms,
    group_of: Indices,
    layers: list[Layer],
    floors: list[Floats],
    width: int,
    budget: Budget,
) -> LowStates:
    """Follow the ``width`` partial states of lowest bound."""
    size, horizon = len(layers), np.inf
    energies, gains = np.zeros(1), atoms.detunings[None, :]
    bits, stand_in = np.zeros((1, size), bool), np.zeros(1, np.intp)
    intact = np.ones((1, group_of.max() + 2), bool)
    for k, (layer, floor) in enumerate(zip(layers, floors, strict=True)):
        count = len(energies)
        pay_for_states(4 * count, size - k, budget)
        energies = np.concatenate([energies, energies - gains[:, 0]])
        gains = np.concatenate([gains[:, 1:], gains[:, 1:] - atoms.couplings[k, k + 1 :]])
        stand_in = layer.successors[:, stand_in].ravel()
        intact = np.concatenate([intact, intact])
        intact[:count, group_of[k]] = False

        catch_up = most_catch_up(gains, _kept_gains(atoms, layer, k, stand_in))
        bounds = floor[stand_in] + energies - layer.energies[stand_in] - catch_up
        ranked = np.argsort(bounds, kind="stable")
        ranked = ranked[bounds[ranked] < horizon]

        # The gains here may be negative, so a state is beaten under each and every completion.
        kinds = _kinds(intact[ranked, :-1], stand_in[ranked])
        rounding = ROUNDING * atoms.scale
        winners, _ = stand_ins(kinds, energies[ranked], gains[ranked], 1.0, rounding, budget)
        ranked = ranked[winners == np.arange(len(ranked))]
        if len(ranked) > width:
            horizon = float(bounds[ranked[width]])
        kept = ranked[:width]
        energies, gains, stand_in = energies[kept], gains[kept], stand_in[kept]
        bits, intact = bits[kept % count], intact[kept]
        bits[:, k] = kept >= count
    rising = np.argsort(energies, kind="stable")
    return LowStates(atoms.spell(bits[rising]), energies[rising].tolist(), horizon)


def _kept_gains(atoms: Atoms, layer: Layer, k: int, states: Indices) -> Floats:
    """The gains of a layer's states, which would take too much memory to keep."""
    distinct, which = np.unique(states, return_inverse=True)
    passed = np.unpackbits(layer.packed_bits[distinct], axis=1, count=k + 1, bitorder="little")
    repulsion = passed @ atoms.couplings[: k + 1, k + 1 :]
    return np.asarray(np.maximum(atoms.detunings[k + 1 :] - repulsion, 0)[which])


def _kinds(intact: NDArray[np.bool_], stand_in: Indices) -> NDArray[np.int64]:
    """Equal numbers for the states with the same stand-in and the same readout so far."""
    keys = np.hstack([np.packbits(intact, axis=1), stand_in[:, None].view(np.uint8)])
    return np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
