"""Pieces of a quadratic model with one atom for each variable, whose distances are the couplings.

The free search takes seconds for one model, and a run has many pieces. So a piece is built in one
pass instead: each variable is put where it best meets its couplings with the earlier ones, as a
copy or as a negation. One that fits nowhere stays fixed, which leaves the rest of the piece exact.

Such pieces free more variables than those on the lattice, but fewer of them fit into the field.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.landscape import terms_of
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.checker import Chain
from pulser_tlsg.embedding.embedding import Blueprint
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import DoesNotFit, Limits
from pulser_tlsg.encoding.energy import Points, interactions
from pulser_tlsg.encoding.placement import Room, place_freely
from pulser_tlsg.encoding.resolution import energy_time_limit
from pulser_tlsg.encoding.scales import FREE_SHARE_OF_MAX_DETUNING, Scales, round_spacing
from pulser_tlsg.encoding.target import Floats
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.lattice import TRIANGULAR
from pulser_tlsg.pieces import BitLiteral, Decomposer, LocalSearch, Piece
from pulser_tlsg.pieces.fixing import VariableDecomposer
from pulser_tlsg.pieces.register import LaidOutPiece, RegisterPlanner
from pulser_tlsg.problems import QUBO, Problem
from pulser_tlsg.workflows.running import DEFAULTS

# Energies are in units of a piece's strongest coupling, and lengths in units of its distance.
_TOLERANCE = 0.2
"""The most by which a new atom may miss its couplings, as the root of their summed squares."""
_MAX_DETUNING, _MARGIN = 2.5, 0.5
"""An atom whose detuning exceeds all its interactions by the margin is surely excited."""
_MIN_DETUNING = 1e-3
_COUPLING_PER_AMPLITUDE = 1.5
_BOND = 0.85
"""The embedding's unit of length, which must be shorter than any distance between its atoms."""
_REACH, _STEP, _ROW_STEP = 2.0, 0.025, 0.2
"""A new atom is tried this far around its partner, on a grid with at least these steps."""
_PULL = 1e-3
"""The cost of the squared distance from the piece's centre, which keeps the piece compact."""
_GAP, _EDGE = 2.2, 0.6
"""The distance between the sites of two pieces, and in spacings from the edge of the field."""
_SITE_SPACING = 0.6
"""The least spacing of the sites by which pieces are packed. A device may allow any."""
_DRAWN_PER_ATOM = 2
"""More variables are drawn than there are atoms, since many are not worth flipping."""

_LATTICE_OPTIONS = (
    *("method", "lattice", "layout", "uniform"),
    *("spacing", "detuning", "weighting", "compensate"),
)


