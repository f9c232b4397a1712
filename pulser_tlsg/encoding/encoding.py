"""`Encoding`: a problem and its embedding on a device, in physical units."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.register.register_layout import RegisterLayout
from pulser.register.weight_maps import DetuningMap
from pydantic import (
    GetCoreSchemaHandler,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)
from pydantic_core import CoreSchema, core_schema
from scipy.spatial import KDTree

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import largest_displacement
from pulser_tlsg.encoding.anchors import AnchorWeighting
from pulser_tlsg.encoding.couplings import CouplingWeighting
from pulser_tlsg.encoding.devices import Limits, SavedDevice, layout_row
from pulser_tlsg.encoding.energy import longest_bond_length, points_in_bond_lengths
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.target import Target, default_aim
from pulser_tlsg.encoding.weighting import (
    ChainWeighting,
    PaperWeighting,
    Replica,
    UniformWeighting,
    Weighting,
)
from pulser_tlsg.errors import InputError, is_bitstring
from pulser_tlsg.problems import Problem
from pulser_tlsg.reports import Reportable, Row, counted, kernel_row, presolve_row, selection_row
from pulser_tlsg.storage import Record, SavedAs

WeightingName: TypeAlias = Literal["chain", "paper", "uniform", "anchors", "couplings"]
WEIGHTINGS: Mapping[str, Weighting] = {
    weighting.name: weighting
    for weighting in (
        ChainWeighting(),
        PaperWeighting(),
        UniformWeighting(),
        AnchorWeighting(),
        CouplingWeighting(),
    )
}
"""The weightings that `Encoding.weighting` can name."""

_MAX_DISPLACEMENT, _LEAST_REPLICA_GAP = 0.05, 1.2
"""How far an atom may lie from its place, and how near to another replica, in longest bonds."""

Role: TypeAlias = Literal["copy", "negation", "gadget", "anchor"]


class Atom(NamedTuple):
    """One row of `Encoding.atoms`."""

    position: tuple[float, float]
    """The coordinates, in µm."""
    role: Role
    replica: int
    vertex: Hashable | None
    """The vertex that a copy or a negation stands for, and otherwise None."""


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The record of an encoding that `forecast` chose by emulated success on its own problem."""

    shots: NonNegativeInt
    """The emulated shots that the choice cost."""
    duration: PositiveInt
    """The duration that did best, in ns, which is then the default of the encoding's anneal."""


class _TrapsFile(Record):
    """A layout's name, and its traps in µm in the order of their ids."""

    name: str | None
    traps: tuple[tuple[float, float], ...]


def _pack_traps(layout: RegisterLayout) -> _TrapsFile:
    """Return the form in which a layout of traps is saved."""
    return _TrapsFile(name=layout.slug, traps=layout.coords.tolist())


def _unpack_traps(saved: _TrapsFile) -> RegisterLayout:
    """Return the layout that `_pack_traps` saved."""
    try:
        return RegisterLayout(saved.traps, slug=saved.name)
    except ValueError as error:
        raise InputError(f"The encoding's layout is damaged: {error}") from error


