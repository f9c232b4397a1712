"""One run of the anneal on the lattice, from a legal layout to a smaller one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.blueprint import Blueprint, Stamp
from pulser_tlsg.embedding.compact import board as fine
from pulser_tlsg.embedding.compact.board import BODY, COPY, CROSSTALK_UNIT, NEGATION
from pulser_tlsg.embedding.compact.moves import anneal
from pulser_tlsg.embedding.compact.poses import catalogue
from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import Table
from pulser_tlsg.lattice import TRIANGULAR, Site, transform

_MARGIN = 4
_SLICE = 1_000_000
TUNE = dict(
    shift=0.08, restamp=0.6, add=0.08, chain=0.15, ball=6, ballpow=1.3, depth=5, slack=2.0, xt=1.0
)
STATS = np.zeros((8, 4), int)


class Heat(NamedTuple):
    """The temperatures of a run in atoms, and the cost of an atom for each spacing off centre."""

    first: float
    last: float
    pull: float


class Layout(NamedTuple):
    """Atoms, how far they reach out of the outline, and their cost without the pull."""

    atoms: Table
    excess: float
    cost: float


def sites_of(atoms: Table) -> list[Site]:
    """The (q, r) of each atom."""
    return list(zip(atoms["q"].tolist(), atoms["r"].tolist(), strict=True))


def shrunk(
    task: Task,
    atoms: Table,
    heat: Heat,
    work: int,
    rng: np.random.Generator,
    report: Callable[[int], None],
) -> Layout:
    """The best layout that an anneal of this much work meets."""
    atoms = atoms.copy()
    for axis in "qr":
        atoms[axis] -= round(float(atoms[axis].mean()))
    board = _board_with(task, atoms, heat.pull, rng)
    board.state["tune"][:8] = list(TUNE.values())[:8]
    best, lifted = fine.room_for_atoms(board), fine.room_for_atoms(board)
    slices = 12 + work // _SLICE
    for temperature in np.geomspace(heat.first, heat.last, slices):
        anneal(board, best, lifted, temperature, work // slices + 1)
        report(work // slices)
    STATS[:] += board.state["stats"]
    atoms = best[: board.state["best_atoms"]].copy()
    state = _board_with(task, atoms, 0.02, rng).state
    return Layout(
        atoms, 0.0, len(atoms) + state["pull"] + TUNE["xt"] * state["crosstalk"] / CROSSTALK_UNIT
    )


def _board_with(task: Task, atoms: Table, pull: float, rng: np.random.Generator) -> fine.Board:
    radius = int(max(np.abs(atoms["q"]).max(), np.abs(atoms["r"]).max())) + _MARGIN
    board, points = fine.new_board(task, catalogue(task.uniform), radius, rng)
    board.cells["pull"] = pull * np.hypot(*points.T)
    board.state["crosstalk_weight"] = TUNE["xt"]
    fine.load(board, atoms)
    return board


def blueprint_of(atoms: Table, uniform: bool) -> Blueprint:
    """The layout in the form that every embedder hands in."""
    crossings = catalogue(uniform)
    chains: dict[int, dict[Site, int]] = {COPY: {}, NEGATION: {}}
    stamps = []
    for q, r, kind, owner, partner, part in sorted(atoms.tolist()):
        if kind != BODY:
            chains[kind][q, r] = owner
        elif pose := crossings.poses.get(part - 4):
            shift = q - int(crossings.parts[part]["q"]), r - int(crossings.parts[part]["r"])
            gadget, sites = pose.gadget, transform(pose.sites, shift=shift)
            stamps.append(Stamp(gadget.name, sites, gadget.weights, gadget.pins))
            for site, wire in pose.negations:
                chains[NEGATION][site[0] + shift[0], site[1] + shift[1]] = (owner, partner)[wire]
    return Blueprint(chains[COPY], chains[NEGATION], stamps)
