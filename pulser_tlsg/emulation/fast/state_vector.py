"""The evolution of a full state vector, by a split-operator method.

The Hamiltonian is a diagonal plus a rotation of each atom, and either part alone is solved exactly.
The state is a matrix between two halves of the atoms, stored in tiles of 16 by 16 amplitudes.

The kernels are compiled without reference counts (``_nrt=False``), which would cost more than the
arithmetic on a small state. So none of them may allocate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.drives import MICROSECONDS, DriveIntegrals, Floats
from pulser_tlsg.emulation.fast.lanes import LANES, load, rounded, store, transpose_tile
from pulser_tlsg.emulation.fast.state import Atoms, FastState, VectorState, bits_of
from pulser_tlsg.emulation.noise import Events
from pulser_tlsg.jit import kernel, thread_count, threaded_map

# Real numbers in the precision of the state, which is single or double.
StateFloats: TypeAlias = NDArray[np.floating[Any]]

TURN = 2 * np.pi
# A row of a tile is 16 real parts and then 16 imaginary parts, and a tile is 16 rows.
ROW = 2 * LANES
TILE = ROW * LANES

# Taylor series of cos(πx) and sin(πx)/x in x², highest term first, for |x| ≤ 1/2.
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(9, -1, -1))
_SINE = tuple(term * math.pi / (19 - 2 * k) for k, term in enumerate(_COSINE))

# So many amplitudes are updated between two checks for Ctrl-C: some tens of milliseconds.
WORK_PER_CALL = 1 << 25
# With fewer amplitudes than this for each, waking the threads costs more than they save.
SIZE_PER_THREAD = 1 << 17
# Empty amplitudes start at this, because numbers near underflow are slow on some processors.
EMPTY_AMPLITUDE = 1e-18
# The stages of this many steps are prepared at a time, to bound their memory.
STEPS_AT_ONCE = 20_000


class Stages(NamedTuple):
    """The stages of a split-operator method, in which rotations and diagonal phases alternate.

    Stage p applies the phases of row p, between rotations[p] and rotations[p + 1]. The first and
    the last rotation are the identity. Phases are in turns, of 2π each.
    """

    rotations: StateFloats  # (stage, atom, 4): a real 2×2 matrix on (g, r)
    turns: Floats  # (stage, atom): the phase that an excited atom gains
    energy_turns: Floats  # the phase for each rad/µs of interaction energy


class BlockadeCorrection(NamedTuple):
    """Which pairs of atoms interact too strongly for the time step to resolve, and that step."""

    min_coupling: float  # rad/µs
    step: float  # µs


def split_drive(
    drive: DriveIntegrals,
    edges: Floats,
    relaxation_rate: float,
    dtype: type,
) -> Stages:
    """Return the stages of the split-operator method that evolve a state under a drive.

    Each atom's Rabi rotation runs from each edge of a step to the next, and the diagonal part from
    each midpoint to the next, which makes the method second-order. Both take the exact integral of
    the drive. An identity is put before the first rotation and after the last. Phases are in turns
    of 2π.

    Args:
        drive: The drive of each atom.
        edges: The times in ns at which the steps begin and end.
        relaxation_rate: In 1/µs. Between quantum jumps, it damps each excited amplitude.
        dtype: The real type of the state.
    """
    midpoints = np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    areas = np.pad(drive.areas(edges), ((1, 1), (0, 0)))
    durations = np.pad(np.diff(edges) * MICROSECONDS, 1)

    angles = np.abs(areas) / 2
    cosine, sine = np.cos(angles), np.sin(angles)
    damping = np.exp(-relaxation_rate * durations / 4)[:, None]
    rotations: StateFloats = np.empty((len(areas), drive.atoms, 4), dtype)
    rotations[:] = np.stack([cosine, -sine * damping, sine * damping, cosine * damping**2], axis=-1)
    # A rotation is real in a frame that turns with its laser's phase.
    frames = np.where(angles > 0, np.angle(-1j * areas), 0)
    return Stages(
        rotations=rotations,
        turns=np.ascontiguousarray(drive.phases(midpoints) - np.diff(frames, axis=0)) / TURN,
        energy_turns=-np.diff(midpoints) * MICROSECONDS / TURN,
    )


def _lowering_stages(atom: int, atoms: int, dtype: type) -> Stages:
    """Return split-operator stages that only apply the jump operator |g⟩⟨r| to one atom.

    They are three rounds of a flattened 2×2 matrix for each atom, all but that one the identity,
    with no phases between the rounds.
    """
    rotations: StateFloats = np.tile(np.eye(2, dtype=dtype).ravel(), (3, atoms, 1))
    rotations[1, atom] = 0, 1, 0, 0
    return Stages(rotations, np.zeros((2, atoms)), np.zeros(2))


class _Side(NamedTuple):
    """The state's matrix as one half of the atoms sees it.

    This half's configurations are the rows, and the other half's are the lanes. A panel is all the
    rows of 16 lanes, so flipping one of this half's atoms stays within a panel.
    """

    atoms: NDArray[np.int64]  # bit k of a row's number stands for atoms[k]
    energies: StateFloats  # the interaction energy of each state, by panel, row and lane
    panel_stride: int  # in tiles, from one panel to the next
    block_stride: int  # in tiles, from one block of 16 rows to the next


class _Workspace(NamedTuple):
    """The scratch arrays of one thread: a copy of a panel, and the detunings' phases."""

    panel: StateFloats
    row_turns: StateFloats
    lane_turns: StateFloats


