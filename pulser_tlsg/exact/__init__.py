"""Exact solvers. Each proves its answer, or gives none past a budget of work."""
