"""The paper's crossing lattice: one copy line for each vertex, and a gadget where two meet."""

from pulser_tlsg.embedding.crossing.layout import MAX_ATOMS, MAX_VERTICES, lay_out

__all__ = ["MAX_ATOMS", "MAX_VERTICES", "lay_out"]
