"""Compile combinatorial problems to Rydberg atoms on a triangular lattice, for Pulser."""

import lazy_loader

# Pulser and Numba take seconds to import, so each name is imported on its first use.
# The names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
