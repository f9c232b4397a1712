"""Take shots of a sequence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pulser

from pulser_tlsg.emulation.drives import atom_positions, check_sequence, near_pairs
from pulser_tlsg.emulation.shots import Shots
from pulser_tlsg.options import one_of


def sample(
    sequence: pulser.Sequence,
    *,
    backend: Any = "auto",
    shots: int = 500,
    seed: int | None = None,
    noise: Any = None,
    config: Any = None,
) -> Shots:
    """Emulate a sequence and measure its atoms at the end."""
    from pulser.backend import BitStrings, CorrelationMatrix
    from pulser_simulation import QutipBackendV2, QutipConfig

    check_sequence(sequence)
    one_of("backend", backend, ["auto", "qutip"])
    config = QutipConfig(
        observables=[BitStrings(num_shots=shots), CorrelationMatrix()],
        noise_model=noise or pulser.NoiseModel(),
    )
    before = np.random.get_state()
    np.random.seed(seed)
    try:
        results = QutipBackendV2(sequence, config=config).run()
    finally:
        np.random.set_state(before)
    matrix = np.real(results.correlation_matrix[-1]).clip(0, 1)
    pairs = near_pairs(atom_positions(sequence.register))
    return Shots(
        results.final_bitstrings,
        backend="qutip",
        noise=noise and ", ".join(noise.noise_types),
        correlations=None if noise else {pair: matrix[pair] for pair in pairs},
    )
