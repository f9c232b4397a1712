"""Subproblems of a quadratic model with an atom for each variable, coupled by their distances.

The free search takes seconds for one model, and a run has many subproblems. So each is built in one
pass instead: each variable is put where it best meets its couplings with the earlier ones, as a
copy or as a negation. One that fits nowhere stays fixed, which leaves the rest exact.

These subproblems free more variables than those on the lattice, but fewer fit into the field.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.terms import terms_of
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.checker import Chain
from pulser_tlsg.embedding.embedding import Blueprint
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import DoesNotFit, Limits
from pulser_tlsg.encoding.energy import Points, interactions
from pulser_tlsg.encoding.placement import TrapArea, place_freely
from pulser_tlsg.encoding.resolution import energy_time_limit
from pulser_tlsg.encoding.scales import USABLE_SHARE_OF_MAX_DETUNING, Scales, round_spacing
from pulser_tlsg.encoding.target import Floats
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.lattice import TRIANGULAR
from pulser_tlsg.pieces import BitLiteral, Decomposer, LaidOutSubproblem, LocalSearch, Subproblem
from pulser_tlsg.pieces.fixing import VariableDecomposer
from pulser_tlsg.pieces.register import RegisterPlanner
from pulser_tlsg.problems import QUBO, Problem
from pulser_tlsg.workflows.running import DEFAULTS

# Energies are in units of a subproblem's strongest coupling, and lengths in units of its distance.
_MAX_COUPLING_MISFIT = 0.2
"""The most by which a new atom may miss its couplings, as the root of their summed squares."""
_MAX_DETUNING_IN_UNITS, _DETUNING_MARGIN_IN_UNITS = 2.5, 0.5
"""An atom whose detuning exceeds all its interactions by the margin is surely excited."""
_MIN_DETUNING_IN_UNITS = 1e-3
_COUPLING_PER_AMPLITUDE = 1.5
_MIN_DISTANCE_IN_UNITS = 0.85
"""The embedding's unit of length, which must be shorter than any distance between its atoms."""
_TRIAL_RADIUS, _TRIAL_X_STEP, _MIN_TRIAL_Y_STEP = 2.0, 0.025, 0.2
"""A new atom is tried this far around its partner, on a grid with at least these steps."""
_CENTRING_WEIGHT = 1e-3
"""The cost of the squared distance from the subproblem's centre, which keeps it compact."""
_SUBPROBLEM_GAP_IN_UNITS, _FIELD_MARGIN_IN_SPACINGS = 2.2, 0.6
"""The distance between the sites of two subproblems, and that from the edge of the field."""
_MIN_SITE_SPACING_IN_UNITS = 0.6
"""The least spacing of the sites by which subproblems are packed. A device may allow any."""
_SELECTED_PER_ATOM = 2
"""More variables are selected than there are atoms, since many are not worth flipping."""

_LATTICE_OPTIONS = (
    *("method", "lattice", "layout", "uniform"),
    *("spacing", "detuning", "weighting", "compensate"),
)


def check_free_pieces(problem: Problem, options: Mapping[str, Any]) -> None:
    """Refuse free placement in `solve_in_pieces`, unless each variable can be a single atom.

    That function anneals small subproblems (pieces). Off the lattice, the distances carry their
    couplings, so the problem must be quadratic with no linear conditions.
    """
    limits, terms = Limits.of(options["device"]), terms_of(problem)
    given = [name for name in _LATTICE_OPTIONS if options[name] != DEFAULTS[name]]
    if terms is None or terms.linear_conditions or not any(terms.couplings):
        reason = f"this {problem.name} problem is no quadratic model with couplings"
    elif limits.dmm is None:
        reason = f"{limits.device.name} has no local detuning"
    elif given:
        reason = f"{option(given[0])} applies to pieces on the lattice"
    else:
        return
    raise InputError(
        f"With {option('placement', 'free')}, each piece has one atom for each variable, but "
        f"{reason}. Leave {option('placement')} out.",
        at="placement",
    )


