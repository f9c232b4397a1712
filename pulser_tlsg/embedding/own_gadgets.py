"""The user's own gadgets: which of the library's each replaces, and how its pins meet the chains.

A gadget's role follows from its truth table. Its pins may come in any order, and a pin may show
the opposite of its vertex, in which case it is a negation of that chain and not a copy.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import networkx as nx

from pulser_tlsg.embedding.checker import PlacedGadget
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.errors import InputError, option, warn
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import TRIANGULAR, Lattice, Site, lattice_named

CROSSING, CROSSING_WITH_EDGE = "crossing", "crossing with edge"
T_CONNECTION, BRANCH, UNWEIGHTED_CROSSING = "T-connection", "branch", "unweighted crossing"

_TRUTH_TABLE_OF_ROLE = {
    CROSSING: library.CROSSING.ground_states,
    CROSSING_WITH_EDGE: library.CROSSING_WITH_EDGE.ground_states,
    T_CONNECTION: library.T_CONNECTION.ground_states,
    BRANCH: library.BRANCH.ground_states,
}
MAX_GADGET_ATOMS = 30


class Pin(NamedTuple):
    """An atom of a gadget that belongs to a chain, as a negation or else as a copy."""

    atom: int
    is_negation: bool


Wiring = tuple[Pin, ...]
"""A gadget's pins in the library's order: pins 0 and 2 carry one vertex, and the rest the other."""


def role_of(gadget: Gadget) -> str | None:
    """Return what a gadget can serve as in a layout, such as `CROSSING`, or None."""
    role, _wirings = _role_and_wirings(gadget)
    return role


def wirings(gadget: Gadget) -> tuple[Wiring, ...]:
    """Return every way to match a gadget's pins to those of the built-in gadget it can replace.

    That is the one with the same truth table, such as the crossing. Each way lists the pins in the
    built-in gadget's order, and says which of them show the opposite of their vertex. Only the ways
    with the fewest such negations are given.
    """
    _role, pin_matchings = _role_and_wirings(gadget)
    return pin_matchings


def users_or_library_gadget(library_gadget: Gadget, own: Iterable[Gadget]) -> Gadget:
    """Return the user's gadget that does the job of a library gadget, or else the library's."""
    return next(
        (gadget for gadget in own if role_of(gadget) == role_of(library_gadget)), library_gadget
    )


def exits(gadget: Gadget, atom: int) -> list[Site]:
    """Return the empty sites where a wire can join this atom without touching any other."""
    lattice, pin = lattice_named(str(gadget.lattice)), gadget.sites[atom]
    return [
        site
        for site in lattice.neighbours(pin)
        if {site, *lattice.neighbours(site)}.intersection(gadget.sites) == {pin}
    ]


def is_unweighted(gadget: Gadget) -> bool:
    """Return whether a gadget is one for layouts in which all atoms weigh the same.

    Such a gadget is specified by the edges between its pins that it acts like. A weighted one is
    specified by a truth table, and has None in place of those edges.
    """
    return gadget.stands_for_edges_between_pins is not None


@cache
def _role_and_wirings(gadget: Gadget) -> tuple[str | None, tuple[Wiring, ...]]:
    """Return a gadget's role in a layout, such as crossing, and its wirings, or (None, ()).

    A wiring is an order of the pins, some of them negated, in which the gadget shows the truth
    table of the role. The first role that has one is taken, and only its wirings with the fewest
    negations are kept. An unweighted gadget can only be the unweighted crossing.
    """
    if is_unweighted(gadget):
        found = tuple(_unweighted_wirings(gadget))
        return UNWEIGHTED_CROSSING if found else None, found
    for role, table in _TRUTH_TABLE_OF_ROLE.items():
        if found := tuple(_wirings_for(gadget, table)):
            negations = {wiring: sum(pin.is_negation for pin in wiring) for wiring in found}
            fewest = min(negations.values())
            return role, tuple(wiring for wiring in found if negations[wiring] == fewest)
    return None, ()


def _wirings_for(gadget: Gadget, table: Sequence[str]) -> Iterator[Wiring]:
    """Yield each order and negation of a weighted gadget's pins that gives this truth table."""
    if len(gadget.pins) != len(table[0]) or len(gadget.ground_states) != len(table):
        return
    # The table has a row of zeros. Each ground state is tried as that row: its excited pins are
    # then the negations, and every ground state is read relative to it.
    for order, zeros in product(permutations(range(len(gadget.pins))), gadget.ground_states):
        rows = {"".join("01"[row[k] != zeros[k]] for k in order) for row in gadget.ground_states}
        if rows == set(table):
            yield tuple(Pin(gadget.pins[k], zeros[k] == "1") for k in order)


