"""Fit the default schedule of free layouts, by the gradient of the raw success.

The graphs are random, and none is among those whose figures the manual reports. To reach 26 atoms,
the state holds only the configurations that respect the blockade, and violations of it enter as a
second-order shift. All weightings of one layout are evolved together, along an array's last axis.
A whole fit takes about an hour.
"""

from __future__ import annotations

import argparse
import random
import warnings
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import networkx as nx
import numba
import numpy as np

import pulser_tlsg as tlsg
from pulser_tlsg.encoding.energy import interactions
from pulser_tlsg.exact.mwis import adjacency_matrix, all_independent_sets

STEPS, STEP = 400, 0.015
"""The number of time steps, and their length in µs."""
WEIGHTINGS, MAX_CONFIGURATIONS = 16, 70_000
FLOOR = 0.005
"""Added to each success, so that a hopeless case does not steer the fit."""
MID_SWEEP = 0.6
"""The share of the final detunings at which the shifts from violated blockades are taken."""
SERIES = ("amplitude", "detuning", "local_detuning")


class Case(NamedTuple):
    """One layout under several weightings, which are the last axis of the last three arrays."""

    default: tlsg.Schedule
    flips: np.ndarray
    """The pairs of configurations that differ in one atom."""
    units: np.ndarray
    """The value in rad/µs that 1 stands for in each of the `SERIES`."""
    energies: np.ndarray
    """Each configuration's energy for each unit of: 1, Ω², the detuning and the local detuning."""
    optimal: np.ndarray


def case_of(graph: nx.Graph, embedding: tlsg.Embedding, seed: int) -> Case | None:
    """Return a layout with unit weights and with random ones, or None if it is too large."""
    bonds = adjacency_matrix(len(embedding), embedding.bonds)
    if (excited := all_independent_sets(bonds, MAX_CONFIGURATIONS)) is None:
        return None
    keys = excited @ (1 << np.arange(len(embedding)))
    excited, keys = excited[keys.argsort()], np.sort(keys)
    atom, upper = np.nonzero(excited.T)
    flips = np.column_stack([np.searchsorted(keys, keys[upper] - (1 << atom)), upper])

    rng, encodings = random.Random(seed), []
    weights = [[rng.randint(1, 9) if k else 1 for _ in graph] for k in range(WEIGHTINGS)]
    for row in weights:
        nx.set_node_attributes(graph, dict(zip(graph, row, strict=True)), "weight")
        encodings.append(tlsg.encode(graph, embedding=embedding))
    chosen = np.array([excited[:, list(chain.copies)].all(axis=1) for chain in embedding.chains])
    values = chosen.T @ np.transpose(weights)

    first, units = (
        encodings[0],
        np.array([(e.amplitude, e.detuning, e.detuning) for e in encodings]).T,
    )
    finals = np.array([e.atom_detunings for e in encodings]).T
    fields = excited @ (first.device.interaction_coeff * interactions(first.positions))
    violations = np.where(excited @ bonds, fields - MID_SWEEP * finals.mean(axis=1), np.inf)
    shared = (fields * excited / 2, -0.25 / violations, -1.0 * excited)
    columns = [part.sum(axis=1, keepdims=True) for part in shared]
    energies = np.broadcast_arrays(*columns, excited @ (finals / units[1] - 1))
    default, optimal = tlsg.Schedule.default_for(first), values == values.max(axis=0)
    return Case(default, flips, units, np.array(energies, np.float32), optimal)


