"""The fast backend against pulser-simulation, emu-sv and emu-mps, on the same anneals.

Each emulator gets one thread. The fast backend runs at its default tolerance, with its own error
checks inside the time. Each peer gets the first settings, from rough to fine, that come within
that distance of a converged run, and only that run is timed. A peer is stopped once it is
behind another peer, or after 240 s, and its time is then a lower bound.

Finished runs are kept in --results, so the benchmark can be resumed.
"""

from __future__ import annotations

import argparse
import itertools
import json
import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

for _variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_variable}_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
import pulser  # noqa: E402
from numpy.typing import NDArray  # noqa: E402
from pulser.backend import StateResult  # noqa: E402

from pulser_tlsg.emulation import FastBackend, FastConfig  # noqa: E402

Chances = NDArray[np.float64]
Row = dict[str, Any]
# Runs the emulator, and returns a function that reads its distribution outside the timing.
Emulator = Callable[..., Callable[[], Chances]]

DISTANCE = 1e-3
CONVERGED = 5e-5
CONVERGED_PAST_20_ATOMS = 3.1e-4
DURATION = 2000
FINAL_STATE = [StateResult(evaluation_times=[1.0])]
# A peer is stopped within these times. The first lets the plot show how each one grows.
LEAST_SECONDS, MOST_SECONDS = 10.0, 240.0


def anneal(atoms: int) -> pulser.Sequence:
    """A triangular strip three atoms wide, with random weights, under the default pulse shape."""
    device, rabi = pulser.WeightedAnalogDevice, 4 * np.pi
    columns, rows = np.divmod(np.arange(atoms), 3)
    places = 7.99 * np.column_stack([columns + rows % 2 / 2, rows * 3**0.5 / 2])
    register = pulser.Register.from_coordinates(places, prefix="q").with_automatic_layout(device)
    shares = np.random.default_rng(atoms).uniform(0.1, 0.7, atoms)

    def waveform(scale: float, *values: float) -> pulser.CustomWaveform:
        times = np.linspace(0, 1, DURATION)
        return pulser.CustomWaveform(
            scale * np.interp(times, (0, 0.04, 0.15, 0.55, 0.9, 1), values)
        )

    sequence = pulser.Sequence(register, device)
    sequence.declare_channel("laser", "rydberg_global")
    weights = dict(zip(register.qubit_ids, shares, strict=True))
    sequence.config_detuning_map(register.define_detuning_map(weights), "dmm_0")
    amplitude = waveform(rabi, 0, 1, 1, 1, 0.3, 0)
    sequence.add(pulser.Pulse(amplitude, waveform(3 * rabi, -0.8, -0.8, 0, 0.8, 1, 1), 0), "laser")
    sequence.add_dmm_detuning(waveform(3 * rabi, -0.5, -0.5, -0.5, -0.9, -1, -1), "dmm_0")
    return sequence


def run_fast(sequence: pulser.Sequence, **settings: Any) -> Callable[[], Chances]:
    config = FastConfig(observables=FINAL_STATE, **settings)
    state: Any = FastBackend(sequence, config=config).run().final_state
    return lambda: np.abs(state.amplitudes_at(np.arange(1 << state.n_qudits))) ** 2


def run_qutip(sequence: pulser.Sequence, **settings: Any) -> Callable[[], Chances]:
    from pulser_simulation import QutipBackendV2, QutipConfig

    config = QutipConfig(observables=FINAL_STATE, **settings)
    state: Any = QutipBackendV2(sequence, config=config).run().final_state
    return lambda: np.abs(state.to_qobj().full().ravel()[::-1]) ** 2


def run_sv(sequence: pulser.Sequence, **settings: Any) -> Callable[[], Chances]:
    from emu_sv import SVBackend, SVConfig

    config = SVConfig(observables=FINAL_STATE, log_level=logging.ERROR, gpu=False, **settings)
    state = SVBackend(sequence, config=config).run().final_state
    return lambda: np.abs(state.data.numpy()) ** 2


def run_mps(sequence: pulser.Sequence, **settings: Any) -> Callable[[], Chances]:
    from emu_mps import MPSBackend, MPSConfig

    # The register already lists the atoms along the strip, which is the best order.
    config = MPSConfig(
        observables=FINAL_STATE,
        log_level=logging.ERROR,
        gpu=False,
        optimize_qubit_ordering=False,
        **settings,
    )
    state = MPSBackend(sequence, config=config).run().final_state

    def chances() -> Chances:
        factors = [factor.numpy() for factor in state.factors]
        while len(factors) > 1:
            pairs = itertools.zip_longest(factors[::2], factors[1::2])
            factors = [a if b is None else np.tensordot(a, b, 1) for a, b in pairs]
        return np.asarray(np.abs(factors[0].ravel()) ** 2)

    return chances


# The sizes that each peer is tried on, and its settings from rough to fine. At 12 atoms, steps
# of 8 ns already miss the distance.
PEERS: dict[str, tuple[Emulator, range, list[Row]]] = {
    "emu-sv": (
        run_sv,
        range(21),
        [{"dt": dt, "krylov_tolerance": 3e-5} for dt in (6.25, 5, 4, 2.5)],
    ),
    "emu-mps": (
        run_mps,
        range(14, 25),
        [
            {"dt": dt, "precision": precision, "extra_krylov_tolerance": 0.1}
            for dt, precision in ((6.25, 5e-5), (5, 2e-5), (4, 1e-5), (2.5, 1e-5))
        ],
    ),
    "pulser-simulation": (run_qutip, range(15), [{"sampling_rate": rate} for rate in (0.2, 1.0)]),
}