class FullEvolution:
    """A state vector, with the tables that evolve it.

    Args:
        couplings: The interaction of each pair in rad/µs.
        dtype: The real type of the amplitudes.
        initial: The initial state, or None for all atoms in the ground state.
        blockade: The coupling above which the time step does not resolve a pair, and that step in
            µs. With None, no energy is corrected for the step.
        threaded: Whether a large state may use several threads.
    """

    def __init__(
        self,
        couplings: Floats,
        dtype: type,
        initial: VectorState | None,
        blockade: BlockadeCorrection | None = None,
        threaded: bool = True,
    ) -> None:
        """Allocate the state, the tables of interaction energies, and each thread's scratch space.

        The state is a matrix whose rows are the configurations of the first half of the atoms, and
        whose columns, or lanes, are those of the second. It is padded to whole tiles of 16 by 16
        amplitudes, and 16 columns make a panel. Each half gets its own view of it, as a `_Side`.
        """
        self.couplings, self.dtype, self._initial = couplings, dtype, initial
        # In this order, a row's mask and a lane's are the high and the low bits of a bitstring.
        first, second = (half[::-1].copy() for half in np.array_split(np.arange(len(couplings)), 2))
        self._shape = 1 << len(first), 1 << len(second)
        rows, lanes = (max(LANES, size) for size in self._shape)
        first_energies = _energy_table(first, second, couplings, dtype, blockade)
        second_energies = _energy_table(second, first, couplings, dtype, blockade)
        self._sides = (
            _Side(first, first_energies, panel_stride=rows // LANES, block_stride=1),
            _Side(second, second_energies, panel_stride=1, block_stride=rows // LANES),
        )
        self._state = _aligned_zeros(2 * rows * lanes, dtype)
        # The same memory as the state, indexed by panel, row, real or imaginary part, and lane.
        self._grid = self._state.reshape(lanes // LANES, rows, 2, LANES)
        threads = min(thread_count(), rows * lanes // SIZE_PER_THREAD) if threaded else 1
        self._workspaces = [
            _Workspace(*(_aligned_zeros(size, dtype) for size in (rows * ROW, rows, rows)))
            for _ in range(max(1, threads))
        ]

    def reset(self) -> None:
        """Set the state vector to the initial state, or else to all atoms in the ground state."""
        self._state.fill(EMPTY_AMPLITUDE)  # as good as 0, but clear of slow subnormal numbers
        if self._initial is None:
            # This is the real part of the amplitude with all atoms in the ground state.
            self._state[0] = 1
            return
        # A basis state's high bits are its row, and its low bits its column. The columns are stored
        # in panels of 16 lanes, with the real parts before the imaginary ones.
        rows, columns = np.divmod(self._initial.masks, self._shape[1])
        panels, lanes = np.divmod(columns, LANES)
        self._grid[panels, rows, 0, lanes] = self._initial.amplitudes.real
        self._grid[panels, rows, 1, lanes] = self._initial.amplitudes.imag

    def run(self, stages: Stages, advance: Callable[[float], None]) -> None:
        """Apply the stages of the split-operator method to the state vector, in place.

        They run in batches, after each of which `advance` gets their number and Ctrl-C can act.
        Threads share the work of one stage, so with several a batch is a single stage.
        ``stages.turns`` has a row of phases for each stage.
        """
        if len(stages.turns) % 2:
            # Each stage transposes the stored state, so one that does nothing makes them even.
            stages = Stages(
                np.concatenate([stages.rotations, stages.rotations[-1:]]),
                np.pad(stages.turns, ((0, 1), (0, 0))),
                np.pad(stages.energy_turns, (0, 1)),
            )
        count, threads = len(stages.turns), len(self._workspaces)
        thread_numbers = [(thread, threads) for thread in range(threads)]
        # The state holds two real numbers for each amplitude, and the work counts amplitudes.
        batch = 1 if threads > 1 else max(1, 2 * WORK_PER_CALL // len(self._state))
        with threaded_map(threads) as map_threads:
            for start in range(0, count, batch):
                span = start, min(start + batch, count)
                passes = partial(_run_stages, self._state, self._sides, stages, span)
                map_threads(passes, thread_numbers, self._workspaces)
                advance(span[1] - start)

    def normalise(self) -> None:
        """Scale the state to a norm of 1."""
        self._state /= float(np.square(self._state).sum(dtype=float)) ** 0.5

    def snapshot(self) -> FastState:
        """Return a normalised copy of the state, as a plain complex vector.

        The stored state is a padded matrix, with the axes (panel of 16 columns, row, real or
        imaginary part, column within the panel).
        """
        rows, lanes = self._shape
        matrix = np.empty(self._shape, np.result_type(self.dtype, np.complex64))
        for part, target in enumerate((matrix.real, matrix.imag)):
            by_row = self._grid[:, :rows, part].transpose(1, 0, 2).reshape(rows, -1)
            target[:] = by_row[:, :lanes]
        matrix /= float(np.square(matrix.view(self.dtype)).sum(dtype=float)) ** 0.5
        return VectorState(len(self.couplings), np.arange(matrix.size), matrix.ravel())


def evolve(
    evolution: FullEvolution,
    drive: DriveIntegrals,
    edges: Floats,
    times: Floats,
    events: Events,
    advance: Callable[[float], None],
) -> Iterator[FastState]:
    """Yield the state of one quantum trajectory at each of the sorted times.

    The steps run between the `edges`, in ns. Each time and each event is moved to the nearest edge.
    The events are sign flips, for dephasing, and attempts at a decay, which happens if its random
    draw is below the atom's occupation. `advance` reports the progress in steps.
    """
    midpoints = (edges[:-1] + edges[1:]) / 2
    sign_flips = [(int(midpoints.searchsorted(time)), atom) for time, atom in events.sign_flips]
    # A stop is (edge, atom, draw) for a decay attempt, and has no atom for a state to yield.
    stops: list[tuple[int, int | None, float]]
    stops = [
        (int(midpoints.searchsorted(time)), atom, draw)
        for time, atom, draw in events.decay_attempts
    ]
    stops += [(int(edge), None, 0.0) for edge in midpoints.searchsorted(times)]
    evolution.reset()
    reached = 0
    for stop, atom, draw in sorted(stops, key=lambda stop: stop[0]):
        while reached < stop:
            end = min(stop, reached + STEPS_AT_ONCE)
            span = edges[reached : end + 1]
            stages = split_drive(drive, span, events.relaxation_rate, evolution.dtype)
            for edge, flipped in sign_flips:
                if reached < edge <= end:
                    # Half a turn on the excited state flips its sign.
                    stages.turns[edge - reached, flipped] += 0.5
            evolution.run(stages, advance)
            reached = end
        state = evolution.snapshot()
        if atom is None:
            yield state
            continue
        # Each stretch without a jump shrinks the state, and many would take it to underflow.
        evolution.normalise()
        if draw < state.correlations[atom, atom]:
            evolution.run(_lowering_stages(atom, drive.atoms, evolution.dtype), lambda stages: None)


def _aligned_zeros(size: int, dtype: type) -> StateFloats:
    """Return zeros that start on a 64-byte cache line, so that no SIMD vector straddles two."""
    padded: StateFloats = np.zeros(size + LANES, dtype)
    skip = -padded.ctypes.data % 64 // padded.itemsize
    return padded[skip : skip + size]


def _energy_table(
    atoms: Atoms,
    others: Atoms,
    couplings: Floats,
    dtype: type,
    blockade: BlockadeCorrection | None,
) -> StateFloats:
    """Return each basis state's interaction energy, corrected for the step in blockaded pairs.

    A split step of length h makes a far level at E act like one at (2/h)·tan(E·h/2). Inverting that
    for the strongest pairs gives their light shifts at any step, and no false resonance. The table
    is a matrix between the configurations of `atoms` and of `others`, stored 16 columns at a time.
    """
    if blockade is None or couplings.max() <= blockade.min_coupling:
        return _interaction_energies(atoms, others, couplings, dtype)
    strong, half_step = np.where(couplings > blockade.min_coupling, couplings, 0), blockade.step / 2
    table = _interaction_energies(atoms, others, couplings - strong, dtype)
    table += np.arctan(_interaction_energies(atoms, others, strong, dtype) * half_step) / half_step
    return table


def _interaction_energies(
    atoms: Atoms, others: Atoms, couplings: Floats, dtype: type
) -> StateFloats:
    """Return the interaction energy of each basis state, as a flat table.

    It is a matrix whose rows are the configurations of `atoms`, and whose columns, or lanes, are
    those of `others`. It is stored in panels of 16 lanes, each of them row by row.
    """
    rows, lanes = (
        bits_of(np.arange(max(LANES, 1 << len(half))), len(half)) for half in (atoms, others)
    )
    row_energies = (rows @ couplings[np.ix_(atoms, atoms)] * rows).sum(axis=1, keepdims=True) / 2
    lane_energies = (lanes @ couplings[np.ix_(others, others)] * lanes).sum(axis=1) / 2
    fields = rows @ couplings[np.ix_(atoms, others)]
    table = _aligned_zeros(len(rows) * len(lanes), dtype)
    for panel, energies in enumerate(table.reshape(-1, len(rows), LANES)):
        span = slice(panel * LANES, (panel + 1) * LANES)
        energies[:] = fields @ lanes[span].T + row_energies + lane_energies[span]
    return table


@kernel(_nrt=False)
def _run_stages(
    state: StateFloats,
    sides: tuple[_Side, _Side],
    stages: Stages,
    span: tuple[int, int],
    thread: tuple[int, int],
    work: _Workspace,
) -> None:
    """Apply some stages of the split-operator method to the state vector, in place.

    The state is a matrix between the configurations of two halves of the atoms, stored in tiles of
    16 by 16 amplitudes. A panel is all the rows of 16 columns, and a block is 16 of its rows.

    Each stage is one pass over the memory, panel by panel. It finishes the previous rotation for
    the half of the atoms that the rows belong to, applies the diagonal's phases (in turns of 2π),
    and starts the next rotation for that half. It then puts the tiles back transposed, so before
    stage p the rows always belong to ``sides[p % 2]``.

    Args:
        state: The tiles of the state.
        sides: The two halves of the atoms.
        stages: All stages.
        span: The first stage to apply, and the one after the last.
        thread: This thread's number and the number of threads, which take the panels in turn.
        work: This thread's scratch arrays.
    """
    for stage in range(span[0], span[1]):
        side, other = sides[stage % 2], sides[1 - stage % 2]
        _sum_phases(side.atoms, stages.turns[stage], work.row_turns)
        _sum_phases(other.atoms, stages.turns[stage], work.lane_turns)
        blocks = max(1, (1 << len(side.atoms)) // LANES)
        for panel in range(thread[0], max(1, (1 << len(other.atoms)) // LANES), thread[1]):
            for block in range(blocks):
                offset = (panel * side.panel_stride + block * side.block_stride) * TILE
                _copy(state, offset, work.panel, block * TILE, TILE)
            _rotate_panel(work.panel, side.atoms, stages.rotations, stage)
            _apply_phases(work, side.energies, panel, blocks * LANES, stages.energy_turns[stage])
            _rotate_panel(work.panel, side.atoms, stages.rotations, stage + 1)
            for block in range(blocks):
                offset = (panel * side.panel_stride + block * side.block_stride) * TILE
                for part in range(0, ROW, LANES):  # the real parts, and then the imaginary ones
                    transpose_tile(work.panel, block * TILE + part, state, offset + part, ROW)


@kernel(_nrt=False, forceinline=True)
def _load_four(array: StateFloats, offset: int, stride: int) -> tuple[Any, ...]:
    """Return the four vectors of 16 numbers that start at `offset` and lie `stride` apart."""
    return (
        load(array, offset),
        load(array, offset + stride),
        load(array, offset + 2 * stride),
        load(array, offset + 3 * stride),
    )


@kernel(_nrt=False, inline="always")
def _copy(
    source: StateFloats, source_start: int, target: StateFloats, target_start: int, count: int
) -> None:
    """Copy a multiple of 16 numbers from one array to another."""
    for offset in range(0, count, LANES):
        store(target, target_start + offset, load(source, source_start + offset))


@kernel(_nrt=False, inline="always")
def _sum_phases(atoms: NDArray[np.int64], turns: Floats, sums: StateFloats) -> None:
    """Set sums[c] to the total phase of the atoms that are excited in configuration c.

    Bit k of c stands for ``atoms[k]``, so each atom doubles the filled part of the table. Phases
    are in turns of 2π, and whole turns are dropped to save precision.
    """
    sums[0] = 0
    for bit in range(len(atoms)):
        turn, size = turns[atoms[bit]], np.uint64(1 << bit)
        for row in range(size):
            sums[size + row] = sums[row] + (turn - np.rint(turn))


@kernel(_nrt=False)
def _rotate_panel(
    panel: StateFloats, atoms: NDArray[np.int64], rotations: StateFloats, stage: int
) -> None:
    """Apply one stage's real 2×2 rotation of each of these atoms to a panel, in place.

    A panel is a part of the state vector. It has a row of `ROW` numbers for each configuration of
    these atoms, and bit k of the row's number stands for ``atoms[k]``. Atoms are taken two at a
    time, to halve the loads and stores.
    """
    size = ROW << len(atoms)
    for bit in range(0, len(atoms) - 1, 2):
        low, high = _matrix(rotations, stage, atoms[bit]), _matrix(rotations, stage, atoms[bit + 1])
        stride = ROW << bit
        # The four rows differ only in these two atoms. The second letter is the low atom's.
        for start in range(0, size, 4 * stride):
            for offset in range(start, start + stride, LANES):
                gg, gr, rg, rr = _load_four(panel, offset, stride)
                (gg, gr), (rg, rr) = _rotated(low, gg, gr), _rotated(low, rg, rr)
                (gg, rg), (gr, rr) = _rotated(high, gg, rg), _rotated(high, gr, rr)
                store(panel, offset, gg)
                store(panel, offset + stride, gr)
                store(panel, offset + 2 * stride, rg)
                store(panel, offset + 3 * stride, rr)
    # An atom that is left over has the highest bit, so it pairs the two halves of the panel.
    if len(atoms) % 2:
        _rotate_rows(panel, 0, size // 2, size // 2, _matrix(rotations, stage, atoms[-1]))


@kernel(_nrt=False, forceinline=True)
def _rotate_rows(numbers: StateFloats, lower: int, upper: int, width: int, matrix: Any) -> None:
    """Apply a 2×2 matrix in place to `width` pairs of numbers in a flat array.

    The ground amplitudes start at the offset `lower`, and their excited partners at `upper`.
    """
    for offset in range(0, width, LANES):
        ground, excited = _rotated(
            matrix, load(numbers, lower + offset), load(numbers, upper + offset)
        )
        store(numbers, lower + offset, ground)
        store(numbers, upper + offset, excited)


@kernel(_nrt=False, forceinline=True)
def _matrix(rotations: StateFloats, stage: int, atom: int) -> tuple[Any, ...]:
    """Return one atom's 2×2 rotation in one stage, as four entries in row-major order."""
    # Unsigned indices spare Numba's check for negative ones.
    entries = rotations[np.uint64(stage), np.uint64(atom)]
    return entries[0], entries[1], entries[2], entries[3]


@kernel(_nrt=False, forceinline=True)
def _rotated(matrix: Any, ground: Any, excited: Any) -> tuple[Any, Any]:
    """Return a 2×2 matrix, flattened row by row, times the amplitudes (ground, excited)."""
    return ground * matrix[0] + excited * matrix[1], ground * matrix[2] + excited * matrix[3]


@kernel(_nrt=False)
def _apply_phases(
    work: _Workspace, energies: StateFloats, panel: int, rows: int, turns_per_energy: float
) -> None:
    """Multiply a part of the state vector by the phases of the Hamiltonian's diagonal.

    The part is ``work.panel``, and `panel` is its number. Each of its rows has the real parts of 16
    amplitudes, one for each lane, and then their imaginary parts. A row stands for a configuration
    of half of the atoms, and a lane for one of the others. An amplitude's phase, in turns of 2π, is
    the detunings' phase of its row and of its lane, plus its interaction energy times
    `turns_per_energy`.
    """
    lane_turns = load(work.lane_turns, panel * LANES)
    for row in range(rows):
        turns = load(energies, (panel * rows + row) * LANES) * turns_per_energy
        turns = turns + lane_turns + work.row_turns[row]
        cosine, sine = _cosine_and_sine(turns, energies.itemsize == 4)
        real, imaginary = load(work.panel, row * ROW), load(work.panel, row * ROW + LANES)
        store(work.panel, row * ROW, real * cosine - imaginary * sine)
        store(work.panel, row * ROW + LANES, real * sine + imaginary * cosine)


@kernel(_nrt=False, forceinline=True)
def _cosine_and_sine(turns: Any, is_single: bool) -> tuple[Any, Any]:
    """Return cos(2π·turns) and sin(2π·turns) for a vector of angles.

    With x the angle less its whole turns, Horner's rule gives cos(πx) and sin(πx)/x from their
    Taylor series, and the double-angle formulas give the result. Single precision (`is_single`)
    skips the three highest of the ten terms.
    """
    x = turns - rounded(turns)
    square = x * x
    if is_single:
        cosine, sine = square * _COSINE[3] + _COSINE[4], square * _SINE[3] + _SINE[4]
    else:
        cosine, sine = square * _COSINE[0] + _COSINE[1], square * _SINE[0] + _SINE[1]
        for k in range(2, 5):
            cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    for k in range(5, 10):
        cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    twice_sine = sine * x * 2
    return 1 - twice_sine * (sine * x), twice_sine * cosine
