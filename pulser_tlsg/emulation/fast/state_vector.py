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
from pulser_tlsg.emulation.fast.lanes import (
    SIMD_LANES,
    simd_load,
    simd_round,
    simd_store,
    transpose_tile,
)
from pulser_tlsg.emulation.fast.state import Atoms, FastState, VectorState, bits_lowest_first
from pulser_tlsg.emulation.noise import DecayAttempt, QuantumJumps
from pulser_tlsg.jit import kernel, thread_count, threaded_map

# Real numbers in the precision of the state, which is single or double.
StateFloats: TypeAlias = NDArray[np.floating[Any]]

RADIANS_PER_TURN = 2 * np.pi
# A row of a tile is 16 real parts and then 16 imaginary parts, and a tile is 16 rows.
FLOATS_PER_ROW = 2 * SIMD_LANES
FLOATS_PER_TILE = FLOATS_PER_ROW * SIMD_LANES

# Taylor series of cos(πx) and sin(πx)/x in x², highest term first, for |x| ≤ 1/2.
_COSINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(9, -1, -1)
)
_SINE_SERIES = tuple(term * math.pi / (19 - 2 * k) for k, term in enumerate(_COSINE_SERIES))

# So many amplitudes are updated between two checks for Ctrl-C: some tens of milliseconds.
AMPLITUDES_PER_CALL = 1 << 25
# With fewer amplitudes than this for each, waking the threads costs more than they save.
MIN_AMPLITUDES_PER_THREAD = 1 << 17
# Empty amplitudes start at this, because numbers near underflow are slow on some processors.
NEGLIGIBLE_AMPLITUDE = 1e-18
# The stages of this many steps are prepared at a time, to bound their memory.
STEPS_PER_BATCH = 20_000


class Stages(NamedTuple):
    """The stages of a split-operator method, in which rotations and diagonal phases alternate.

    Stage p applies the phases of row p, between rotations[p] and rotations[p + 1]. The first and
    the last rotation are the identity. Phases are in turns, of 2π each.
    """

    rotations: StateFloats  # (stage, atom, 4): a real 2×2 matrix on (g, r)
    turns: Floats  # (stage, atom): the phase that an excited atom gains
    turns_per_energy: Floats  # the phase for each rad/µs of interaction energy

    @property
    def stage_count(self) -> int:
        """The number of split-operator stages, each a diagonal step between two Rabi rotations."""
        return len(self.rotations) - 1

    def with_idle_stage(self) -> Stages:
        """Return these split-operator stages and one more, which leaves the state alone.

        A stage applies diagonal phases, in turns of 2π, between two Rabi rotations. The new one
        has phases of zero, and repeats the last rotation, which is always the identity.
        """
        return Stages(
            np.concatenate([self.rotations, self.rotations[-1:]]),
            np.pad(self.turns, ((0, 1), (0, 0))),
            np.pad(self.turns_per_energy, (0, 1)),
        )


class BlockadeCorrection(NamedTuple):
    """Which pairs of atoms interact too strongly for the time step to resolve, and that step."""

    min_coupling: float  # rad/µs
    step: float  # µs