def check_free_pieces(problem: Problem, options: Mapping[str, Any]) -> None:
    """Refuse free placement in `solve_in_pieces`, unless each variable can be a single atom.

    That function anneals small subproblems (pieces). Off the lattice, the distances carry their
    couplings, so the problem must be quadratic with no linear constraints (``rows``).
    """
    limits, terms = Limits.of(options["device"]), terms_of(problem)
    given = [name for name in _LATTICE_OPTIONS if options[name] != DEFAULTS[name]]
    if terms is None or terms.rows or not any(terms.couplings):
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
    """The builder of registers whose pieces have one atom for each variable.

    Pieces are packed by the lattice sites that are nearest to their atoms.
    """

    def __init__(self, options: Mapping[str, Any], *, max_atoms: int | None) -> None:
        """Choose the scales of length and energy, and the grid of places to try for a new atom.

        The strongest coupling of a subproblem is the unit. It is as strong as the drive and the
        device's detunings allow, unless its atoms would then stand too close.
        """
        super().__init__(options, equal_weights=False, max_atoms=max_atoms, shares_layouts=False)
        scales = self._room.scales
        self._limits = scales.limits
        c6 = self._limits.device.interaction_coeff
        amplitude = scales.amplitude or scales.max_default_amplitude
        strongest = min(
            _COUPLING_PER_AMPLITUDE * amplitude,
            FREE_SHARE_OF_MAX_DETUNING * self._limits.max_detuning / (_MAX_DETUNING + _MARGIN),
        )
        # The strongest coupling's distance in µm, and its energy in rad/µs.
        self._distance = max((c6 / strongest) ** (1 / 6), self._limits.min_distance / _BOND)
        self._unit = c6 / self._distance**6
        self._amplitude = scales.amplitude or min(amplitude, self._unit)
        # Subproblems are packed by the sites of a lattice, and `_gap` spacings apart.
        self._spacing = max(scales.tight_spacing, round_spacing(_SITE_SPACING * self._distance))
        self._gap = _GAP * self._distance / self._spacing
        field = Room(Scales(self._limits, TRIANGULAR, self._spacing))
        self._sites = field.sites_to_fill(self._atoms_in_run, margin=_EDGE)
        # Atoms that must stand in rows allow only the symmetries that keep rows horizontal.
        if self._limits.row_gap:
            self._symmetries = [
                (q_axis, r_axis) for q_axis, r_axis in self._symmetries if not q_axis[1]
            ]
        # Rows divide the lattice's own, so that those of all pieces line up.
        lattice_rows = TRIANGULAR.row_step[1] * self._spacing / self._distance
        row_gap = (self._limits.row_gap + self._limits.position_step) / self._distance
        row_step = lattice_rows / max(lattice_rows // max(_ROW_STEP, row_gap), 1)
        across, down = (s * np.arange(-(_REACH // s), _REACH // s + 1) for s in (_STEP, row_step))
        # The grid of places to try around a partner, as complex numbers x + iy.
        self._offsets = (across + 1j * down[:, None]).ravel()

    def _grow(self, search: LocalSearch, root: int, atoms: int, rng: Random) -> list[LaidOutPiece]:
        """Lay out variables one by one from the variable ``root``; return each subproblem so far.

        Each of these stages has one atom more than the last, up to ``atoms``. Its members are the
        variables drawn so far, without those that fit nowhere. If no drawn variable is worth
        flipping, the only stage is an empty subproblem. Variables are drawn outwards from the root,
        avoiding the local search's tabu ones. Those that the layout omits keep their values.
        """
        decomposer, drawn = search.decomposer, list[int]()
        assert isinstance(decomposer, VariableDecomposer)
        joining = decomposer.first_members(root, search.tabu)
        while joining and len(drawn) < _DRAWN_PER_ATOM * atoms:
            drawn += joining
            joining = decomposer.extensions(drawn, search.tabu, rng)
        free, gains = decomposer.flip_gains(drawn)
        if not free:
            return [LaidOutPiece(drawn, Piece((), (), ()), Blueprint({}, {}))] if drawn else []
        kept, signs, places = _place_in_turn(gains, self._offsets, atoms)
        left_out = set(free).difference(free[k] for k in kept)
        stages = []
        for count in range(1, len(kept) + 1):
            own, bits = kept[:count], [free[k] for k in kept[:count]]
            end = drawn.index(free[kept[count]]) if count < len(kept) else len(drawn)
            members = [bit for bit in drawn[:end] if bit not in left_out]
            points = np.column_stack([places[:count].real, places[:count].imag])
            piece = _piece(decomposer, bits, gains[np.ix_(own, own)], signs[:count], points)
            stages.append(self._on_sites(members, piece, points))
        return stages

    def _on_sites(self, members: Sequence[int], piece: Piece, points: Points) -> LaidOutPiece:
        """Return a subproblem (piece) of the variables ``members``, with its nearest lattice sites.

        ``points`` are in units of the strongest coupling's distance, which is ``_distance`` µm, and
        the lattice's spacing is ``_spacing`` µm. The sites serve only to pack the pieces into a
        register, so none is marked as a negated variable. The atoms keep their exact positions.
        """
        axes = TRIANGULAR.positions([(1, 0), (0, 1)]) * self._spacing
        coordinates = points * self._distance @ np.linalg.inv(axes)
        sites = {(q, r): k for k, (q, r) in enumerate(coordinates.round().astype(int).tolist())}
        return LaidOutPiece(members, piece, Blueprint(sites, {}), coordinates)

    def _atom_count(self, stage: LaidOutPiece) -> int:
        """Return the number of atoms of a laid-out subproblem, which is one for each variable."""
        return len(stage.piece.weights)

    def _encode_union(self, laid_out: Sequence[LaidOutPiece]) -> Encoding:
        """Return the encoding of the model that the pieces' atoms realise together.

        A piece is a subproblem, and each atom is a variable. The model's couplings are the actual
        interactions within each piece. Those between pieces count towards the resolution, the most
        by which the ground state can miss the optimum. ``_unit`` (rad/µs) and ``_distance`` (µm)
        are the energy and the length of a piece's strongest coupling.
        """
        pieces, limits = [each.piece for each in laid_out], self._limits
        if not any(piece.couplings for piece in pieces):
            # Without any coupling, the pieces are encoded as plain weighted graphs.
            return super()._encode_union(laid_out)
        coordinates = np.vstack([each.points for each in laid_out if each.points is not None])
        points = (coordinates @ TRIANGULAR.positions([(1, 0), (0, 1)]) * self._spacing).round(6)
        spacing = round(_BOND * self._distance, 2)
        traps = place_freely(points, limits, spacing, copies=1)
        positions = traps.positions[: len(points)]
        weights = np.concatenate([piece.weights for piece in pieces])
        detuning = (weights.max() + _MARGIN) * self._unit
        if (detuning - weights * self._unit).sum() > limits.max_total_detuning:
            raise DoesNotFit(f"Its local detunings add up to more than {limits.device.name} takes.")
        owners = np.repeat(np.arange(len(pieces)), [len(piece.weights) for piece in pieces])
        pairs, is_own = np.triu(interactions(positions / self._distance)), owners[:, None] == owners
        problem = QUBO(pairs * is_own - np.diag(weights))._with_couplings()
        assert problem is not None
        embedding = Embedding(
            lattice=TRIANGULAR,
            vertices=tuple(problem._posed.graph),
            edges=(),
            sites=(),
            chains=tuple(Chain((atom,)) for atom in range(len(points))),
            gadgets=(),
            method="compact",
            uniform=False,
            positions=tuple(map(tuple, (positions / spacing).tolist())),
            roots=tuple(range(len(points))),
        )
        return Encoding(
            problem=problem,
            embedding=embedding,
            device=limits.device,
            spacing=spacing,
            amplitude=self._amplitude,
            detuning=float(detuning),
            atom_detunings=tuple((weights * self._unit).tolist()),
            atom_weights=tuple(weights.tolist()),
            scale=self._unit,
            resolution=float(pairs[~is_own].sum() + energy_time_limit(limits) / self._unit),
            resolution_is_estimate=True,
            asked_resolution=math.inf,
            weighting="couplings",
            compensated=True,
            copies=1,
            layout=traps.layout,
            trap_ids=traps.trap_ids,
        )


def _place_in_turn(
    gains: Floats, offsets: NDArray[np.complex128], most: int
) -> tuple[list[int], Floats, NDArray[np.complex128]]:
    """Place up to ``most`` variables one by one, and return their indices, signs and positions.

    ``gains[i, j]`` is the extra gain from flipping both variables. The sign is +1 if an excited
    atom means a flip, else −1. Atoms only repel, so the signs must make every coupling a loss.

    Each variable takes the sign, and the one of the ``offsets`` from its strongest partner, for
    which 1/r⁶ best matches its couplings to the atoms so far. It is skipped if the misfit exceeds
    the tolerance. Positions are complex numbers x + iy.
    """
    kept, signs, places = [0], np.ones(1), np.zeros(1, complex)
    for variable in range(1, len(gains)):
        if len(kept) == most:
            break
        wanted = -gains[variable, kept] * signs
        # Without a partner, it goes beside the outermost atom.
        nearest = abs(wanted if wanted.any() else places - places.mean()).argmax()
        tried = places[nearest] + offsets
        felt = abs(tried[:, None] - places).clip(0.1) ** -6
        misfits = np.array([((felt - sign * wanted) ** 2).sum(axis=1) for sign in (1, -1)])
        costs = misfits + _PULL * abs(tried - places.mean()) ** 2
        negated, best = np.unravel_index(costs.argmin(), costs.shape)
        if misfits[negated, best] <= _TOLERANCE**2:
            kept.append(variable)
            signs, places = np.append(signs, -1 if negated else 1), np.append(places, tried[best])
    return kept, signs, places


def _piece(
    decomposer: Decomposer, bits: Sequence[int], gains: Floats, signs: Floats, points: Points
) -> Piece:
    """Return the subproblem that atoms at these points realise, with their detunings as weights.

    The diagonal of ``gains`` has the objective's gain from flipping each of the ``bits``, and the
    rest has the extra gain from flipping two. A sign is +1 if an excited atom means a flip, and −1
    if it means none. The interactions carry the couplings, and the detunings the linear terms.
    Reversing all signs keeps the couplings, so that is done if fewer detunings are then negative.
    """
    pairs, linear = interactions(points), gains.diagonal()
    couplings = gains - np.diag(linear)
    # Half of each coupling's error goes to each of its atoms, so that it leaves no field.
    errors = (pairs + couplings * np.outer(signs, signs)).sum(axis=1) / 2

    def detunings(signs: Floats) -> Floats:
        """Return the detuning of each atom, which is the objective's linear gain from exciting it.

        An excited atom means that its variable is flipped if its sign is +1, and kept if it is −1.
        ``linear`` and ``couplings`` are the gains of single flips and of pairs. ``errors`` offsets
        the mean field by which the interactions miss the couplings.
        """
        return np.asarray(signs * (linear + couplings @ (signs < 0)) + errors)

    signs = min(signs, -signs, key=lambda signs: int((detunings(signs) < 0).sum()))
    # A detuning above all of an atom's interactions excites it anyway, so more is of no use.
    weights = detunings(signs).clip(
        _MIN_DETUNING, (pairs.sum(axis=1) + _MARGIN).clip(max=_MAX_DETUNING)
    )
    return Piece(
        weights=tuple(weights.round(6).tolist()),
        edges=(),
        # Each bit's value if its atom is excited: the present value, flipped for the sign +1.
        literals=tuple(
            BitLiteral(bit, bool(decomposer.bits[bit]) == (sign < 0))
            for bit, sign in zip(bits, signs.tolist(), strict=True)
        ),
        couplings={(u, v): -float(pairs[u, v]) for u, v in combinations(range(len(bits)), 2)},
    )