class OutOfTime(BaseException):
    """A peer has used up its CPU time."""


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """Interrupt the work after this much CPU time, unless it is 0."""

    def stop(*_: object) -> None:
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@cache
def converged(atoms: int, folder: Path) -> Chances:
    """The full state at a tighter tolerance. The peers' agreement with it checks it."""
    path = folder / f"converged-{atoms}.npy"
    if not path.exists():
        tolerance = CONVERGED if atoms <= 20 else CONVERGED_PAST_20_ATOMS
        # With an initial state, the backend truncates nothing.
        ground = FastConfig.state_type.from_state_amplitudes(
            eigenstates=("r", "g"), amplitudes={"g" * atoms: 1}
        )
        read = run_fast(anneal(atoms), tolerance=tolerance, initial_state=ground)
        np.save(path, read().astype(np.float32))
    return np.asarray(np.load(path), float)


def measure(run: Emulator, atoms: int, settings: Row, limit: float, folder: Path) -> Row:
    """The CPU time and the distance of one run. A run that was stopped has no distance."""
    run(anneal(4), **settings)  # imports and compiling are not timed
    sequence, start = anneal(atoms), time.process_time()
    try:
        with cpu_limit(limit):
            read = run(sequence, **settings)
    except OutOfTime:
        return {"seconds": limit, "distance": None, "settings": settings}
    seconds, chances = time.process_time() - start, read()
    distance = np.abs(chances / chances.sum() - converged(atoms, folder)).sum() / 2
    return {"seconds": seconds, "distance": float(distance), "settings": settings}


def remembered(folder: Path, key: str, work: Callable[[], Row]) -> Row:
    path = folder / "runs.json"
    rows: dict[str, Row] = json.loads(path.read_text()) if path.exists() else {}
    if key not in rows:
        rows[key] = work()
        path.write_text(json.dumps(rows, indent=1))
    return rows[key]


def measure_peers(atoms: int, folder: Path) -> dict[str, Row]:
    """Each peer's first run that is accurate enough, or else the one that was stopped."""
    rows: dict[str, Row] = {}
    for name, (run, sizes, ladder) in PEERS.items():
        times = [row["seconds"] for row in rows.values() if is_accurate(row)]
        limit = max(LEAST_SECONDS, min(times, default=MOST_SECONDS))
        if run is run_qutip:
            limit = 0  # none, since its integrator does not survive an interruption
        for settings in ladder if atoms in sizes else []:
            work = partial(measure, run, atoms, settings, limit, folder)
            rows[name] = remembered(folder, f"{name} {atoms} {settings}", work)
            if rows[name]["distance"] is None or is_accurate(rows[name]):
                break
    return rows


def is_accurate(row: Row) -> bool:
    return row["distance"] is not None and row["distance"] <= DISTANCE


def describe(row: Row) -> str:
    if row["distance"] is None:
        return f"over {row['seconds']:.3g} s, stopped, {row['settings']}"
    return f"{row['seconds']:.3g} s, distance {row['distance']:.1e}, {row['settings']}"


def plot(table: dict[int, dict[str, Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name in ("fast", *PEERS):
        rows = {atoms: rows[name] for atoms, rows in table.items() if name in rows}
        done = {atoms: row["seconds"] for atoms, row in rows.items() if is_accurate(row)}
        bounds = {atoms: row["seconds"] for atoms, row in rows.items() if atoms not in done}
        label = 'pulser-tlsg "fast"' if name == "fast" else name
        (line,) = axes.plot(list(done), list(done.values()), "o-", label=label)
        axes.plot(list(bounds), list(bounds.values()), "^", mfc="none", color=line.get_color())
    axes.plot([], [], "^", mfc="none", color="grey", label="stopped: takes longer")
    axes.set(xlabel="atoms", ylabel="CPU seconds, one thread", yscale="log", xticks=list(table))
    axes.set_title("A 2 µs anneal, to a total variation distance of 0.001")
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[10, 12, 14, 18, 24])
    parser.add_argument("--results", type=Path, default=Path("build/emulators"))
    parser.add_argument("--plot", type=Path, default=Path("docs/images/emulators.png"))
    options = parser.parse_args()
    options.results.mkdir(parents=True, exist_ok=True)
    run_fast(anneal(20), tolerance=0.1)  # compiles the kernels of large states too
    table = {}
    for atoms in options.atoms:
        peers = measure_peers(atoms, options.results)
        fast = measure(run_fast, atoms, {"tolerance": DISTANCE}, 0, options.results)
        table[atoms] = {"fast": fast, **peers}
        for name, row in table[atoms].items():
            print(f"{atoms} atoms, {name:17} {describe(row)}")
        best = min(peers.values(), key=lambda row: row["seconds"])
        ratio = f"{'' if is_accurate(best) else 'over '}{best['seconds'] / fast['seconds']:.1f}"
        print(f"{atoms} atoms: {ratio} times the speed of the fastest peer\n", flush=True)
    plot(table, options.plot)


if __name__ == "__main__":
    main()
