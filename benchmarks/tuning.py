"""The raw success of weighted small graphs before and after `tune_schedule`, with its defaults."""

from __future__ import annotations

import argparse
import random
import time

import networkx as nx

import pulser_tlsg as tlsg

SHAPES = {
    "house": nx.house_graph(),
    "C5": nx.cycle_graph(5),
    "K4": nx.complete_graph(4),
    "K2,3": nx.complete_bipartite_graph(2, 3),
}


def success(encoding: tlsg.Encoding, duration: int, schedule: tlsg.Schedule | None) -> float:
    sequence = tlsg.annealing_sequence(encoding, duration=duration, schedule=schedule)
    result = tlsg.decode(encoding, tlsg.sample(sequence, shots=20_000, seed=1))
    return result.success_probability or 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=int, nargs="+", default=[1000, 6000], help="in ns")
    parser.add_argument("--weightings", type=int, default=6, help="the worst of these is tuned")
    arguments = parser.parse_args()
    print("graph  atoms  duration  default  tuned  CPU seconds")
    for name, shape in SHAPES.items():
        embedding, rng, encodings = tlsg.embed(shape), random.Random(0), []
        for _ in range(arguments.weightings):
            nx.set_node_attributes(shape, {v: rng.randint(1, 9) for v in shape}, "weight")
            encodings.append(tlsg.encode(shape, embedding=embedding))
        for duration in arguments.duration:
            defaults = [success(encoding, duration, None) for encoding in encodings]
            worst, start = encodings[defaults.index(min(defaults))], time.process_time()
            schedule = tlsg.tune_schedule(worst, duration=duration)
            seconds, tuned = time.process_time() - start, success(worst, duration, schedule)
            print(
                f"{name:6} {len(embedding):5} {duration:9} {min(defaults):8.3f} {tuned:6.3f} "
                f"{seconds:12.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
