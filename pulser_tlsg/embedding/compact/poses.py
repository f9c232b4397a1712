"""Every way to put a crossing gadget on the triangular lattice, as a table for the kernels."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.embedding.own_gadgets import (
    CROSSING_WITH_EDGE,
    cannot_serve,
    exits,
    in_place_of,
    role_of,
    wirings,
)
from pulser_tlsg.embedding.search_tools import LayoutTask, Structs
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import IDENTITY, TRIANGULAR, Site, Symmetry, transform

WEIGHTED_CROSSINGS = (library.CROSSING_WITH_EDGE, library.CROSSING)
UNIFORM_CROSSINGS = (library.UNWEIGHTED_CROSSING,)

MAX_POSE_REACH = 6
"""The largest coordinate of a pose's atom about its middle, which the board's rim allows."""

FULL_SLOPE = 2
"""The slope of a copy's occupation with respect to its vertex, doubled to keep halves whole."""

# The two kinds of pose. The second also makes an edge, so only adjacent vertices can use it.
WITHOUT_EDGE, WITH_EDGE = 0, 1

_POSE_ATOM = np.dtype(
    [
        ("q", "i2"),
        ("r", "i2"),
        ("pose", "i4"),  # the first row of its pose, which also serves as the pose's number
        ("size", "i2"),  # the number of rows of its pose: four pins, and then the body
        ("slopes", "i2", 2),  # of its occupation, with respect to each of the two vertices
        ("rotated", "i4", 2),  # in a first row, the pose after 60° anticlockwise and clockwise
    ],
    align=True,
)
_ROTATIONS: tuple[Symmetry, ...] = ((0, 1), (-1, 1)), ((1, -1), (1, 0))


class Pose(NamedTuple):
    """One orientation of a crossing. Pins 0 and 2 are copies of one vertex, 1 and 3 of the other.

    Where a wire of the gadget inverts, one of its own pins is a negation and counts as body,
    and a copy beyond it is the pin.
    """

    gadget: Gadget
    sites: tuple[Site, ...]
    """The sites of the gadget's atoms, in the gadget's order."""
    pins: tuple[Site, ...]
    negations: tuple[tuple[Site, int], ...]
    """The gadget's pins that are negations, each with its wire."""


class PoseTable(NamedTuple):
    """All poses of some crossings, each numbered by its first row in ``pose_atoms``.

    A row of ``poses_by_kind`` holds the count of the poses of that kind, and then their numbers.
    """

    poses: dict[int, Pose]
    pose_atoms: Structs
    poses_by_kind: Structs


def crossings_of(task: LayoutTask) -> tuple[Gadget, ...]:
    """Return the crossing gadgets that a layout may use: the user's, or else the library's.

    The last one is the plain crossing, which puts no edge between its two vertices.
    """
    known = UNIFORM_CROSSINGS if task.uniform else WEIGHTED_CROSSINGS
    return tuple(in_place_of(gadget, task.gadgets) for gadget in known)


@cache
def pose_table(gadgets: tuple[Gadget, ...]) -> PoseTable:
    """Return the table of every pose, or way to place these crossing gadgets on the lattice.

    It covers each choice of pins (the four atoms at which the wires end), rotation and reflection,
    and lists equal poses once. A pose takes four rows for its pins, and then one for each other
    atom, and is numbered by its first row. An atom's two slopes say how its occupation changes when
    each of the crossing vertices is chosen. Each row of ``poses_by_kind``, without and with an
    edge, holds a count and then the poses' numbers.
    """
    poses: dict[int, Pose] = {}
    number_of: dict[Hashable, int] = {}
    # A row holds a site, its pose's first row, its pose's number of rows, and two slopes.
    rows: list[tuple[Site, int, int, tuple[int, ...]]] = []
    for upright in (pose for gadget in gadgets for pose in _unrotated_poses(gadget)):
        slopes = _body_slopes(upright)
        for pose, swapped in _orientations(upright):
            if np.abs([*pose.sites, *pose.pins]).max() > MAX_POSE_REACH:
                reason = f"it reaches over {MAX_POSE_REACH} sites from its middle"
                raise cannot_serve(pose.gadget, f"{reason}, which only the crossing method allows")
            first, size = len(rows), 4 + len(slopes)
            if number_of.setdefault(_pose_key(pose, IDENTITY), first) == first:
                poses[first] = pose
                rows += [(pin, first, size, (0, 0)) for pin in pose.pins]
                rows += [
                    (pose.sites[atom], first, size, pair[::-1] if swapped else pair)
                    for atom, pair in slopes.items()
                ]
    # The last field, filled in below, is the pose after a turn of 60° each way.
    pose_atoms = np.array([(*site, *rest, (0, 0)) for site, *rest in rows], dtype=_POSE_ATOM)
    poses_by_kind = np.zeros((2, 1 + len(poses)), dtype=np.int64)
    for first, pose in poses.items():
        pose_atoms["rotated"][first] = [
            number_of[_pose_key(pose, rotation)] for rotation in _ROTATIONS
        ]
        of_kind = poses_by_kind[WITH_EDGE if _makes_edge(pose.gadget) else WITHOUT_EDGE]
        of_kind[0] += 1
        of_kind[of_kind[0]] = first
    return PoseTable(poses, pose_atoms, poses_by_kind)