def cases(first_seed: int, small: bool) -> Iterator[Case]:
    """Yield connected graphs on up to 15 atoms if ``small``, and otherwise on more."""
    for seed in count(first_seed):
        order = (6 if small else 10) + seed % 5
        graph = nx.gnm_random_graph(order, 3 * order // 2 + seed % 3, seed)
        if seed % 2:
            graph = nx.random_regular_graph(3, order // 2 * 2, seed)
        if not nx.is_connected(graph):
            continue
        first = tlsg.encode(graph, placement="free", effort=0.4)
        is_usual = (len(first.atoms) <= 15) == small and first.detuning > 3.1 * first.amplitude
        if is_usual and (case := case_of(graph, first.embedding, seed)):
            yield case


@numba.njit(fastmath=True)
def drive(state: np.ndarray, flips: np.ndarray, angles: np.ndarray) -> None:
    """Rotate each pair of configurations in turn, by one angle for each weighting."""
    stay, move = np.cos(angles), (-1j * np.sin(angles)).astype(np.complex64)
    for lower, upper in flips:
        for k in range(len(angles)):
            down, up = state[lower, k], state[upper, k]
            state[lower, k] = stay[k] * down + move[k] * up
            state[upper, k] = move[k] * down + stay[k] * up


@numba.njit(fastmath=True)
def drive_overlap(left: np.ndarray, right: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """Return the imaginary part of the sum of σx between two states, for each weighting."""
    total = np.zeros(left.shape[1], np.float32)
    for lower, upper in flips:
        for k in range(len(total)):
            total[k] += (left[lower, k].conjugate() * right[upper, k]).imag
            total[k] += (left[upper, k].conjugate() * right[lower, k]).imag
    return total


def successes(
    case: Case, times: tuple[float, ...], corners: np.ndarray, slopes: np.ndarray | None = None
) -> np.ndarray:
    """Return the raw success of each weighting, under the schedule with these corners.

    The slopes of their summed logarithms by the corners are added to ``slopes``. They come from the
    adjoint state, which is the optimal part of the final state, evolved backwards.
    """
    middles = (np.arange(STEPS) + 0.5) / STEPS
    tents = np.array([np.interp(middles, times, row) for row in np.eye(len(times))])
    amplitude, detuning, local = (corners @ tents)[:, :, None] * case.units[:, None]
    factors = np.array([amplitude**0, amplitude**2, detuning, local], np.float32)
    angles = (STEP / 2 * amplitude).astype(np.float32)
    # Reversing the order of the flips in every second step makes the splitting symmetric.
    orders = case.flips, case.flips[::-1].copy()

    def phases(step: int) -> np.ndarray:
        """Return the propagator of one step without the drive."""
        angle = STEP * np.einsum("fck,fk->ck", case.energies, factors[:, step])
        return np.cos(angle) - np.complex64(1j) * np.sin(angle)

    state = np.zeros(case.optimal.shape, np.complex64)
    state[0] = 1
    for step in range(STEPS):
        drive(state, orders[step % 2], angles[step])
        state *= phases(step)
    adjoint = state * case.optimal
    found = (abs(adjoint) ** 2).sum(axis=0)
    if slopes is not None:
        rates = np.zeros((3, STEPS, WEIGHTINGS))
        for step in reversed(range(STEPS)):
            overlap, back = (adjoint.conj() * state).imag, phases(step).conj()
            rates[:, step] = np.einsum("fck,ck->fk", case.energies[1:], overlap)
            rates[0, step] *= 2 * amplitude[step]
            state, adjoint = state * back, adjoint * back
            rates[0, step] += drive_overlap(adjoint, state, case.flips) / 4
            for vector in (state, adjoint):
                drive(vector, orders[1 - step % 2], -angles[step])
            rates[0, step] += drive_overlap(adjoint, state, case.flips) / 4
        slopes += 2 * STEP * (rates * case.units[:, None] / (found + FLOOR)).sum(axis=2) @ tents.T
    return found


def corners_of(schedule: tlsg.Schedule) -> np.ndarray:
    """Return a schedule's `SERIES` as the rows of an array."""
    return np.array([getattr(schedule, name) for name in SERIES])


def fitted(training: list[Case], start: tlsg.Schedule, steps: int) -> tlsg.Schedule:
    """Return the schedule that Adam reaches on the log of the success, three layouts a step."""
    rng, corners = np.random.default_rng(0), corners_of(start)
    mean, square = np.zeros_like(corners), np.zeros_like(corners)
    for step in range(1, steps + 1):
        slopes = np.zeros_like(corners)
        for number in rng.choice(len(training), 3, replace=False):
            successes(training[number], start.times, corners, slopes)
        mean, square = 0.85 * mean + 0.15 * slopes, 0.97 * square + 0.03 * slopes**2
        rate = 0.03 * (1 - step / (steps + 3))
        moved = corners + rate * mean / (np.sqrt(square / (1 - 0.97**step)) + 1e-6)
        moved[0, 0], moved[:, -1] = 0, corners[:, -1]
        corners = moved.clip([[0], [-1], [-1]], [[1], [1], [0]])
    return tlsg.Schedule(times=start.times, **dict(zip(SERIES, corners.round(2), strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=36, help="to fit to, and as many to test")
    parser.add_argument("--steps", type=int, default=66, help="from today's default; 0 only tests")
    parser.add_argument("--small", action="store_true", help="for layouts of up to 15 atoms")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tlsg.TLSGWarning)
    held_out = list(islice(cases(8000, arguments.small), arguments.layouts))
    schedules = {"the lattice's": tlsg.Schedule(), "the default": held_out[0].default}
    if arguments.steps:
        training = list(islice(cases(6000, arguments.small), arguments.layouts))
        schedules["fitted"] = fitted(training, held_out[0].default, arguments.steps)
        print(schedules["fitted"], flush=True)
    for name, schedule in schedules.items():
        found = np.array([successes(c, schedule.times, corners_of(schedule)) for c in held_out])
        mean = np.exp(np.log(found.clip(1e-3)).mean())
        print(f"{name:14} geometric mean {mean:.3f}, median {np.median(found):.3f}")


if __name__ == "__main__":
    main()
