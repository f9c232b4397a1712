"""The interface of `pulser_tlsg.emulation.fast.lanes` in plain NumPy.

A vector is an array of 16 floats, so ``+``, ``-`` and ``*`` are NumPy's own.
"""

import numpy as np

SIMD_LANES = 16


def real_pointer(array):
    return array.reshape(-1).view(array.real.dtype)


def simd_zeros(memory):
    return np.zeros(SIMD_LANES, memory.dtype)


def simd_load(memory, offset):
    return memory[offset : offset + SIMD_LANES].copy()


def simd_store(memory, offset, lanes):
    memory[offset : offset + SIMD_LANES] = lanes


def transpose_tile(source, source_start, target, target_start, stride):
    tile = stride * np.arange(SIMD_LANES)[:, None] + np.arange(SIMD_LANES)
    target[target_start + tile] = source[source_start + tile].T


def simd_sum(lanes):
    return lanes.sum()


def simd_round(lanes):
    return np.rint(lanes)


def times_i(lanes):
    product = np.empty_like(lanes)
    product[0::2], product[1::2] = -lanes[1::2], lanes[0::2]
    return product
