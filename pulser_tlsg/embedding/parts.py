"""What an embedding is made of: chains, and the joints that hold each chain together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pulser_tlsg.embedding.joint_states import JointShape


class Chain(NamedTuple):
    """The atoms of one vertex: copies are excited when it is chosen, negations when it is not."""

    copies: tuple[int, ...]
    negations: tuple[int, ...] = ()


@dataclass(frozen=True)
class PlacedGadget:
    """A gadget on some of an embedding's atoms. Its pins are copies; the rest are its own."""

    name: str
    atoms: tuple[int, ...]
    weights: tuple[int, ...]
    pins: tuple[int, ...]


@dataclass(frozen=True)
class Joint:
    """A negation or a gadget, seen as a piece that ties copies of the same vertex together.

    ``atoms`` and ``vertices`` translate the numbers of ``shape`` to the embedding's.
    """

    name: str
    atoms: tuple[int, ...]
    vertices: tuple[int, ...]
    shape: JointShape

    @classmethod
    def of(
        cls,
        gadget: PlacedGadget,
        neighbours: Sequence[Sequence[int]],
        vertex_of_copy: Mapping[int, int],
    ) -> Joint:
        """The joint of a gadget whose pins are copies."""
        local = {atom: i for i, atom in enumerate(gadget.atoms)}
        vertices = tuple(dict.fromkeys(vertex_of_copy[pin] for pin in gadget.pins))
        shape = JointShape(
            blocked=tuple(
                sum(1 << local[other] for other in neighbours[atom] if other in local)
                for atom in gadget.atoms
            ),
            weights=gadget.weights,
            wires=tuple(
                sum(1 << local[pin] for pin in gadget.pins if vertex_of_copy[pin] == vertex)
                for vertex in vertices
            ),
        )
        return cls(gadget.name, gadget.atoms, vertices, shape)

    def atoms_in(self, state: int) -> list[int]:
        """The embedding's atoms in a state of the shape."""
        return [atom for i, atom in enumerate(self.atoms) if state >> i & 1]

    def vertices_in(self, state: int) -> list[int]:
        """The vertices with an excited pin in a state of the shape."""
        wires = zip(self.vertices, self.shape.wires, strict=True)
        return [vertex for vertex, wire in wires if state & wire]
