import numba
import numpy as np
import pytest
from support import numpy_lanes

from pulser_tlsg.emulation.fast import lanes


def use_every_function(module):
    """Return a function that is valid both in Numba with `lanes`, and in Python with its twin."""

    def run(complex_numbers, source, out, tile):
        a, b = (
            module.simd_load(module.real_pointer(complex_numbers), 6),
            module.simd_load(source, 3),
        )
        module.simd_store(out, 1, a + b)
        module.simd_store(out, 17, a - b)
        module.simd_store(out, 33, a * b)
        module.simd_store(out, 49, (1 - a * 2) + 0.25)
        module.simd_store(out, 65, module.simd_round(b))
        module.simd_store(out, 81, module.times_i(a))
        module.simd_store(out, 97, module.simd_zeros(source))
        module.transpose_tile(source, 5, tile, 2, 19)
        return module.simd_sum(a)

    return run


def test_the_twin_has_the_whole_interface():
    assert {name for name in vars(numpy_lanes) if name[0] != "_"} == {"np", *lanes.__all__}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_compiled_vectors_equal_their_numpy_twin(dtype):
    # Quarters add and multiply exactly in any order, and their halves test the ties of rounding.
    source = (np.random.default_rng(0).integers(-20, 20, 320) / 4).astype(dtype)
    source[3:7] = 0.5, 1.5, -0.5, -2.5
    complex_numbers = source[100:116] + 1j * source[200:216]
    outputs = []
    for run in numba.njit(use_every_function(lanes)), use_every_function(numpy_lanes):
        out, tile = np.full(120, 99, dtype), np.full(320, 99, dtype)
        outputs.append([run(complex_numbers, source, out, tile), *out, *tile])
    assert outputs[0] == outputs[1]