def _unweighted_wirings(gadget: Gadget) -> Iterator[Wiring]:
    """Yield each order and negation of the pins in which an unweighted gadget is a crossing.

    Such a gadget acts like two edges between its four pins. Each edge carries one vertex across, so
    one of its ends copies the vertex and the other negates it.
    """
    if len(gadget.pins) != 4:
        return
    edges = set(map(frozenset, gadget.stands_for_edges_between_pins or ()))
    # Pins 0 and 2 are the ends of one edge, and 1 and 3 of the other. One of each is a negation.
    for order, negations in product(permutations(range(4)), product((0, 2), (1, 3))):
        if edges == {frozenset(order[::2]), frozenset(order[1::2])}:
            yield tuple(Pin(gadget.pins[k], i in negations) for i, k in enumerate(order))


def gadget_tuple(gadgets: Gadget | Iterable[Gadget] | None) -> tuple[Gadget, ...]:
    """Return the option ``gadgets`` as a tuple, or refuse it if it holds anything else."""
    is_list = isinstance(gadgets, Iterable) and not isinstance(gadgets, str)
    found = () if gadgets is None else tuple(gadgets) if is_list else (gadgets,)  # type: ignore[arg-type]
    for item in found:
        if not isinstance(item, Gadget):
            raise InputError(
                f"gadgets holds an object of type {type(item).__name__}, but must be a list of "
                "Gadget objects, such as load(path) or the best of a search's result.",
                at="gadgets",
            )
    return found  # type: ignore[return-value]


def cannot_serve(gadget: Gadget, reason: str) -> InputError:
    """Return the error that refuses a gadget for a reason."""
    return InputError(f"The gadget {gadget.name!r} cannot serve: {reason}.", at="gadgets")


def check_gadgets(
    gadgets: Sequence[Gadget], method: str, lattice: Lattice, *, uniform: bool
) -> None:
    """Refuse gadgets that this kind of layout cannot use, or two for one role, such as crossing.

    ``uniform`` says that all atoms share one detuning.
    """
    for index, gadget in enumerate(gadgets):
        reason = _why_unusable(gadget, lattice)
        if reason := reason or _why_unsuited(gadget, method, lattice, uniform=uniform):
            raise cannot_serve(gadget, reason)
        if role_of(gadget) in map(role_of, gadgets[:index]):
            raise cannot_serve(gadget, f"it is the second {role_of(gadget)} given. Keep one")


def _why_unusable(gadget: Gadget, lattice: Lattice) -> str | None:
    """Return why no layout on this lattice can use a gadget, or None.

    Its role is the job that its truth table fits, such as crossing two wires, or None for no job.
    """
    role = role_of(gadget)
    if gadget.lattice is None:
        return "it has edges but no sites, so its atoms have no positions"
    if gadget.lattice != lattice.name:
        remedy = option("lattice", gadget.lattice)
        if gadget.lattice == "kings":  # Only the crossing method works on that lattice.
            remedy = f"{option('method', 'crossing')} and {remedy}"
        return f"its sites are on the {gadget.lattice!r} lattice. Give {remedy}"
    if role is None and is_unweighted(gadget):
        return "the only unweighted gadget in a layout is the crossing of the edges 0-2 and 1-3"
    if role is None:
        tables = _TRUTH_TABLE_OF_ROLE.items()
        known = "; ".join(f"the {name} has {','.join(rows)}" for name, rows in tables)
        return f"no gadget in a layout has its table {','.join(gadget.ground_states):.80} ({known})"
    if len(gadget) > MAX_GADGET_ATOMS:
        return f"it has {len(gadget)} atoms, but the limit is {MAX_GADGET_ATOMS}"
    if any(weight != int(weight) for weight in gadget.weights):
        return "its weights must be whole numbers, in units of the weight at the end of a wire"
    for pin in gadget.pins:
        if not exits(gadget, pin):
            return f"no wire can reach the pin at {gadget.sites[pin]} without touching other atoms"
    if lattice == TRIANGULAR and len(gadget.pins) == 4 and not _wires_can_cross(gadget):
        return "its two wires do not cross: their pins must alternate around it"
    if role in (CROSSING_WITH_EDGE, T_CONNECTION) and not _has_contact(gadget):
        return (
            "a copy of each of its two vertices must be among its pins and touch the other, or a "
            "shot that respects the blockade could choose both"
        )
    return None


def _wires_can_cross(gadget: Gadget) -> bool:
    """Return whether the pins of a four-pin gadget's two wires can alternate around its rim.

    That holds if its graph stays planar inside a ring through the pins that alternates between the
    two wires. An extra vertex joined to the whole ring stands for the outside, and keeps the bonds
    inside.
    """
    # A wiring lists the pins alternately for the two wires. All wirings give the same ring.
    graph, ring = nx.Graph(gadget.edges), [pin.atom for pin in wirings(gadget)[0]]
    nx.add_cycle(graph, ring)
    nx.add_star(graph, ["outside", *ring])
    return bool(nx.is_planar(graph))