class CoupledPlanner(RegisterPlanner):
    """The builder of registers whose subproblems have one atom for each variable.

    They are packed by the lattice sites that are nearest to their atoms.
    """

    def __init__(self, options: Mapping[str, Any], *, max_atoms: int | None) -> None:
        """Choose the scales of length and energy, and the grid of places to try for a new atom.

        A subproblem's strongest coupling is the unit of energy, and the distance between its two
        atoms is the unit of length. That coupling is as strong as the drive and the device's
        detunings allow, unless its atoms would then stand too close.
        """
        super().__init__(options, equal_weights=False, max_atoms=max_atoms, shares_layouts=False)
        scales = self._trap_area.scales
        self._limits = scales.limits
        c6 = self._limits.device.interaction_coeff
        amplitude = scales.amplitude or scales.max_default_amplitude
        # Freely placed atoms use only a share of the device's range, and leave the rest as slack.
        usable_detuning = USABLE_SHARE_OF_MAX_DETUNING * self._limits.max_detuning
        # The global detuning is an atom's largest plus a margin, in units of that coupling.
        needed_in_units = _MAX_DETUNING_IN_UNITS + _DETUNING_MARGIN_IN_UNITS
        strongest = min(_COUPLING_PER_AMPLITUDE * amplitude, usable_detuning / needed_in_units)
        shortest_unit = self._limits.min_distance / _MIN_DISTANCE_IN_UNITS
        self._length_unit_um = max((c6 / strongest) ** (1 / 6), shortest_unit)
        self._energy_unit = c6 / self._length_unit_um**6
        self._amplitude = scales.amplitude or min(amplitude, self._energy_unit)
        # Subproblems are packed by the sites of a lattice.
        min_site_spacing = round_spacing(_MIN_SITE_SPACING_IN_UNITS * self._length_unit_um)
        self._site_spacing_um = max(scales.max_detuning_spacing, min_site_spacing)
        self._gap_in_spacings = (
            _SUBPROBLEM_GAP_IN_UNITS * self._length_unit_um / self._site_spacing_um
        )
        field = TrapArea(Scales(self._limits, TRIANGULAR, self._site_spacing_um))
        self._usable_sites = field.sites_to_fill(
            self._max_atoms_per_run, margin=_FIELD_MARGIN_IN_SPACINGS
        )
        # Atoms that must stand in rows allow only the symmetries that keep rows horizontal.
        if self._limits.row_gap:
            # A symmetry is the images of the lattice's two axes. That of q must have no step in r.
            self._symmetries = [
                (q_axis, r_axis) for q_axis, r_axis in self._symmetries if not q_axis[1]
            ]
        # The rows of places to try divide the lattice's row spacing evenly, so all subproblems'
        # rows line up. They are as close as the device's least gap between rows allows.
        lattice_rows = TRIANGULAR.row_step[1] * self._site_spacing_um / self._length_unit_um
        row_gap = (self._limits.row_gap + self._limits.position_step) / self._length_unit_um
        row_step = lattice_rows / max(lattice_rows // max(_MIN_TRIAL_Y_STEP, row_gap), 1)
        across, down = (
            step * np.arange(-(_TRIAL_RADIUS // step), _TRIAL_RADIUS // step + 1)
            for step in (_TRIAL_X_STEP, row_step)
        )
        # The grid of places to try around a partner, as complex numbers x + iy.
        self._trial_offsets = (across + 1j * down[:, None]).ravel()

    def _grow(
        self, search: LocalSearch, root: int, atoms: int, rng: Random
    ) -> list[LaidOutSubproblem]:
        """Lay out variables one by one from the variable ``root``; return each subproblem so far.

        Variables are selected outwards from the root, avoiding the local search's tabu ones. Those
        worth flipping become atoms, each at the best of a grid of offsets from an earlier atom. An
        atom's sign is +1 if its excitation means a flip, and −1 if it means none.

        Each returned stage has one atom more than the last, up to ``atoms``. Its couplings are the
        interactions at those positions, which only approximate the problem's. Its ``freed_bits``,
        the variables that count as tried, are those selected so far, less any that fit nowhere. If
        no variable is worth flipping, the only stage is an empty subproblem.
        """
        decomposer, selected = search.decomposer, list[int]()
        assert isinstance(decomposer, VariableDecomposer)
        joining = decomposer.first_bits_to_free(root, search.tabu)
        while joining and len(selected) < _SELECTED_PER_ATOM * atoms:
            selected += joining
            joining = decomposer.next_bits_to_free(selected, search.tabu, rng)
        worth_flipping, gain_matrix = decomposer.flip_gains(selected)
        if not worth_flipping:
            empty = Subproblem(weights=(), edges=(), literals=())
            return [LaidOutSubproblem(selected, empty, Blueprint({}, {}))] if selected else []
        placed, signs, positions = _place_in_turn(gain_matrix, self._trial_offsets, atoms)
        left_out = set(worth_flipping).difference(worth_flipping[k] for k in placed)
        stages = []
        for count in range(1, len(placed) + 1):
            indices = placed[:count]
            bits = [worth_flipping[k] for k in indices]
            # This stage ends where the next placed variable was selected.
            end = (
                selected.index(worth_flipping[placed[count]])
                if count < len(placed)
                else len(selected)
            )
            freed_bits = [bit for bit in selected[:end] if bit not in left_out]
            points = np.column_stack([positions[:count].real, positions[:count].imag])
            subproblem = _subproblem_of_atoms_at(
                decomposer, bits, gain_matrix[np.ix_(indices, indices)], signs[:count], points
            )
            # The atoms stay at these points. Their nearest sites only reserve room in the register.
            stages.append(self._with_nearest_sites(freed_bits, subproblem, points))
        return stages

    def _with_nearest_sites(
        self, freed_bits: Sequence[int], subproblem: Subproblem, points: Points
    ) -> LaidOutSubproblem:
        """Return a subproblem with its atoms at ``points``, and with their nearest lattice sites.

        The points are in units of the strongest coupling's distance. The sites serve only to pack
        subproblems into a register, so none is marked as a negated variable.
        """
        axes = TRIANGULAR.positions([(1, 0), (0, 1)]) * self._site_spacing_um
        coordinates = points * self._length_unit_um @ np.linalg.inv(axes)
        sites = {(q, r): k for k, (q, r) in enumerate(coordinates.round().astype(int).tolist())}
        layout = Blueprint(sites, negations={})
        return LaidOutSubproblem(freed_bits, subproblem, layout, coordinates)

    def _atom_count(self, stage: LaidOutSubproblem) -> int:
        """Return the number of atoms of a laid-out subproblem, which is one for each variable."""
        return len(stage.subproblem.weights)

    def _atom_positions_um(self, laid_out: Sequence[LaidOutSubproblem]) -> Points:
        """Return the positions of all these subproblems' atoms in µm.

        Their ``exact_coordinates`` are fractional steps along the triangular lattice's two axes.
        Only a subproblem without atoms has None. Rounding drops floating-point noise.
        """
        exact = (each.exact_coordinates for each in laid_out)
        coordinates = np.vstack([each for each in exact if each is not None])
        axes = TRIANGULAR.positions([(1, 0), (0, 1)])
        return np.asarray((coordinates @ axes * self._site_spacing_um).round(6))

    def _encode_union(self, laid_out: Sequence[LaidOutSubproblem]) -> Encoding:
        """Return the encoding of the model that the subproblems' atoms realise together.

        Each atom is a variable, and the model's couplings are the actual interactions within each
        subproblem. The resolution, the most by which the ground state can miss the optimum, adds
        up the interactions between subproblems and the least energy that the longest anneal can
        resolve. Weights and resolution are in units of the strongest coupling.
        """
        subproblems, limits = [each.subproblem for each in laid_out], self._limits
        if not any(subproblem.couplings for subproblem in subproblems):
            # Without any coupling, they are encoded as plain weighted graphs.
            return super()._encode_union(laid_out)
        points = self._atom_positions_um(laid_out)
        # An embedding gives its positions in spacings, and no two atoms may be closer than one. So
        # the spacing is the least distance that is allowed, to the nearest 0.01 µm.
        spacing = round(_MIN_DISTANCE_IN_UNITS * self._length_unit_um, 2)
        traps = place_freely(points, limits, spacing, copies=1)
        positions = traps.positions[: len(points)]
        weights = np.concatenate([subproblem.weights for subproblem in subproblems])
        # The global detuning exceeds every atom's, and the local detuning takes off the difference.
        detuning = (weights.max() + _DETUNING_MARGIN_IN_UNITS) * self._energy_unit
        if (detuning - weights * self._energy_unit).sum() > limits.max_total_detuning:
            raise DoesNotFit(f"Its local detunings add up to more than {limits.device.name} takes.")
        owners = np.repeat(np.arange(len(subproblems)), [len(each.weights) for each in subproblems])
        pairs = np.triu(interactions(positions / self._length_unit_um))
        in_same_subproblem = owners[:, None] == owners
        least_resolvable = energy_time_limit(limits) / self._energy_unit
        # The QUBO is to be encoded with its couplings as they are, and so with one vertex for each
        # variable. That fails only for a model without couplings, which was handled above.
        problem = QUBO(pairs * in_same_subproblem - np.diag(weights))._with_couplings()
        assert problem is not None
        embedding = Embedding(
            lattice=TRIANGULAR,
            vertices=tuple(problem._encoded_reduction.graph),
            edges=(),
            sites=(),
            chains=tuple(Chain((atom,)) for atom in range(len(points))),
            gadgets=(),
            method="compact",
            uniform=False,
            positions=tuple(map(tuple, (positions / spacing).tolist())),
            roots=tuple(range(len(points))),  # Each variable is read from its one atom.
        )
        return Encoding(
            problem=problem,
            embedding=embedding,
            device=limits.device,
            spacing=spacing,
            amplitude=self._amplitude,
            detuning=float(detuning),
            atom_detunings=tuple((weights * self._energy_unit).tolist()),
            atom_weights=tuple(weights.tolist()),
            scale=self._energy_unit,
            resolution=float(pairs[~in_same_subproblem].sum() + least_resolvable),
            resolution_is_estimate=True,
            asked_resolution=math.inf,
            weighting="couplings",
            compensated=True,
            copies=1,
            layout=traps.layout,
            trap_ids=traps.trap_ids,
        )


def _place_in_turn(
    gains: Floats, offsets: NDArray[np.complex128], max_atoms: int
) -> tuple[list[int], Floats, NDArray[np.complex128]]:
    """Place variables as atoms one by one, and return their indices, signs and positions.

    ``gains[i, j]`` is the extra gain from flipping both variables. The sign is +1 if an excited
    atom means a flip, else −1. Atoms only repel, so the signs must make every coupling a loss.

    Each variable takes the sign, and the one of the ``offsets`` from its strongest partner, for
    which 1/r⁶ best matches its couplings to the atoms so far. It is skipped if the misfit exceeds
    the tolerance. Positions are complex numbers x + iy.
    """
    placed, signs, positions = [0], np.ones(1), np.zeros(1, complex)
    for variable in range(1, len(gains)):
        if len(placed) == max_atoms:
            break
        wanted_repulsions = -gains[variable, placed] * signs
        # Without a partner, it goes beside the outermost atom.
        preference = wanted_repulsions if wanted_repulsions.any() else positions - positions.mean()
        trial_positions = positions[abs(preference).argmax()] + offsets
        # Distances are clipped, since a trial position may lie on an atom.
        repulsions = abs(trial_positions[:, None] - positions).clip(0.1) ** -6
        misfits = np.array(
            [((repulsions - sign * wanted_repulsions) ** 2).sum(axis=1) for sign in (1, -1)]
        )
        costs = misfits + _CENTRING_WEIGHT * abs(trial_positions - positions.mean()) ** 2
        negated, best = np.unravel_index(costs.argmin(), costs.shape)
        if misfits[negated, best] <= _MAX_COUPLING_MISFIT**2:
            placed.append(variable)
            signs = np.append(signs, -1 if negated else 1)
            positions = np.append(positions, trial_positions[best])
    return placed, signs, positions


def _subproblem_of_atoms_at(
    decomposer: Decomposer, bits: Sequence[int], gains: Floats, signs: Floats, points: Points
) -> Subproblem:
    """Return the subproblem that atoms at these points solve, with their detunings as weights.

    The diagonal of ``gains`` has the objective's gain from flipping each of the ``bits``, and the
    rest has the extra gain from flipping two. A sign is +1 if an excited atom means a flip, and −1
    if it means none. The interactions carry the couplings, and the detunings the linear terms.
    Reversing all signs keeps the couplings, so that is done if fewer detunings are then negative.

    All energies are in units of the strongest coupling, and the points in units of its distance, so
    an interaction is 1/r⁶. A vertex's weight must be positive, so the detunings have a tiny floor.
    """
    repulsions, linear = interactions(points), gains.diagonal()
    couplings = gains - np.diag(linear)
    # A repulsion only approximates its coupling. Adding half of the difference to both atoms'
    # detunings makes the error a pure Ising coupling, which favours neither state of one atom.
    errors = (repulsions + couplings * np.outer(signs, signs)).sum(axis=1) / 2
    alternatives = (signs, -signs)
    # A detuning is the linear gain from exciting an atom. An atom of sign −1 flips its bit unless
    # it is excited, which adds its couplings to the others' gains.
    detunings = [each * (linear + couplings @ (each < 0)) + errors for each in alternatives]
    best = int(np.argmin([(each < 0).sum() for each in detunings]))
    # A detuning above all of an atom's interactions excites it anyway, so more is of no use.
    most_useful = (repulsions.sum(axis=1) + _DETUNING_MARGIN_IN_UNITS).clip(
        max=_MAX_DETUNING_IN_UNITS
    )
    signs, weights = alternatives[best], detunings[best].clip(_MIN_DETUNING_IN_UNITS, most_useful)
    return Subproblem(
        weights=tuple(weights.round(6).tolist()),  # Rounded to drop floating-point noise.
        edges=(),
        # Each bit's value if its atom is excited: the present value, flipped for the sign +1.
        literals=tuple(
            BitLiteral(bit, bool(decomposer.bits[bit]) == (sign < 0))
            for bit, sign in zip(bits, signs.tolist(), strict=True)
        ),
        couplings={(u, v): -float(repulsions[u, v]) for u, v in combinations(range(len(bits)), 2)},
    )
