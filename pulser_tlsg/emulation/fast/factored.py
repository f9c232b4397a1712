"""The evolution of a state that is too large to hold in full.

Each half keeps its configurations up to a cutoff on their interaction energy. The matrix between
the halves is held as ``first @ core @ second.T`` with a few columns, because an anneal entangles
them only weakly. What happens within a half is exact on its factor. The phase of the pairs across
the cut is applied and projected back to the same rank, as in the projector-splitting method of
Lubich and Oseledets, BIT 54, 171 (2014).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.fast import kernels
from pulser_tlsg.emulation.fast.factored_state import FactoredState
from pulser_tlsg.emulation.fast.halves import LANES, Half, bits_of
from pulser_tlsg.emulation.fast.stages import TURN, Stages
from pulser_tlsg.emulation.fast.state import FastState
from pulser_tlsg.emulation.fast.threads import thread_count, threaded_map

Matrices = NDArray[np.complex128]

ATOMS_PER_BAND = 7.5
LONGEST_PERIOD = 24
SIZE_PER_THREAD = 1 << 16


class Band(NamedTuple):
    """A few atoms of a half at a like distance from the cut, and the rows grouped by them."""

    atoms: NDArray[np.int64]
    groups: kernels.Grouping
    bits: NDArray[np.float64]  # each group's configuration


class Link(NamedTuple):
    """The pairs between a band of each half."""

    bands: tuple[Band, Band]
    energies: NDArray[np.float64]  # for each two groups
    period: int  # weak pairs need their phase only once in this many stages


class Factor:
    """One half's columns, and the kernels' room to work on them."""

    def __init__(self, half: Half, rank: int, dtype: type) -> None:
        self.half, self._dtype, self._width = half, dtype, 2 * rank
        rows = len(half.masks)
        self._numbers = kernels.aligned(rows * self._width, dtype)
        self._phases = [kernels.aligned(rows + LANES, dtype) for _ in range(2)]
        self._batches = [kernels.aligned(kernels.BATCH * self._width, dtype) for _ in range(2)]
        self.columns = self._numbers.view(np.result_type(dtype, np.complex64)).reshape(rows, rank)

    def reset(self) -> None:
        """The ground state, and spare columns that lean to the states which fill up first."""
        excited = sum(self.half.masks >> bit & 1 for bit in range(len(self.half.atoms)))
        generator = np.random.default_rng(0)
        for column in self.columns.T:
            column[:] = generator.standard_normal(len(column)) * 0.3**excited
        self.columns[:, 0] = self.columns[0] = 0
        self.columns[0, 0] = 1

    def run_stage(self, stages: Stages, stage: int) -> None:
        """Apply the part of a stage that lies within this half."""
        kernels.run_stage(self._numbers, self.half, stages, stage, *self._phases)

    def grams(self, band: Band) -> Matrices:
        """X†X for the rows X of each group."""
        real = np.zeros((len(band.bits), self._width, self._width), self._dtype)
        kernels.add_grams(self._numbers, band.groups, self._batches[0], real)
        grams = np.empty((len(real), self._width // 2, self._width // 2), complex)
        np.add(real[:, ::2, ::2], real[:, 1::2, 1::2], out=grams.real)
        np.subtract(real[:, ::2, 1::2], real[:, 1::2, ::2], out=grams.imag)
        return grams

    def transform(self, band: Band, matrices: Matrices) -> None:
        """Multiply the rows of each group by its matrix."""
        real = np.stack([matrices, 1j * matrices], axis=2, dtype=self.columns.dtype)
        real = real.view(self._dtype).reshape(len(matrices), self._width, self._width)
        kernels.transform_groups(self._numbers, band.groups, *self._batches, real)


class FactoredEvolution:
    """A state of a fixed rank between two halves."""

    def __init__(
        self,
        couplings: NDArray[np.float64],
        dtype: type,
        halves: tuple[Half, Half],
        rank: int,
        fastest: float,
    ) -> None:
        self.couplings, self.dtype = couplings, dtype
        self._factors = [Factor(half, rank, dtype) for half in halves]
        self._links = [
            _link(bands, couplings, fastest) for bands in itertools.product(*map(_bands, halves))
        ]
        self._core: Matrices = np.eye(rank, dtype=complex)
        # Spare columns keep this weight, so that their directions stay defined.
        self._floor = 1e-5 if dtype is np.float32 else 3e-7
        self._threads = min(2, thread_count(), 1 + len(halves[0].masks) * rank // SIZE_PER_THREAD)

    def reset(self) -> None:
        """Go back to the ground state."""
        for factor in self._factors:
            factor.reset()
        self._core = np.zeros_like(self._core)
        self._core[0, 0] = 1

    def run(self, stages: Stages, advance: Callable[[float], None]) -> None:
        """Apply the stages, and report how many as it goes."""
        count = len(stages.turns)
        with threaded_map(self._threads) as each:
            for stage in range(count):
                for link in self._links:
                    start = stage - stage % link.period
                    stop = min(start + link.period, count)
                    if stage == (start + stop - 1) // 2:
                        self._couple(link, stages.energy_turns[start:stop].sum(), each)
                each(partial(Factor.run_stage, stages=stages, stage=stage), self._factors)
                advance(1)

    def normalise(self) -> None:
        """Nothing is left to do, since each projection scales the core."""

    def snapshot(self) -> FastState:
        """The normalised state."""
        atoms, (first, second) = len(self.couplings), self._factors
        masks = first.half.register_masks(atoms), second.half.register_masks(atoms)
        return FactoredState(atoms, masks, (first.columns @ self._core, second.columns))

    def _couple(self, link: Link, turns: float, each: Callable[..., list[Any]]) -> None:
        """Apply a link's phases, which depend on the groups alone, as does all the algebra."""
        first, second = each(Factor.grams, self._factors, link.bands)
        phases = np.exp(1j * TURN * turns * link.energies)
        left, values, right = np.linalg.svd(self._core)
        core = left * np.maximum(values / values[0], self._floor) @ right
        # The first factor's new columns span the new state times the old second factor.
        ahead = core @ _mix(phases, second.conj())
        seen = first @ ahead
        whiten = np.linalg.inv(_root(ahead, seen))
        # The second factor's then follow from projecting the new state on them.
        behind = _times(core.T @ _mix(phases.T, seen.conj()), whiten.conj())
        root = _root(behind, second @ behind)
        matrices = _times(ahead, whiten), _times(behind, np.linalg.inv(root))
        each(Factor.transform, self._factors, link.bands, matrices)
        self._core = root.T