_FINITE_OR_WORD = SavedAs(
    PositiveFloat | Literal["inf"], lambda number: number if number < math.inf else "inf", float
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Encoding(Reportable):
    """A problem as atoms on a device. Make one with `encode`.

    Attributes:
        problem: The problem.
        embedding: The layout of one replica.
        device: The Pulser device.
        spacing: The lattice constant, or a free layout's longest bond, in µm.
        amplitude: The peak Rabi frequency Ω, in rad/µs.
        detuning: The global detuning Δ at the end of the drive, in rad/µs.
        atom_detunings: What each atom sees then, in rad/µs and in the register's order.
        atom_weights: Each atom's ideal weight, before compensation.
        scale: The energy of one unit of weight in the problem's reduction, in rad/µs.
        resolution: The least difference in the problem's value that the atoms still tell apart.
            Their lowest state misses the optimum by no more, unless `resolution_is_estimate`.
        resolution_is_estimate: Whether the states were too many to prove the resolution.
        asked_resolution: The option ``resolution`` of `encode`, or None. See `aim`.
        sensitivity: What a random error of 1 µm in each coordinate of each atom adds to the
            difference in value of two close solutions, as a standard deviation, at worst. A tenth
            of it goes with 0.1 µm. It is None unless distances carry weights or couplings.
        weighting: ``"chain"`` or ``"paper"``; with one detuning ``"uniform"`` or ``"anchors"``;
            and ``"couplings"`` if distances carry those, with local detunings or with anchors.
        compensated: Whether the detunings cancel the tails of the interaction.
        copies: How many replicas the register holds, one after the other.
        layout: The traps; None if the problem left nothing for the atoms.
        trap_ids: The trap of each atom.
        placement_reason: Why the atoms left the lattice, if that was not asked for.
        selection: If `forecast` recommended it, the ``shots`` that this cost and its ``duration``.
    """

    spacing: PositiveFloat
    amplitude: PositiveFloat
    detuning: PositiveFloat
    scale: PositiveFloat
    resolution: NonNegativeFloat
    resolution_is_estimate: bool
    asked_resolution: Annotated[float, _FINITE_OR_WORD] | None = None
    sensitivity: NonNegativeFloat | None = None
    weighting: Annotated[str, SavedAs(WeightingName, str, str)]
    compensated: bool
    copies: PositiveInt
    atom_detunings: tuple[NonNegativeFloat, ...]
    atom_weights: tuple[NonNegativeFloat, ...]
    trap_ids: tuple[int, ...]
    layout: Annotated[RegisterLayout, SavedAs(_TrapsFile, _pack_traps, _unpack_traps)] | None
    problem: Problem
    embedding: Embedding
    device: SavedDevice
    placement_reason: str = field(default="", compare=False)
    selection: Selection | None = None

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        """Return the schema for loading, which also checks the weights against the problem."""
        fields: Any = dict(handler(source))
        # Pydantic reuses a schema by its "ref", so that moves to the wrapper with the check.
        name = fields.pop("ref")
        return core_schema.no_info_after_validator_function(_check_saved_atoms, fields, ref=name)

    def __post_init__(self) -> None:
        """Refuse fields that do not suit each other or the device."""
        check_suits(self.embedding, self.problem)
        # Distances carry quadratic terms (couplings) under the weighting of that name only.
        if self.embedding.has_couplings != (self.weighting == "couplings"):
            raise InputError(f"The weighting {self.weighting!r} does not suit the embedding.")
        # The register repeats the layout `copies` times.
        atoms = self.copies * self._replica_size
        if {len(self.atom_detunings), len(self.atom_weights), len(self.trap_ids)} != {atoms}:
            raise InputError(f"The encoding needs a trap, weight and detuning for {atoms} atoms.")
        if atoms:
            self._check_register()
            self._check_drive()

    def __repr__(self) -> str:
        return f"<Encoding: {self.problem.name} on {len(self.trap_ids)} atoms, {self.device.name}>"

    def _rows(self) -> Iterator[Row]:
        """Yield the rows of the summary, and the facts of `to_json`."""
        problem, graph, device = self.problem, self.problem.reduction, self.device.name
        form = f"reduced to {len(graph)} vertices and {graph.number_of_edges()} edges"
        if self.embedding.has_couplings:
            form = (
                f"posed as {counted(len(self._target), 'variable')}, "
                f"{counted(len(self._target.couplings), 'coupling')} and "
                f"{counted(len(self._target.conflicts), 'conflict')}"
            )
        yield Row(
            "Problem",
            f"{problem.name}, {form}",
            problem=problem.name,
            vertices=len(self.embedding.vertices),
        )
        yield presolve_row(problem._encoded_reduction.presolve)
        yield kernel_row(problem.decided_classically, len(graph))
        quality = self.embedding.quality_factor
        yield Row(
            "Atoms",
            self._describe_atoms(),
            atoms=len(self.trap_ids),
            copies=self.copies,
            placement=self.embedding.placement,
            quality_factor=quality if math.isfinite(quality) else None,
        )
        yield Row.json_only(
            device=device,
            spacing=self.spacing,
            amplitude=self.amplitude,
            detuning=self.detuning,
            resolution=self.resolution,
            resolution_is_estimate=self.resolution_is_estimate,
            aim=self.aim if self.aim < math.inf else None,
        )
        if not self.trap_ids:
            return
        if self.placement_reason:
            yield Row("Placement", f"free, as {self.placement_reason}")
        yield Row("Device", f"{device}, spacing {self.spacing:g} µm")
        yield layout_row(self.device, self.layout)
        yield Row("Drive", f"Ω {self.amplitude:.4g} rad/µs, final Δ {self.detuning:.4g} rad/µs")
        yield Row("Detunings", self._describe_detunings())
        yield Row("Resolution", self._describe_resolution())
        # `forecast` may have selected this encoding, and a duration for it, by emulating shots.
        yield selection_row(self.selection.shots if self.selection else 0)
        if self.selection:
            yield Row("", f"its anneal lasts {self.selection.duration} ns by default")
        if self.weighting == "anchors" or self.anchors:
            yield Row("Anchors", f"{len(self.anchors)} of the atoms. All atoms are off the lattice")

    def _describe_atoms(self) -> str:
        """Return the summary's text on the number of atoms and how they were laid out.

        The quality factor is the least distance of atoms excited together, over the longest bond.
        """
        if not self.trap_ids:
            return "none: the problem was decided classically"
        embedding = self.embedding
        where, quality = f"{embedding.lattice.name} lattice", embedding.quality_factor
        if self.weighting == "anchors":
            # The atoms were moved to suit anchors, extra atoms that shift their energies.
            points = self.positions[: len(embedding)] / longest_bond_length(embedding, self.spacing)
            where, quality = f"moved from the {where}", embedding.closest_excited(points)
        is_free = embedding.placement == "free"
        how = "free placement" if is_free else f"{self._describe_origin()}, {where}"
        replicas = f" in {self.copies} copies" if self.copies > 1 else ""
        return f"{len(self.trap_ids)}{replicas}, {how}, quality factor {quality:.3g}"

    def _describe_origin(self) -> str:
        """Return the summary's words on where a layout on the lattice came from."""
        # Only a problem that poses a gadget's truth table has a gadget.
        embedding, gadget = self.embedding, getattr(self.problem, "gadget", None)
        if gadget is not None and gadget.sites == embedding.sites:
            return "the gadget's own sites"
        if len(embedding) == len(embedding.vertices):
            return "one for each vertex"
        return "a given layout" if embedding.method == "custom" else f"{embedding.method} method"

    def _describe_detunings(self) -> str:
        """Return the summary's text on how the atoms get their weights, and on the 1/r⁶ tails."""
        if self.embedding.has_couplings:
            if self.embedding.uniform:
                return "one for all atoms, and distances carry the couplings and the weights"
            return "local ones carry the weights, and distances the couplings"
        tails = "compensated" if self.compensated else "not compensated"
        if self.weighting == "anchors":
            return f"one for all atoms, tails {tails}"
        text = f"{self.weighting} weighting, tails {tails}"
        if self._could_avoid_local_detuning:
            text += "; the option uniform would do without local detuning"
        return text

    def _describe_resolution(self) -> str:
        """Return the summary's text on how far the ground state can miss the optimum."""
        text = f"{self.resolution:.3g} in the problem's value"
        if self.resolution_is_estimate:
            text += " (an estimate)"
        if not self.meets_aim:
            text += f", which misses the aim of {self.aim:.3g}"
        if self.sensitivity is not None:
            added = 0.1 * self.sensitivity  # The sensitivity is the error in value for each µm.
            text += f"; each 0.1 µm of position error adds {added:.2g} (one standard deviation)"
        return text

    @cached_property
    def aim(self) -> float:
        """The most by which the ground state is meant to miss the optimum, in the problem's value.

        It is the ``resolution`` that was asked for. By default it is just below the least
        difference between two values, or 2% of their estimated range if that is more.
        """
        return self.asked_resolution or default_aim(self.problem)

    @property
    def meets_aim(self) -> bool:
        """Whether the most by which the ground state can miss the optimum is within the `aim`."""
        return self.resolution <= self.aim

    @cached_property
    def register(self) -> pulser.Register:
        """The atoms ``q0``, ``q1``, … in their traps."""
        if self.layout is None:
            raise InputError(
                "This problem leaves nothing for the atoms, so it has no register and no "
                "sequence. solve answers it classically."
            )
        register = self.layout.define_register(*self.trap_ids, qubit_ids=self._qubit_ids)
        assert isinstance(register, pulser.Register)
        return register

    @cached_property
    def detuning_map(self) -> DetuningMap | None:
        """The weights of Pulser's local detuning, or None if all atoms share one detuning.

        An atom of weight w ends at Δ − wΔ, where Δ is the final global detuning.
        """
        shares = 1 - np.array(self.atom_detunings) / self.detuning
        return DetuningMap(self.positions, shares) if shares.any() else None

    @cached_property
    def positions(self) -> NDArray[np.float64]:
        """The atoms' coordinates, in µm."""
        traps = np.empty((0, 2)) if self.layout is None else np.asarray(self.layout.coords)
        positions = np.array(traps[list(self.trap_ids)], dtype=np.float64)
        positions.setflags(write=False)
        return positions

    @cached_property
    def atoms(self) -> tuple[Atom, ...]:
        """Each atom's position, role, replica and vertex, in the register's order.

        A replica is one repetition of the layout. It has the embedding's atoms in their order, and
        then its anchors, which only shift their neighbours' energies. A "copy" is excited if its
        vertex is chosen, and a "negation" if not.
        """
        embedding, size = self.embedding, self._replica_size
        roles: list[tuple[Role, Hashable | None]] = [("gadget", None)] * len(embedding)
        roles += [("anchor", None)] * (size - len(embedding))
        for vertex, chain in zip(embedding.vertices, embedding.chains, strict=True):
            for atom in chain.copies + chain.negations:
                roles[atom] = "copy" if atom in chain.copies else "negation", vertex
        atoms = enumerate(zip(self.positions.tolist(), roles * self.copies, strict=True))
        return tuple(Atom((x, y), role, i // size, vertex) for i, ((x, y), (role, vertex)) in atoms)

    @property
    def anchors(self) -> tuple[int, ...]:
        """The places in the register of the atoms that only shift their neighbours' energies."""
        return tuple(i for i, atom in enumerate(self.atoms) if atom.role == "anchor")

    @cached_property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """The register's index pairs that blockade each other, in all repetitions of the layout."""
        starts = [replica * self._replica_size for replica in range(self.copies)]
        return tuple((i + start, j + start) for start in starts for i, j in self.embedding.bonds)

    @property
    def atom_graph(self) -> nx.Graph:
        """The blockade graph on the qubit ids, with each atom's ideal ``weight`` and ``pos``."""
        ids, graph = self._qubit_ids, nx.Graph()
        for qubit, weight, (x, y) in zip(ids, self.atom_weights, self.positions, strict=True):
            graph.add_node(qubit, weight=weight, pos=(float(x), float(y)))
        graph.add_edges_from((ids[i], ids[j]) for i, j in self.bonds)
        return graph

    def readout(self, bits: str) -> Any:
        """Return the solution in the bits of one repetition of the layout, where 1 is Rydberg."""
        if self.copies > 1 and isinstance(bits, str) and len(bits) == len(self.trap_ids):
            raise InputError(
                f"The bitstring holds {self.copies} replicas, but readout takes one of "
                f"{self._replica_size} bits. decode splits whole shots."
            )
        if isinstance(bits, str) and self._replica_size > len(self.embedding):
            if len(bits) != self._replica_size or not is_bitstring(bits):
                raise InputError(
                    f"The bitstring is {bits!r:.80}, but must be {self._replica_size} 0s and 1s: "
                    "one for each atom, anchors included."
                )
            # The rest are anchors, which only shift their neighbours' energies.
            bits = bits[: len(self.embedding)]
        # Ignore vertices that the problem's reduction dropped, such as those of weight zero.
        chosen_vertices = self.embedding.chosen(bits) - self._dropped_vertices
        return self.problem._interpret_encoded(chosen_vertices)

    @property
    def _replica_size(self) -> int:
        """The number of atoms in one repetition of the layout in the register.

        Two weightings may add anchors to the embedding: atoms that only shift others' energies.
        """
        if self.weighting not in ("anchors", "couplings"):
            return len(self.embedding)
        return max(len(self.trap_ids) // self.copies, len(self.embedding))

    @cached_property
    def _could_avoid_local_detuning(self) -> bool:
        """Whether Aquila's experimental local detuning is used though the problem needs no weights.

        This applies only to the weighting "chain", which spreads a weight over its vertex's atoms.
        """
        has_map = len(set(self.atom_detunings)) > 1 and Limits.of(self.device).on_braket
        return has_map and self.weighting == "chain" and self.problem.unweighted() is not None

    @cached_property
    def _target(self) -> Target:
        """The problem's weights, conflicts and couplings, on the embedding's vertices."""
        return Target.of(self.problem, self.embedding)

    def _replica(self, number: int = 0) -> Replica:
        """Return the atoms of one repetition of the layout, with the device's rules for a drive."""
        scales = Scales(Limits.of(self.device), self.embedding.lattice)
        positions = np.split(self.positions, self.copies)[number]
        return Replica(self.problem, self.embedding, scales, self.spacing, positions)

    @cached_property
    def _qubit_ids(self) -> list[str]:
        """The atoms' names in the register."""
        return [f"q{i}" for i in range(len(self.trap_ids))]

    @cached_property
    def _dropped_vertices(self) -> frozenset[Hashable]:
        """The embedded vertices that the reduced problem drops, such as those of weight zero."""
        return frozenset(self.embedding.vertices).difference(self.problem._encoded_reduction.graph)

    def _check_register(self) -> None:
        """Refuse atoms that the device rejects, or that are not distant copies of the embedding."""
        try:
            self.device.validate_register(self.register)
        except (ValueError, TypeError) as error:
            cause = error.__cause__ or error
            raise InputError(f"{self.device.name} refuses the register: {cause}") from error
        points = self.positions / longest_bond_length(self.embedding, self.spacing)
        replicas = points.reshape(self.copies, -1, 2)[:, : len(self.embedding)]
        # Anchors are extra atoms that shift energies. The layout moves to suit them, so it may
        # be displaced by any amount. Loading checks its energies instead.
        allowed = np.inf if self.weighting == "anchors" else _MAX_DISPLACEMENT
        close_pairs = KDTree(points).query_pairs(_LEAST_REPLICA_GAP, output_type="ndarray")
        one_replica, other_replica = close_pairs.T // self._replica_size
        intended = points_in_bond_lengths(self.embedding)
        is_displaced = (largest_displacement(intended, replica) > allowed for replica in replicas)
        if (one_replica != other_replica).any() or any(is_displaced):
            raise InputError("The encoding's traps do not form its embedding at its spacing.")

    def _check_drive(self) -> None:
        """Refuse an amplitude or detunings beyond the device's limits."""
        limits, name = Limits.of(self.device), self.device.name
        if not (0 < self.amplitude <= limits.max_amplitude):
            raise InputError(f"{name} cannot drive an amplitude of {self.amplitude} rad/µs.")
        if not (0 < self.detuning <= limits.max_detuning):
            raise InputError(f"{name} cannot reach a detuning of {self.detuning} rad/µs.")
        if not all(0 <= detuning <= self.detuning for detuning in self.atom_detunings):
            raise InputError(f"An atom's detuning lies outside 0 to {self.detuning} rad/µs.")
        total = sum(self.detuning - detuning for detuning in self.atom_detunings)
        if total and limits.dmm is None:
            raise InputError(f"The atoms' detunings differ, but {name} has no local detuning.")
        if total > limits.max_total_detuning:
            raise InputError(
                f"The local detunings add up to {-total:.5g} rad/µs, but {name} allows "
                f"{-limits.max_total_detuning:.5g} rad/µs."
            )


def check_suits(embedding: Embedding, problem: Problem) -> None:
    """Refuse an embedding of another graph than the problem's reduction.

    It may also hold vertices of the problem's graph that the reduction leaves out, such as those
    of weight zero, so that one embedding serves for any weights.
    """
    graph, labels = problem._encoded_reduction.graph, embedding.vertices
    if embedding.has_couplings != bool(problem._encoded_reduction.couplings):
        raise InputError(
            "Of the embedding and the problem, only one has couplings. Leave the embedding out."
        )
    known, optional = set(labels), getattr(problem, "graph", None) or ()
    laid_out = nx.Graph((labels[u], labels[v]) for u, v in embedding.edges)
    if embedding.has_couplings:
        # A large coupling (quadratic term) may be laid out as a blockade edge, so ignore those.
        # A layout with couplings may have no extra vertices.
        names, optional = list(graph), ()
        laid_out.remove_edges_from(
            (names[u], names[v]) for u, v, _ in problem._encoded_reduction.couplings
        )
    faults = [
        *(f"lacks the vertex {v!r}" for v in graph if v not in known),
        *(f"has a vertex {v!r} too many" for v in labels if v not in graph and v not in optional),
        *(f"lacks the edge {edge!r}" for edge in graph.edges if not laid_out.has_edge(*edge)),
        *(
            f"has an edge {(u, v)!r} too many"
            for u, v in laid_out.edges
            if u in graph and v in graph and not graph.has_edge(u, v)
        ),
    ]
    if faults:
        raise InputError(
            f"The embedding is of another graph: it {faults[0]}. Make one with embed(problem), "
            "or leave it out."
        )


def _check_saved_atoms(encoding: Encoding) -> Encoding:
    """Return a loaded encoding, unless its weights or positions do not belong to its problem.

    Each replica, or repetition of the layout, is checked by its ideal weights and final detunings.
    The stated resolution bounds the ground state's miss of the optimum. If the saved detunings do
    not prove it, it becomes an estimate.
    """
    if not encoding.trap_ids:
        return encoding
    weighting = WEIGHTINGS[encoding.weighting]
    stated_miss = encoding.resolution * encoding._target.weight_per_value  # in units of weight
    weights = np.reshape(encoding.atom_weights, (encoding.copies, -1))
    detunings = np.reshape(encoding.atom_detunings, (encoding.copies, -1))
    energy_per_weight, replica_by_detunings = encoding.scale, {}
    for number in range(encoding.copies):
        replica = encoding._replica(number)
        replica_by_detunings[tuple(detunings[number])] = replica
        # Anchors, extra atoms that shift energies, give the weights only at the saved drive.
        if encoding.weighting == "anchors":
            drive = replace(
                replica.scales, amplitude=encoding.amplitude, detuning=encoding.detuning
            )
            replica = replace(replica, scales=drive)
        if not weighting.matches_problem(replica, weights[number], detunings[number]):
            raise InputError(
                "The atoms' weights are not those of the saved problem, so one of them was edited. "
                "For other weights, encode the problem again with this embedding."
            )
        fault = weighting.detuning_fault(replica, detunings[number], energy_per_weight, stated_miss)
        if fault := fault or weighting.position_fault(replica, stated_miss):
            raise InputError(f"The saved atoms were edited: {fault}. Encode the problem again.")
    # With anchors the proof needs energy scales from their fit, which are not saved.
    # `position_fault` has checked their accuracy instead.
    if encoding.resolution_is_estimate or encoding.weighting == "anchors":
        return encoding
    # Replicas with equal detunings share one proof. The stated miss is rounded, hence the margin.
    for atom_detunings, replica in replica_by_detunings.items():
        bound = replica.max_weight_below_optimum(np.array(atom_detunings), energy_per_weight)
        if bound is None or bound > stated_miss * (1 + 1e-4):
            return replace(encoding, resolution_is_estimate=True)
    return encoding
