"""An embedding as the checker and the compiler read it, with what follows from its fields."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

from pulser_tlsg.embedding.parts import Chain, Joint, PlacedGadget
from pulser_tlsg.lattice import Lattice, Site


@dataclass(frozen=True)
class EmbeddingFields:
    """What an `Embedding` holds, which documents them."""

    lattice: Lattice
    vertices: tuple[Hashable, ...]
    edges: tuple[tuple[int, int], ...]
    sites: tuple[Site, ...]
    chains: tuple[Chain, ...]
    gadgets: tuple[PlacedGadget, ...]
    method: str
    uniform: bool

    def __len__(self) -> int:
        return len(self.sites)


class Wiring(EmbeddingFields):
    """An embedding, not yet checked. This keeps the joints out of `Embedding`'s interface."""

    @cached_property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """The pairs of atoms that blockade each other."""
        return tuple(self.lattice.bonds(self.sites))

    @cached_property
    def neighbours(self) -> tuple[tuple[int, ...], ...]:
        """For each atom, those that it blockades."""
        around: list[list[int]] = [[] for _ in self.sites]
        for i, j in self.bonds:
            around[i].append(j)
            around[j].append(i)
        return tuple(map(tuple, around))

    @cached_property
    def vertex_of_copy(self) -> Mapping[int, int]:
        """For each atom that is a copy, the index of its vertex."""
        return {atom: vertex for vertex, chain in enumerate(self.chains) for atom in chain.copies}

    @cached_property
    def joints(self) -> tuple[Joint, ...]:
        """The gadgets, then each negation as the paper's two NOT gadgets."""
        wires = [
            PlacedGadget("negation", (atom, *pins), (2, 1, 1), pins)
            for chain in self.chains
            for atom in chain.negations
            for pins in [self.neighbours[atom]]
        ]
        return tuple(
            Joint.of(gadget, self.neighbours, self.vertex_of_copy)
            for gadget in (*self.gadgets, *wires)
        )