def _has_contact(gadget: Gadget) -> bool:
    """Return whether a pin of one of the gadget's two vertices touches a pin of the other.

    Pins that negate their vertex do not count.
    """
    # A wiring lists the pins alternately for the first and the second vertex. This gadget's wirings
    # all group and negate the pins alike, and differ only in their order, so the first is used.
    wiring = wirings(gadget)[0]
    pins_of_first, pins_of_second = wiring[::2], wiring[1::2]
    return any(
        (min(a.atom, b.atom), max(a.atom, b.atom)) in gadget.edges
        for a, b in product(pins_of_first, pins_of_second)
        if not (a.is_negation or b.is_negation)
    )


def _needs_negating_pin(gadget: Gadget) -> bool:
    """Return whether a gadget does its job only if some pin shows the opposite of its vertex.

    A wiring is one way to connect its pins to the vertices' chains, each as a copy or a negation.
    """
    return all(any(pin.is_negation for pin in wiring) for wiring in wirings(gadget))


def _why_unsuited(gadget: Gadget, method: str, lattice: Lattice, *, uniform: bool) -> str | None:
    """Return why the layouts of this method have no place for a valid gadget, or None.

    Its role is the job that its truth table fits, such as crossing two wires. In a ``uniform``
    layout all atoms share one detuning. A branch forks a wire, and the only one that fits is a
    central atom with three pins that all copy the vertex.
    """
    role = role_of(gadget)
    if uniform and role != UNWEIGHTED_CROSSING:
        return "it has weights, but the only gadget of a uniform layout is the unweighted crossing"
    if not uniform and role == UNWEIGHTED_CROSSING:
        return f"it is unweighted, and so needs {option('uniform', True)}"
    if role == T_CONNECTION and (method != "crossing" or lattice != TRIANGULAR):
        return (
            "only the triangular crossing lattice has T-connections, and in other layouts the "
            f"chains simply touch. Give {option('method', 'crossing')} on the triangular lattice"
        )
    if role == BRANCH and method == "crossing":
        return f"the crossing lattice has no branch. Leave {option('method')} out"
    if role == BRANCH and (len(gadget) != 4 or _needs_negating_pin(gadget)):
        return (
            "a branch must be one atom between three pins. A larger one has no place in a compact "
            "layout, whose chains can branch at any copy without a gadget"
        )
    return None


def _placed_in_role(embedding: Embedding, gadget: Gadget) -> list[PlacedGadget]:
    """Return the embedding's gadgets that do the job of this one, such as crossing two wires."""
    if embedding.has_couplings:  # Its crossings are of a kind that no other gadget replaces.
        return []
    role = role_of(gadget)
    return [placed for placed in embedding.gadgets if _role_in(embedding, placed) == role]


def _role_in(embedding: Embedding, placed: PlacedGadget) -> str:
    """Return the job of an embedding's gadget, as read from its pins.

    Three pins make a branch if they copy one vertex, or else a T-connection. Four make a crossing,
    which has an edge if two of them touch. A uniform layout has only unweighted crossings.
    """
    pins = set(placed.pins)
    if embedding.uniform:
        return UNWEIGHTED_CROSSING
    if len(pins) == 3:
        return BRANCH if len({embedding.vertex_of_copy[pin] for pin in pins}) == 1 else T_CONNECTION
    has_contact = any(pins.intersection(embedding.neighbours[pin]) for pin in pins)
    return CROSSING_WITH_EDGE if has_contact else CROSSING


def check_gadgets_are_used(embedding: Embedding, gadgets: Iterable[Gadget]) -> None:
    """Refuse a layout that uses another gadget for the job, such as crossing, of one of these.

    Gadgets are compared by name and by the weights of their inner atoms, as placing a gadget may
    change those of its pins. One whose job does not occur gives a warning.
    """
    if not len(embedding):
        return
    for gadget in gadgets:
        inner_weights = {
            k: weight for k, weight in enumerate(gadget.weights) if k not in gadget.pins
        }
        if not (found := _placed_in_role(embedding, gadget)):
            warn(f"The layout has no {role_of(gadget)}, so the gadget {gadget.name!r} is unused.")
        for placed in found:
            has_same_weights = inner_weights.items() <= set(enumerate(placed.weights))
            if placed.name != gadget.name or not has_same_weights:
                reason = f"the embedding has another {role_of(gadget)}. Leave one out"
                raise cannot_serve(gadget, reason)
