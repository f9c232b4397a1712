"""Gadgets by brute force over every subset of the atoms."""

from itertools import product


def ground_states(weights, edges):
    """The top weight, and every independent set that has it, as tuples of bits."""
    states = [
        bits
        for bits in product((0, 1), repeat=len(weights))
        if not any(bits[i] and bits[j] for i, j in edges)
    ]
    totals = [sum(w for w, bit in zip(weights, bits, strict=True) if bit) for bits in states]
    top = max(totals)
    return top, [bits for bits, total in zip(states, totals, strict=True) if total == top]


def rows_of(states, pins):
    """The states' rows, sorted, with repeats."""
    return tuple(sorted("".join(str(bits[pin]) for pin in pins) for bits in states))
