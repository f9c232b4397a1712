from dataclasses import dataclass

import numba
import numpy as np
import pytest

from pulser_tlsg.embedding.search_tools import Workspace


@dataclass(frozen=True)
class Arrays(Workspace):
    matrix: np.ndarray
    sums: np.ndarray


def add_up_rows(arrays):
    for row in range(len(arrays.matrix)):
        for column in range(3):
            arrays.sums[row] += arrays.matrix[row, column]
            arrays.matrix[row, column] = row - column


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32, np.float64])
def test_a_kernel_reads_and_writes_a_workspace_as_numpy_does(dtype):
    matrix = np.random.default_rng(0).integers(-9, 9, (5, 4)).astype(dtype)
    plain, compiled = (Arrays(matrix.copy(), np.zeros(5)) for _ in range(2))
    add_up_rows(plain)
    numba.njit(add_up_rows)(compiled)
    np.testing.assert_array_equal(compiled.sums, matrix[:, :3].sum(axis=1))
    np.testing.assert_array_equal(compiled.matrix, plain.matrix)