def split_drive(
    drive: DriveIntegrals, edges: Floats, relaxation_rate: float, dtype: type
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
    # An amplitude decays at half the rate, for half a step before the rotation and half after.
    damping = np.exp(-relaxation_rate * durations / 4)[:, None]
    rotations: StateFloats = np.empty((len(areas), drive.atom_count, 4), dtype)
    rotations[:] = np.stack([cosine, -sine * damping, sine * damping, cosine * damping**2], axis=-1)
    # A rotation is real in a frame that turns with its laser's phase. Changing frames between two
    # rotations is a phase on the excited state, so it joins that of the detuning.
    frames = np.where(angles > 0, np.angle(-1j * areas), 0)
    phases = np.ascontiguousarray(drive.detuning_phases(midpoints) - np.diff(frames, axis=0))
    return Stages(
        rotations=rotations,
        turns=phases / RADIANS_PER_TURN,
        turns_per_energy=-np.diff(midpoints) * MICROSECONDS / RADIANS_PER_TURN,
    )


def _lowering_stages(atom: int, atoms: int, dtype: type) -> Stages:
    """Return split-operator stages that only apply the jump operator |g⟩⟨r| to one atom.

    Stages alternate a 2×2 matrix on each atom with diagonal phases, which are zero here. The first
    and the last matrices reach only half of the atoms, so the jump stands between two identities.
    """
    rotations: StateFloats = np.tile(np.eye(2, dtype=dtype).ravel(), (3, atoms, 1))
    rotations[1, atom] = 0, 1, 0, 0  # |g⟩⟨r|, row by row
    return Stages(rotations, turns=np.zeros((2, atoms)), turns_per_energy=np.zeros(2))


class _HalfRegister(NamedTuple):
    """The state's matrix as one half of the atoms sees it.

    This half's configurations are the rows, and the other half's are the lanes. A panel is all the
    rows of 16 lanes, so flipping one of this half's atoms stays within a panel.
    """

    atoms: NDArray[np.int64]  # bit k of a row's number stands for atoms[k]
    interaction_energies: StateFloats  # of each basis state, by panel, row and lane
    panel_stride: int  # in tiles, from one panel to the next
    tile_stride: int  # in tiles, from one tile of a panel to the next


class _Workspace(NamedTuple):
    """The scratch arrays of one thread: a copy of a panel, and the detunings' phases."""

    panel_copy: StateFloats
    row_detuning_phases: StateFloats  # in turns of 2π, by configuration of the rows' atoms
    lane_detuning_phases: StateFloats  # the same for the other atoms


class FullEvolution:
    """A state vector, with the tables that evolve it."""

    def __init__(
        self,
        couplings: Floats,
        dtype: type,
        initial: VectorState | None,
        blockade: BlockadeCorrection | None = None,
        *,
        threaded: bool = True,
    ) -> None:
        """Allocate the state, the tables of interaction energies, and each thread's scratch space.

        The state is a matrix whose rows are the configurations of the first half of the atoms, and
        whose columns, or lanes, are those of the second. It is padded to whole tiles of 16 by 16
        amplitudes. A panel is the tiles of 16 columns, and panels are stored one after another.

        Args:
            couplings: The interaction of each pair in rad/µs.
            dtype: The real type of the amplitudes.
            initial: The initial state, or None for all atoms in the ground state.
            blockade: Which couplings are too strong for the time step. Their energies are adjusted
                to cancel the error of splitting the step. With None, no energy is adjusted.
            threaded: Whether a large state may use several threads.
        """
        self.couplings, self.dtype, self._initial_state = couplings, dtype, initial
        # Each half is reversed, so that the first atom is the highest bit of a basis state's index.
        first, second = (half[::-1].copy() for half in np.array_split(np.arange(len(couplings)), 2))
        self._unpadded_shape = 1 << len(first), 1 << len(second)
        rows, lanes = (max(SIMD_LANES, size) for size in self._unpadded_shape)
        first_energies = _step_corrected_energies(first, second, couplings, dtype, blockade)
        second_energies = _step_corrected_energies(second, first, couplings, dtype, blockade)
        # The strides count tiles in memory: to the next panel, and to a panel's next tile. The
        # second half has the rows of the transposed matrix, so its strides are exchanged.
        self._register_halves = (
            _HalfRegister(first, first_energies, panel_stride=rows // SIMD_LANES, tile_stride=1),
            _HalfRegister(second, second_energies, panel_stride=1, tile_stride=rows // SIMD_LANES),
        )
        self._state = _aligned_zeros(2 * rows * lanes, dtype)
        # The same memory as the state, indexed by panel, row, real or imaginary part, and lane.
        self._state_by_panel = self._state.reshape(lanes // SIMD_LANES, rows, 2, SIMD_LANES)
        threads = min(thread_count(), rows * lanes // MIN_AMPLITUDES_PER_THREAD) if threaded else 1
        # The halves take turns at being the rows, so all scratch is sized for the first and larger.
        self._workspaces = [
            _Workspace(
                panel_copy=_aligned_zeros(rows * FLOATS_PER_ROW, dtype),
                row_detuning_phases=_aligned_zeros(rows, dtype),
                lane_detuning_phases=_aligned_zeros(rows, dtype),
            )
            for _ in range(max(1, threads))
        ]

    def reset(self) -> None:
        """Set the state vector to the initial state, or else to all atoms in the ground state."""
        self._state.fill(NEGLIGIBLE_AMPLITUDE)  # Unlike 0, it leads to no slow subnormal numbers.
        if self._initial_state is None:
            # This is the real part of the amplitude with all atoms in the ground state.
            self._state[0] = 1
            return
        # A basis state's high bits are its row, and its low bits its column. The columns are stored
        # in panels of 16 lanes, with the real parts before the imaginary ones.
        _, column_count = self._unpadded_shape
        rows, columns = np.divmod(self._initial_state.masks, column_count)
        panels, lanes = np.divmod(columns, SIMD_LANES)
        self._state_by_panel[panels, rows, 0, lanes] = self._initial_state.amplitudes.real
        self._state_by_panel[panels, rows, 1, lanes] = self._initial_state.amplitudes.imag

    def run(self, stages: Stages, advance: Callable[[float], None]) -> None:
        """Apply the stages of the split-operator method to the state vector, in place.

        They run in batches, so that Ctrl-C can act and `advance` can report the stages done.
        Several threads must wait for each other after each stage, so their batch is one stage.
        """
        # Each stage transposes the matrix that stores the state, and an even number restores it.
        if stages.stage_count % 2:
            stages = stages.with_idle_stage()
        count, threads = stages.stage_count, len(self._workspaces)
        # The state holds two real numbers for each amplitude.
        batch = 1 if threads > 1 else max(1, 2 * AMPLITUDES_PER_CALL // len(self._state))
        with threaded_map(threads) as map_threads:
            for start in range(0, count, batch):
                stop = min(start + batch, count)
                run_share = partial(
                    _run_stages, self._state, self._register_halves, stages, start, stop, threads
                )
                map_threads(run_share, range(threads), self._workspaces)
                advance(stop - start)

    def _normalise(self) -> None:
        """Scale the state to a norm of 1."""
        self._state /= float(np.square(self._state).sum(dtype=float)) ** 0.5

    def snapshot(self) -> FastState:
        """Return a normalised copy of the state, as a plain complex vector.

        The stored state is a padded matrix, with the axes (panel of 16 columns, row, real or
        imaginary part, column within the panel).
        """
        rows, columns = self._unpadded_shape
        matrix = np.empty(self._unpadded_shape, np.result_type(self.dtype, np.complex64))
        for part, target in enumerate((matrix.real, matrix.imag)):
            by_row = self._state_by_panel[:, :rows, part].transpose(1, 0, 2).reshape(rows, -1)
            target[:] = by_row[:, :columns]
        matrix /= float(np.square(matrix.view(self.dtype)).sum(dtype=float)) ** 0.5
        return VectorState(len(self.couplings), np.arange(matrix.size), matrix.ravel())

    def states(
        self,
        drive: DriveIntegrals,
        edges: Floats,
        times: Floats,
        jumps: QuantumJumps,
        report_steps: Callable[[float], None],
    ) -> Iterator[FastState]:
        """Yield the state of one quantum trajectory at each of the sorted times.

        The time steps run between the `edges`, in ns. Each time and each jump is moved to the
        nearest edge, so the caller puts edges at the jumps, all of which come after the first edge.
        An attempt at a decay succeeds if its draw is below the atom's occupation.
        """
        midpoints = (edges[:-1] + edges[1:]) / 2
        flips = [(int(midpoints.searchsorted(flip.time)), flip.atom) for flip in jumps.sign_flips]
        # The evolution pauses at an edge to attempt a decay or, with None, to yield its state.
        pauses: list[tuple[int, DecayAttempt | None]]
        pauses = [
            (int(midpoints.searchsorted(decay.time)), decay) for decay in jumps.decay_attempts
        ]
        pauses += [(int(edge), None) for edge in midpoints.searchsorted(times)]
        self.reset()
        current_edge = 0
        for pause_edge, decay in sorted(pauses, key=lambda pause: pause[0]):
            while current_edge < pause_edge:
                end = min(pause_edge, current_edge + STEPS_PER_BATCH)
                span = edges[current_edge : end + 1]
                stages = split_drive(drive, span, jumps.relaxation_rate, self.dtype)
                for edge, atom in flips:
                    if current_edge < edge <= end:
                        # Phases count turns of 2π, and half a turn flips the excited state's sign.
                        stages.turns[edge - current_edge, atom] += 0.5
                self.run(stages, report_steps)
                current_edge = end
            state = self.snapshot()
            if decay is None:
                yield state
                continue
            # Each stretch without a jump shrinks the state, and many would take it to underflow.
            self._normalise()
            if decay.uniform_draw < state.correlations[decay.atom, decay.atom]:
                lowering = _lowering_stages(decay.atom, drive.atom_count, self.dtype)
                self.run(lowering, lambda stages: None)


def _aligned_zeros(size: int, dtype: type) -> StateFloats:
    """Return zeros that start on a 64-byte cache line, so that no SIMD vector straddles two."""
    padded: StateFloats = np.zeros(size + SIMD_LANES, dtype)
    skip = -padded.ctypes.data % 64 // padded.itemsize
    return padded[skip : skip + size]


def _step_corrected_energies(
    atoms: Atoms,
    others: Atoms,
    couplings: Floats,
    dtype: type,
    blockade: BlockadeCorrection | None,
) -> StateFloats:
    """Return each basis state's interaction energy, corrected for the step in blockaded pairs.

    A split-operator step of length h makes a far-detuned energy E act like (2/h)·tan(E·h/2). So the
    strong couplings' energy E is replaced by (2/h)·arctan(E·h/2). That gives the right light shifts
    at any step, and no false resonance where E·h is a multiple of 2π.

    The register is split into `atoms` and `others`, and a basis state is one configuration of each.
    The result is a flat array in the order of the uncorrected energies.
    """
    if blockade is None or couplings.max() <= blockade.min_coupling:
        return _interaction_energies(atoms, others, couplings, dtype)
    strong, half_step = np.where(couplings > blockade.min_coupling, couplings, 0), blockade.step / 2
    table = _interaction_energies(atoms, others, couplings - strong, dtype)
    half_phases = _interaction_energies(atoms, others, strong * half_step, dtype)
    table += np.arctan(half_phases, out=half_phases) / half_step
    return table


def _interaction_energies(
    atoms: Atoms, others: Atoms, couplings: Floats, dtype: type
) -> StateFloats:
    """Return the interaction energy of each basis state, as a flat table.

    It is a matrix whose rows are the configurations of `atoms`, and whose columns, or lanes, are
    those of `others`. It is stored in panels of 16 lanes, each of them row by row.
    """
    row_bits, lane_bits = (
        bits_lowest_first(np.arange(max(SIMD_LANES, 1 << len(half))), len(half))
        for half in (atoms, others)
    )
    row_energies = (row_bits @ couplings[np.ix_(atoms, atoms)] * row_bits).sum(axis=1) / 2
    lane_energies = (lane_bits @ couplings[np.ix_(others, others)] * lane_bits).sum(axis=1) / 2
    fields = row_bits @ couplings[np.ix_(atoms, others)]  # each row's shift of each other atom
    # One product of matrices gives fields·lane + the row's own energy + the lane's own energy.
    by_row: StateFloats
    by_lane: StateFloats
    by_row = np.column_stack([fields, row_energies, np.ones(len(row_bits))]).astype(dtype)
    by_lane = np.column_stack([lane_bits, np.ones(len(lane_bits)), lane_energies]).astype(dtype)
    panels = by_lane.reshape(-1, SIMD_LANES, by_lane.shape[1]).transpose(0, 2, 1).copy()
    table = _aligned_zeros(len(row_bits) * len(lane_bits), dtype)
    np.matmul(by_row, panels, out=table.reshape(-1, len(row_bits), SIMD_LANES))
    return table


@kernel(_nrt=False)
def _run_stages(
    state: StateFloats,
    halves: tuple[_HalfRegister, _HalfRegister],
    stages: Stages,
    start: int,
    stop: int,
    threads: int,
    thread: int,
    scratch: _Workspace,
) -> None:
    """Apply the split-operator stages from `start` up to `stop` to the state vector, in place.

    The state is a matrix between the configurations of two halves of the atoms, stored in tiles of
    16 by 16 amplitudes. A panel is all the rows of 16 columns. The threads take the panels in turn.
    All must finish a stage before any starts the next, so with several, `stop` must be `start` + 1.

    Each stage is one pass over the memory, panel by panel. It finishes the previous rotation for
    the half of the atoms that the rows belong to, applies the diagonal's phases (in turns of 2π),
    and starts the next rotation for that half. It then puts the tiles back transposed, so before
    stage p the rows always belong to ``halves[p % 2]``.
    """
    copy = scratch.panel_copy
    for stage in range(start, stop):
        half, other = halves[stage % 2], halves[1 - stage % 2]
        _tabulate_phases(half.atoms, stages.turns[stage], scratch.row_detuning_phases)
        _tabulate_phases(other.atoms, stages.turns[stage], scratch.lane_detuning_phases)
        tiles = max(1, (1 << len(half.atoms)) // SIMD_LANES)
        rows, turns_per_energy = tiles * SIMD_LANES, stages.turns_per_energy[stage]
        for panel in range(thread, max(1, (1 << len(other.atoms)) // SIMD_LANES), threads):
            for tile in range(tiles):
                offset = (panel * half.panel_stride + tile * half.tile_stride) * FLOATS_PER_TILE
                _copy_floats(state, offset, copy, tile * FLOATS_PER_TILE, FLOATS_PER_TILE)
            _rotate_panel(copy, half.atoms, stages.rotations, stage)
            _apply_phases(scratch, half.interaction_energies, panel, rows, turns_per_energy)
            _rotate_panel(copy, half.atoms, stages.rotations, stage + 1)
            for tile in range(tiles):
                offset = (panel * half.panel_stride + tile * half.tile_stride) * FLOATS_PER_TILE
                for part in range(0, FLOATS_PER_ROW, SIMD_LANES):  # real parts, then imaginary ones
                    source = tile * FLOATS_PER_TILE + part
                    transpose_tile(copy, source, state, offset + part, FLOATS_PER_ROW)


@kernel(_nrt=False, forceinline=True)
def _load_four_vectors(array: StateFloats, offset: int, stride: int) -> tuple[Any, ...]:
    """Return the four vectors of 16 numbers that start at `offset` and lie `stride` apart."""
    return (
        simd_load(array, offset),
        simd_load(array, offset + stride),
        simd_load(array, offset + 2 * stride),
        simd_load(array, offset + 3 * stride),
    )


@kernel(_nrt=False, inline="always")
def _copy_floats(
    source: StateFloats, source_start: int, target: StateFloats, target_start: int, count: int
) -> None:
    """Copy a multiple of 16 numbers from one array to another."""
    for offset in range(0, count, SIMD_LANES):
        simd_store(target, target_start + offset, simd_load(source, source_start + offset))


@kernel(_nrt=False, inline="always")
def _tabulate_phases(atoms: NDArray[np.int64], turns: Floats, sums: StateFloats) -> None:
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

    A panel is a part of the state vector. It has a row for each configuration of these atoms, and
    bit k of the row's number stands for ``atoms[k]``. Atoms are taken two at a time, to halve the
    loads and stores.
    """
    size = FLOATS_PER_ROW << len(atoms)
    for bit in range(0, len(atoms) - 1, 2):
        low = _rotation_matrix(rotations, stage, atoms[bit])
        high = _rotation_matrix(rotations, stage, atoms[bit + 1])
        stride = FLOATS_PER_ROW << bit
        # The four rows differ only in these two atoms. The second letter is the low atom's.
        for start in range(0, size, 4 * stride):
            for offset in range(start, start + stride, SIMD_LANES):
                gg, gr, rg, rr = _load_four_vectors(panel, offset, stride)
                (gg, gr), (rg, rr) = _rotated(low, gg, gr), _rotated(low, rg, rr)
                (gg, rg), (gr, rr) = _rotated(high, gg, rg), _rotated(high, gr, rr)
                simd_store(panel, offset, gg)
                simd_store(panel, offset + stride, gr)
                simd_store(panel, offset + 2 * stride, rg)
                simd_store(panel, offset + 3 * stride, rr)
    # An atom that is left over has the highest bit, so it pairs the two halves of the panel.
    if len(atoms) % 2:
        _rotate_halves(panel, size // 2, _rotation_matrix(rotations, stage, atoms[-1]))


@kernel(_nrt=False, forceinline=True)
def _rotate_halves(numbers: StateFloats, half: int, matrix: Any) -> None:
    """Apply a 2×2 matrix in place to `half` ground amplitudes and the excited ones after them."""
    for offset in range(0, half, SIMD_LANES):
        ground, excited = simd_load(numbers, offset), simd_load(numbers, half + offset)
        ground, excited = _rotated(matrix, ground, excited)
        simd_store(numbers, offset, ground)
        simd_store(numbers, half + offset, excited)


@kernel(_nrt=False, forceinline=True)
def _rotation_matrix(rotations: StateFloats, stage: int, atom: int) -> tuple[Any, ...]:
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
    scratch: _Workspace, energies: StateFloats, panel: int, rows: int, turns_per_energy: float
) -> None:
    """Multiply the copy of one panel of the state vector by the phases of the diagonal of H.

    Each row of the panel has the real parts of 16 amplitudes, one for each SIMD lane, and then
    their imaginary parts. A row stands for a configuration of half of the atoms, and a lane for one
    of the others. An amplitude's phase, in turns of 2π, is the detunings' phase of its row and of
    its lane, plus its interaction energy times `turns_per_energy`.
    """
    copy = scratch.panel_copy
    lane_phases = simd_load(scratch.lane_detuning_phases, panel * SIMD_LANES)
    for row in range(rows):
        turns = simd_load(energies, (panel * rows + row) * SIMD_LANES) * turns_per_energy
        turns = turns + lane_phases + scratch.row_detuning_phases[row]
        cosine, sine = _cosine_and_sine(turns, is_single=energies.itemsize == 4)
        offset = row * FLOATS_PER_ROW
        real, imaginary = simd_load(copy, offset), simd_load(copy, offset + SIMD_LANES)
        simd_store(copy, offset, real * cosine - imaginary * sine)
        simd_store(copy, offset + SIMD_LANES, real * sine + imaginary * cosine)


@kernel(_nrt=False, forceinline=True)
def _cosine_and_sine(turns: Any, is_single: bool) -> tuple[Any, Any]:
    """Return cos(2π·turns) and sin(2π·turns) for a vector of angles.

    With x the angle less its whole turns, Horner's rule gives cos(πx) and sin(πx)/x from their
    Taylor series, and the double-angle formulas give the result. Single precision (`is_single`)
    cannot resolve the three highest of the ten terms, which come first, and so skips them.
    """
    x = turns - simd_round(turns)
    square = x * x
    if is_single:
        cosine = square * _COSINE_SERIES[3] + _COSINE_SERIES[4]
        sine = square * _SINE_SERIES[3] + _SINE_SERIES[4]
    else:
        cosine = square * _COSINE_SERIES[0] + _COSINE_SERIES[1]
        sine = square * _SINE_SERIES[0] + _SINE_SERIES[1]
        for k in range(2, 5):
            cosine, sine = cosine * square + _COSINE_SERIES[k], sine * square + _SINE_SERIES[k]
    for k in range(5, 10):
        cosine, sine = cosine * square + _COSINE_SERIES[k], sine * square + _SINE_SERIES[k]
    twice_sine = sine * x * 2
    return 1 - twice_sine * (sine * x), twice_sine * cosine