def _mix(weights: Matrices, matrices: Matrices) -> Matrices:
    """For each row of weights, that sum of the matrices."""
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])


def _times(matrices: Matrices, right: Matrices) -> Matrices:
    return (matrices.reshape(-1, len(right)) @ right).reshape(matrices.shape)


def _root(matrices: Matrices, weighted: Matrices) -> Matrices:
    """R with R†R = Σ matrices†·weighted, the Gram matrix of the transformed columns."""
    rank = matrices.shape[1]
    gram = matrices.reshape(-1, rank).conj().T @ weighted.reshape(-1, rank)
    values, vectors = np.linalg.eigh(gram)
    return np.asarray(np.sqrt(np.maximum(values, 1e-15 * values[-1]))[:, None] * vectors.conj().T)


def _bands(half: Half) -> list[Band]:
    count = max(2, math.ceil(len(half.atoms) / ATOMS_PER_BAND))
    edges = np.arange(count + 1) * len(half.atoms) // count
    bands = []
    for start, stop in itertools.pairwise(edges):
        keys = half.masks >> start & (1 << stop - start) - 1
        rows = np.argsort(keys, kind="stable")
        present, starts = np.unique(keys[rows], return_index=True)
        groups = kernels.Grouping(rows, np.append(starts, len(rows)))
        bands.append(Band(half.atoms[start:stop], groups, bits_of(present, stop - start)))
    return bands


def _link(bands: tuple[Band, ...], couplings: NDArray[np.float64], fastest: float) -> Link:
    """A link whose splitting error, which grows as coupling·period², is a small part of all."""
    first, second = bands
    pairs = couplings[np.ix_(first.atoms, second.atoms)]
    period = math.sqrt(fastest / (4 * np.abs(pairs).sum() + 1e-12))
    energies = first.bits @ pairs @ second.bits.T
    return Link((first, second), energies, int(np.clip(period, 1, LONGEST_PERIOD)))
