"""Every way to put a crossing gadget on the lattice, derived from the library's data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.embedding.compact.tools import Table
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import IDENTITY, TRIANGULAR, Site, Symmetry, transform

WEIGHTED_CROSSINGS = (library.CROSSING_WITH_EDGE, library.CROSSING)
UNIFORM_CROSSINGS = (library.UNWEIGHTED_CROSSING,)

FULL_CHARGE = 2
"""A copy follows its vertex with this charge, a negation with the opposite."""

# The two kinds of pose. The second also makes the edge, so only neighbours can use it.
FREE, WITH_EDGE = 0, 1

_PLACE = [("q", "i2"), ("r", "i2"), ("first", "i4"), ("size", "i2")]
PART = np.dtype([*_PLACE, ("charges", "i2", 2), ("turned", "i4", 2)], align=True)
"""One atom of a pose. A pose is ``size`` rows from ``first`` on: four pins, and then its body.

In its first row, ``turned`` holds the poses that it becomes by 60° to the left and to the right.
"""
_TURNS: tuple[Symmetry, ...] = ((0, 1), (-1, 1)), ((1, -1), (1, 0))


class Pose(NamedTuple):
    """A crossing about the origin. Pins 0 and 2 are copies of one vertex, 1 and 3 of the other.

    Where a wire of the gadget inverts, one of its own pins is a negation and counts as body,
    and a copy beyond it is the pin.
    """

    gadget: Gadget
    sites: tuple[Site, ...]
    """Those of the gadget, in its order."""
    pins: tuple[Site, ...]
    negations: tuple[tuple[Site, int], ...]
    """The gadget's pins that are negations, each with its wire."""


class Catalogue(NamedTuple):
    """The poses by their first row in ``parts``; ``choices[kind]`` is a count and then rows."""

    poses: dict[int, Pose]
    parts: Table
    choices: Table


def catalogue(uniform: bool) -> Catalogue:
    """The crossings that a layout may use."""
    return catalogue_of(UNIFORM_CROSSINGS if uniform else WEIGHTED_CROSSINGS)


@cache
def catalogue_of(gadgets: tuple[Gadget, ...]) -> Catalogue:
    """All polarities, rotations and reflections of these crossings."""
    poses: dict[int, Pose] = {}
    firsts: dict[Hashable, int] = {}
    rows: list[tuple[Site, int, int, tuple[int, ...]]] = []
    for upright in (pose for gadget in gadgets for pose in _polarities(gadget)):
        charges = _body_charges(upright)
        for pose, swapped in _turns(upright):
            first, size = len(rows), 4 + len(charges)
            if firsts.setdefault(_form(pose, IDENTITY), first) == first:
                poses[first] = pose
                rows += [(pin, first, size, (0, 0)) for pin in pose.pins]
                rows += [
                    (pose.sites[atom], first, size, pair[::-1] if swapped else pair)
                    for atom, pair in charges.items()
                ]
    parts = np.array([(*site, *rest, (0, 0)) for site, *rest in rows], dtype=PART)
    choices = np.zeros((2, 1 + len(poses)), dtype=np.int64)
    for first, pose in poses.items():
        parts["turned"][first] = [firsts[_form(pose, turn)] for turn in _TURNS]
        of_kind = choices[WITH_EDGE if _makes_edge(pose.gadget) else FREE]
        of_kind[0] += 1
        of_kind[of_kind[0]] = first
    return Catalogue(poses, parts, choices)


def _form(pose: Pose, symmetry: Symmetry) -> Hashable:
    """What tells a pose from others, after a symmetry."""
    groups = pose.pins[::2], pose.pins[1::2], pose.sites
    return tuple(frozenset(transform(sites, symmetry)) for sites in groups)


def _makes_edge(gadget: Gadget) -> bool:
    return not gadget.stands_for_edges_between_pins and len(gadget.ground_states) < 4


def _polarities(gadget: Gadget) -> Iterator[Pose]:
    """The gadget where it lies, with each choice of negation and copy on a wire that inverts."""
    sites = tuple(gadget.sites)
    own = [sites[pin] for pin in gadget.pins]
    choices: list[Sequence[tuple[Site, Site, Site | None]]] = []
    for wire in (0, 1):
        a, b = own[wire::2]
        row = gadget.ground_states[0]
        if not gadget.stands_for_edges_between_pins and row[wire] == row[wire + 2]:
            choices.append([(a, b, None)])
            continue
        choices.append(
            [(copy, b, a) for copy in _touching_only(a, sites)]
            + [(a, copy, b) for copy in _touching_only(b, sites)]
        )
    for first, second in product(*choices):
        pins = first[0], second[0], first[1], second[1]
        negations = tuple((s, wire) for wire, s in enumerate((first[2], second[2])) if s)
        if len(set(pins)) == 4 and (_makes_edge(gadget) or not TRIANGULAR.bonds(pins)):
            yield Pose(gadget, sites, pins, negations)


def _touching_only(pin: Site, sites: tuple[Site, ...]) -> list[Site]:
    return [
        site
        for site in TRIANGULAR.neighbours(pin)
        if {site, *TRIANGULAR.neighbours(site)}.intersection(sites) == {pin}
    ]


def _turns(pose: Pose) -> Iterator[tuple[Pose, bool]]:
    """The pose under each symmetry about its middle, also with its two wires swapped."""
    points = TRIANGULAR.positions(pose.sites)
    q, r = pose.sites[int(((points - points.mean(axis=0)) ** 2).sum(axis=1).round(6).argmin())]
    for symmetry, swapped in product(TRIANGULAR.symmetries, (False, True)):
        (shift,) = transform([(-q, -r)], symmetry)
        pins = pose.pins[1:] + pose.pins[:1] if swapped else pose.pins
        negations = tuple(
            (transform([site], symmetry, shift)[0], wire ^ swapped) for site, wire in pose.negations
        )
        moved = (tuple(transform(sites, symmetry, shift)) for sites in (pose.sites, pins))
        yield Pose(pose.gadget, next(moved), next(moved), negations), swapped


def _body_charges(pose: Pose) -> dict[int, tuple[int, int]]:
    """How the occupation of each atom of the body follows the two vertices, to first order."""
    body = [i for i, site in enumerate(pose.sites) if site not in pose.pins]
    off, first, second = (_excited(pose, pins) for pins in ((), pose.pins[::2], pose.pins[1::2]))
    both = None if _makes_edge(pose.gadget) else _excited(pose, pose.pins)

    def charge(atom: int, alone: set[int], other: set[int]) -> int:
        step = (atom in alone) - (atom in off)
        return step + (step if both is None else (atom in both) - (atom in other))

    return {atom: (charge(atom, first, second), charge(atom, second, first)) for atom in body}


def _excited(pose: Pose, pins: tuple[Site, ...]) -> set[int]:
    """A heaviest state of the body beside these excited pins."""
    blocked = {*pose.pins, *(site for pin in pins for site in TRIANGULAR.neighbours(pin))}
    allowed = nx.complete_graph(i for i, site in enumerate(pose.sites) if site not in blocked)
    allowed.remove_edges_from(pose.gadget.edges)
    nx.set_node_attributes(allowed, dict(enumerate(map(int, pose.gadget.weights))), "weight")
    return set(nx.max_weight_clique(allowed)[0])