def _pose_key(pose: Pose, symmetry: Symmetry) -> Hashable:
    """Return a key that is equal for crossings with the same sites and wires, after a symmetry.

    Pins 0 and 2 are the ends of one wire, and 1 and 3 those of the other.
    """
    groups = pose.pins[::2], pose.pins[1::2], pose.sites
    return tuple(frozenset(transform(sites, symmetry)) for sites in groups)


def _makes_edge(gadget: Gadget) -> bool:
    """Return whether a crossing forbids both vertices to be chosen, and so encodes their edge."""
    return role_of(gadget) == CROSSING_WITH_EDGE


def _unrotated_poses(gadget: Gadget) -> Iterator[Pose]:
    """Yield each way to end both wires of a crossing gadget in copies of their vertices.

    A copy is an atom that is excited if its vertex is chosen. A wiring orders the pins, the
    gadget's terminal atoms, so that the two wires alternate, and says which pins negate their
    vertex. For such a pin, the copy may be on any free site beside it. The four copies may touch
    each other only in a crossing with edge. A result holds the gadget, its sites, the sites of the
    four copies, and each negating pin as (site, wire 0 or 1).
    """
    sites = gadget.sites
    for wiring in wirings(gadget):
        # The other orders of the pins only swap the wires or their ends.
        if wiring[0] != min(wiring) or wiring[1] > wiring[3]:
            continue
        negations = tuple((sites[p.atom], k % 2) for k, p in enumerate(wiring) if p.is_negation)
        places = (exits(gadget, p.atom) if p.is_negation else [sites[p.atom]] for p in wiring)
        for pins in product(*places):
            if len(set(pins)) == 4 and (_makes_edge(gadget) or not TRIANGULAR.bonds(pins)):
                yield Pose(gadget, sites, pins, negations)


def _orientations(pose: Pose) -> Iterator[tuple[Pose, bool]]:
    """Yield a placed crossing under each lattice symmetry, and whether its wires are swapped.

    The atom nearest to the centroid is moved to the origin. The pins of the two wires alternate, so
    shifting them by one place swaps the wires.
    """
    points = TRIANGULAR.positions(pose.sites)
    q, r = pose.sites[int(((points - points.mean(axis=0)) ** 2).sum(axis=1).round(6).argmin())]
    for symmetry, swapped in product(TRIANGULAR.symmetries, (False, True)):
        (shift,) = transform([(-q, -r)], symmetry)
        pins = pose.pins[1:] + pose.pins[:1] if swapped else pose.pins
        # Each pin that negates its vertex is listed as (site, wire 0 or 1).
        negations = tuple(
            (transform([site], symmetry, shift)[0], wire ^ swapped) for site, wire in pose.negations
        )
        moved = (tuple(transform(sites, symmetry, shift)) for sites in (pose.sites, pins))
        yield Pose(pose.gadget, next(moved), next(moved), negations), swapped


def _body_slopes(pose: Pose) -> dict[int, tuple[int, int]]:
    """Return how a crossing's inner atoms change their occupation as each vertex is chosen.

    The result has two slopes for each atom that is not a pin, one for each of the two vertices. A
    slope is summed over both states of the other vertex, so an atom that copies a vertex would have
    2. A crossing with edge forbids choosing both, so its one change counts twice.
    """
    body = [i for i, site in enumerate(pose.sites) if site not in pose.pins]
    off, first, second = (
        _body_ground_state(pose, pins) for pins in ((), pose.pins[::2], pose.pins[1::2])
    )
    both = None if _makes_edge(pose.gadget) else _body_ground_state(pose, pose.pins)

    def slope(atom: int, alone: set[int], other: set[int]) -> int:
        """Return the sum of two changes in an atom's occupation from choosing one vertex.

        One is with the other vertex off, and one with it on. ``off``, ``alone``, ``other`` and
        ``both`` are the excited atoms with no vertex chosen, only this one, only the other, and
        both. If both cannot be chosen, ``both`` is None and the first change counts twice.
        """
        step = (atom in alone) - (atom in off)
        return step + (step if both is None else (atom in both) - (atom in other))

    return {atom: (slope(atom, first, second), slope(atom, second, first)) for atom in body}


def _body_ground_state(pose: Pose, pins: tuple[Site, ...]) -> set[int]:
    """Return the heaviest independent set of a crossing's inner atoms, with these pins excited.

    ``pose`` is the crossing gadget placed on the lattice, and its pins are the sites at which the
    two wires end. The set is found as the heaviest clique of the complement graph.
    """
    blocked = {*pose.pins, *(site for pin in pins for site in TRIANGULAR.neighbours(pin))}
    allowed = nx.complete_graph(i for i, site in enumerate(pose.sites) if site not in blocked)
    allowed.remove_edges_from(pose.gadget.edges)
    nx.set_node_attributes(allowed, dict(enumerate(map(int, pose.gadget.weights))), "weight")
    return set(nx.max_weight_clique(allowed)[0])
