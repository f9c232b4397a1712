"""The fast backend's states and operators, as Pulser's observables see them."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pulser.backend import Operator, State
from pulser.backend.operator import FullOp
from pulser.backend.state import Eigenstate

from pulser_tlsg.errors import InputError

# One 2×2 matrix on (g, r) for each atom that it acts on.
OperatorProduct: TypeAlias = Mapping[int, NDArray[np.complex128]]
# An operator, as a sum of weighted products.
OperatorSum: TypeAlias = Sequence[tuple[complex, OperatorProduct]]
Atoms: TypeAlias = NDArray[np.int64]
# A row of 0s and 1s for each basis state, in register order.
Bits: TypeAlias = NDArray[np.uint8]

EIGENSTATES: tuple[Eigenstate, ...] = ("r", "g")
IDENTITY = np.eye(2, dtype=complex)
NUMBER_OPERATOR = np.array([[0, 0], [0, 1]], dtype=complex)
# This many basis states are expanded into rows at a time, to bound the memory.
ROWS_PER_CHUNK = 1 << 13
_MEASUREMENTS_FOR_DISTANCE = 20_000


class FastState(State[complex, float]):
    """A pure state. Each basis state is named by the mask ``int(bitstring, 2)``."""

    def __init__(self, atoms: int) -> None:
        """Start a state of this many two-level atoms, with no random generator for shots yet."""
        super().__init__(eigenstates=EIGENSTATES)
        self._atom_count = atoms
        # The backend sets this, so that the shots follow its seed.
        self.generator: np.random.Generator | None = None

    @property
    def n_qudits(self) -> int:
        """The number of atoms."""
        return self._atom_count

    @cached_property
    def correlations(self) -> NDArray[np.float64]:
        """The matrix ⟨n_i n_j⟩, which has the occupations on its diagonal."""
        return self._compute_correlations()

    def amplitudes_at(self, masks: NDArray[np.int64]) -> NDArray[Any]:
        """Return the amplitudes of basis states, each given as its mask ``int(bitstring, 2)``."""
        return self.amplitudes_of(occupations(masks, self._atom_count).astype(np.uint8))

    def distance(self, other: FastState) -> float:
        """Return the total variation distance between the two distributions of bitstrings.

        It is exact for two full state vectors. Otherwise it is estimated from measurements of
        `other`, with a standard error below 0.004.
        """
        return mixture_distance([self], [other], samples=_MEASUREMENTS_FOR_DISTANCE)

    @abstractmethod
    def amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitudes of the basis states that are given as rows of bits."""

    @abstractmethod
    def as_vector(self) -> VectorState:
        """Return the same state with its amplitudes written out."""

    @abstractmethod
    def expect_product(self, product: OperatorProduct) -> complex:
        """Return the expectation value of a product of operators on single atoms."""

    @abstractmethod
    def applied(self, terms: OperatorSum) -> FastState:
        """Return an operator times the state, not normalised.

        The operator is a sum of `terms`, each a weight and a 2×2 matrix for each atom that it acts
        on.
        """

    @abstractmethod
    def draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return a row of bits for each of `count` measurements.

        The rows may be grouped by outcome, so their order is not random.
        """

    @abstractmethod
    def _compute_correlations(self) -> NDArray[np.float64]:
        """Compute the matrix ⟨n_i n_j⟩, which has the occupations on its diagonal."""

    def overlap(self, other: FastState, /) -> float:
        """Return |⟨self|other⟩|²."""
        other = as_fast_state(other, self._atom_count)
        # Only one state is written out as a vector, and the other is evaluated on its basis states.
        written_out, looked_up = (self, other) if isinstance(self, VectorState) else (other, self)
        vector = written_out.as_vector()
        return float(abs(np.vdot(looked_up.amplitudes_at(vector.masks), vector.amplitudes)) ** 2)

    def sample(
        self,
        *,
        num_shots: int,
        one_state: Eigenstate | None = None,
        p_false_pos: float = 0.0,
        p_false_neg: float = 0.0,
    ) -> Counter[str]:
        """Measure the atoms, with these probabilities of misreading a 0 and a 1.

        ``one_state`` is the level that reads as 1, by default the Rydberg level "r".
        """
        generator = self.generator or np.random.default_rng()
        bits = self.draw(num_shots, generator) ^ np.uint8(one_state == "g")
        return _count_bitstrings(bits, generator, p_false_pos, p_false_neg)

    @classmethod
    def _from_state_amplitudes(
        cls, *, eigenstates: Sequence[Eigenstate], n_qudits: int, amplitudes: Mapping[str, complex]
    ) -> tuple[FastState, Mapping[str, complex]]:
        """Return the state with these amplitudes, keyed as "rgg", and the amplitudes for Pulser."""
        _check_eigenstates(eigenstates)
        values = {name: complex(value) for name, value in amplitudes.items()}
        masks = masks_of(np.array([[level == "r" for level in name] for name in values], np.uint8))
        order = np.argsort(masks)
        return VectorState(n_qudits, masks[order], np.array(list(values.values()))[order]), values


class VectorState(FastState):
    """A state vector, as the sorted masks of its basis states and the amplitude of each."""

    def __init__(self, atoms: int, masks: NDArray[np.int64], amplitudes: NDArray[Any]) -> None:
        """Hold the amplitudes of some basis states. `masks` has their ``int(bitstring, 2)``."""
        super().__init__(atoms)
        self.masks, self.amplitudes = masks, amplitudes

    def amplitudes_at(self, masks: NDArray[np.int64]) -> NDArray[Any]:
        """Return the amplitudes at these values of ``int(bitstring, 2)``, or 0 where not stored."""
        if len(self.masks) == 1 << self._atom_count:  # In a full vector, a mask is its own index.
            return np.asarray(self.amplitudes[masks])
        return _look_up(self.masks, self.amplitudes, masks)

    def amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitudes of the basis states that are given as rows of bits."""
        return self.amplitudes_at(masks_of(bits))

    def as_vector(self) -> VectorState:
        """Return this state, whose amplitudes are already written out."""
        return self

    def applied(self, terms: OperatorSum) -> VectorState:
        """Return an operator times the state, not normalised.

        The operator is a sum of `terms`, each a weight and a 2×2 matrix for each atom that it acts
        on. The state is sparse: `masks` lists its basis states in order, as ``int(bitstring, 2)``.
        """
        masks, amplitudes = self.masks, np.zeros(len(self.masks), complex)
        for weight, product in terms:
            reached, values = _apply_product(product, self._atom_count, self.masks, self.amplitudes)
            indices = np.searchsorted(masks, reached)
            # Basis states that are reached for the first time are inserted in sorted order.
            if len(new := np.unique(reached[masks.take(indices, mode="clip") != reached])):
                insertions = np.searchsorted(masks, new)
                masks = np.insert(masks, insertions, new)
                amplitudes = np.insert(amplitudes, insertions, 0)
                indices = np.searchsorted(masks, reached)
            np.add.at(amplitudes, indices, weight * values)
        return VectorState(self._atom_count, masks, amplitudes)

    def expect_product(self, product: OperatorProduct) -> complex:
        """Return the expectation value of a product of 2×2 matrices, which are given by atom."""
        masks, amplitudes = _apply_product(product, self._atom_count, self.masks, self.amplitudes)
        return complex(np.vdot(self.amplitudes_at(masks), amplitudes))

    def _compute_correlations(self) -> NDArray[np.float64]:
        """Return the matrix ⟨n_i n_j⟩ from the probabilities of the basis states."""
        atoms, weights = self._atom_count, probabilities(self.amplitudes)
        if len(self.masks) < 1 << atoms:
            return _pair_weights(self.masks, weights, atoms)
        # A full vector is read as a matrix between the high and the low bits of the masks. Its
        # marginals give the pairs within each half, and one product those across the halves.
        low = atoms // 2
        matrix = weights.reshape(-1, 1 << low)
        rows, columns = np.arange(len(matrix)) << low, np.arange(1 << low)
        across = occupations(rows, atoms).T @ matrix @ occupations(columns, atoms)
        within = _pair_weights(rows, matrix.sum(axis=1), atoms)
        within += _pair_weights(columns, matrix.sum(axis=0), atoms)
        return np.asarray(within + across + across.T)

    def draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return a row of bits for each of `count` measurements, with equal rows adjacent."""
        cumulative = probabilities(self.amplitudes).cumsum()
        drawn = cumulative.searchsorted(np.sort(generator.random(count)) * cumulative[-1])
        indices, counts = np.unique(drawn, return_counts=True)
        bits = occupations(self.masks[indices], self._atom_count).astype(np.uint8)
        return np.repeat(bits, counts, axis=0)


class FastOperator(Operator[complex, complex, FastState]):
    """An operator on a `FastState`. Make one with `from_operator_repr`."""

    def __init__(self, atoms: int, terms: OperatorSum) -> None:
        """Hold a sum of `terms`, each a weight and a 2×2 matrix for each atom that it acts on."""
        super().__init__()
        self._atom_count, self._terms = atoms, list(terms)

    def expect(self, state: FastState, /) -> complex:
        """Return ⟨state|operator|state⟩, as a float if it is real."""
        state = as_fast_state(state, self._atom_count)
        total = complex(
            sum(weight * _product_expectation(product, state) for weight, product in self._terms)
        )
        # An imaginary part this small is only the rounding error of single precision.
        return total.real if abs(total.imag) <= 1e-6 * max(1, abs(total.real)) else total

    def apply_to(self, state: FastState, /) -> FastState:
        """Return the operator applied to the state, not normalised."""
        return as_fast_state(state, self._atom_count).applied(self._terms)

    def __add__(self, other: FastOperator, /) -> FastOperator:
        """Return the sum of two operators, which has the terms of both."""
        return FastOperator(self._atom_count, self._terms + other._terms)

    def __rmul__(self, scalar: complex) -> FastOperator:
        """Return the operator with the weight of each of its terms multiplied by a number."""
        terms = [(scalar * weight, product) for weight, product in self._terms]
        return FastOperator(self._atom_count, terms)

    def __matmul__(self, other: FastOperator) -> FastOperator:
        """Return the product of two operators, multiplied out term by term and atom by atom."""
        terms = []
        for left_weight, left in self._terms:
            for right_weight, right in other._terms:
                product = {
                    atom: left.get(atom, IDENTITY) @ right.get(atom, IDENTITY)
                    for atom in {**left, **right}
                }
                terms.append((left_weight * right_weight, product))
        return FastOperator(self._atom_count, terms)

    @classmethod
    def _from_operator_repr(
        cls, *, eigenstates: Sequence[Eigenstate], n_qudits: int, operations: FullOp[complex]
    ) -> tuple[FastOperator, FullOp[complex]]:
        """Return the operator that Pulser's `operations` describe, and that description.

        It is a sum of weighted tensor products. Each factor has the entries of a 2×2 matrix, keyed
        as "gr" for |g⟩⟨r|, and the atoms that it acts on.
        """
        _check_eigenstates(eigenstates)
        terms = []
        for weight, factors in operations:
            product: dict[int, NDArray[np.complex128]] = {}
            for entries, atoms in factors:
                matrix = np.array([[entries.get(a + b, 0) for b in "gr"] for a in "gr"], complex)
                if (matrix == NUMBER_OPERATOR).all():
                    matrix = NUMBER_OPERATOR  # Its expectation has a fast path, found by identity.
                product |= dict.fromkeys(atoms, matrix)
            terms.append((complex(weight), product))
        return FastOperator(n_qudits, terms), operations


def rydberg_hamiltonian(
    couplings: NDArray[np.float64], rabi: NDArray[np.complex128], detuning: NDArray[np.float64]
) -> FastOperator:
    """Return Pulser's Hamiltonian for one moment of a drive, in rad/µs."""
    terms: list[tuple[complex, OperatorProduct]] = [
        (couplings[i, j], {i: NUMBER_OPERATOR, j: NUMBER_OPERATOR})
        for i in range(len(rabi))
        for j in range(i)
    ]
    for atom, (omega, delta) in enumerate(zip(rabi, detuning, strict=True)):
        terms.append((1, {atom: np.array([[0, omega.conjugate() / 2], [omega / 2, -delta]])}))
    return FastOperator(len(rabi), terms)


def as_fast_state(state: State[Any, Any], atoms: int) -> FastState:
    """Return a pure state of any Pulser backend as this backend's, or refuse it.

    It must be a ket of pulser-simulation, or have been made by `from_state_amplitudes`.
    """
    _check_eigenstates(state.eigenstates)
    if state.n_qudits != atoms:
        raise InputError(f"The state has {state.n_qudits} atoms, but must have {atoms}.")
    if isinstance(state, FastState):
        return state
    if hasattr(state, "to_qobj") and state.to_qobj().isket:
        vector = state.to_qobj().full().ravel()
        # With the eigenstates in the order (r, g), an index is the complement of its bitstring.
        vector = vector[::-1] if state.eigenstates == EIGENSTATES else vector
        return VectorState(atoms, np.flatnonzero(vector), vector[vector != 0])
    if state._amplitudes is None:
        raise InputError(
            f"The fast backend cannot read this {type(state).__name__}. Make a pure state with "
            "FastBackend.config_type.state_type.from_state_amplitudes."
        )
    return FastState.from_state_amplitudes(eigenstates=EIGENSTATES, amplitudes=state._amplitudes)


def mixture_distance(
    first: Sequence[FastState], second: Sequence[FastState], samples: int
) -> float:
    """Return the total variation distance between the bitstrings of two mixtures of states.

    The states of a mixture have equal weights. Unless all are full state vectors, the distance is
    estimated from about `samples` measurements of the second mixture.
    """
    dimension = 1 << first[0].n_qudits
    if all(
        isinstance(state, VectorState) and len(state.masks) == dimension
        for state in (*first, *second)
    ):
        p, q = (
            sum(probabilities(state.as_vector().amplitudes) for state in mixture)
            for mixture in (first, second)
        )
        return float(np.abs(p / len(first) - q / len(second)).sum() / 2)
    generator = np.random.default_rng(0)  # A fixed seed makes the estimate repeatable.
    samples_each = math.ceil(samples / len(second))
    drawn = np.concatenate([state.draw(samples_each, generator) for state in second])
    # Each row is viewed as one string of bytes, so that each distinct outcome is looked up once.
    rows, counts = np.unique(drawn.view(f"V{drawn.shape[1]}"), return_counts=True)
    bits = rows.view(np.uint8).reshape(len(rows), -1)
    p, q = (
        np.mean([probabilities(state.amplitudes_of(bits)) for state in mixture], 0)
        for mixture in (first, second)
    )
    # The distance is the mean of 1 − min(p, q)/q over outcomes that are drawn from q. The floor
    # only avoids a division by zero.
    return float(np.average(1 - np.minimum(p, q) / np.maximum(q, 1e-300), weights=counts))


def probabilities(amplitudes: NDArray[Any]) -> NDArray[np.float64]:
    """Return |amplitude|² as an array of doubles, which is as precise as the amplitudes."""
    return np.asarray(np.square(amplitudes.real, dtype=float) + np.square(amplitudes.imag))


def bits_lowest_first(masks: NDArray[np.int64], width: int) -> NDArray[np.float64]:
    """Return a row of 0s and 1s for each mask, lowest bit first."""
    return (masks[:, None] >> np.arange(width).astype(masks.dtype) & 1).astype(float)


def masks_of(bits: Bits) -> NDArray[np.int64]:
    """Return ``int(bitstring, 2)`` for each row of bits. Past 62 atoms, they are Python ints."""
    atoms = bits.shape[1]
    powers = np.array([1 << k for k in range(atoms)][::-1], np.int64 if atoms < 63 else object)
    return np.asarray(bits @ powers)


def occupations(masks: NDArray[np.int64], atoms: int) -> NDArray[np.float64]:
    """Return the bits of each ``int(bitstring, 2)`` as a row of 0s and 1s, in register order."""
    return bits_lowest_first(masks, atoms)[:, ::-1]


def _count_bitstrings(
    bits: Bits, generator: np.random.Generator, false_pos: float, false_neg: float
) -> Counter[str]:
    """Count the rows of 0s and 1s as bitstrings, after random detection errors."""
    if false_pos or false_neg:
        bits = bits ^ (generator.random(bits.shape) < np.where(bits, false_neg, false_pos))
    characters = np.ascontiguousarray(bits + ord("0"), dtype=np.uint8)
    counts = Counter(characters.view(f"S{bits.shape[1]}").ravel().tolist())
    return Counter({row.decode(): count for row, count in counts.items()})


def _look_up(
    masks: NDArray[np.int64], values: NDArray[Any], wanted: NDArray[np.int64]
) -> NDArray[Any]:
    """Return the value of each wanted mask among the sorted `masks`, or 0 if it is missing."""
    indices = np.searchsorted(masks, wanted).clip(max=len(masks) - 1)
    found: NDArray[Any] = values[indices]
    found[masks[indices] != wanted] = 0
    return found


def _pair_weights(
    masks: NDArray[np.int64], weights: NDArray[np.float64], atoms: int
) -> NDArray[np.float64]:
    """Return, for each pair of atoms, the total weight of the basis states that excite both.

    A basis state is given by its mask, ``int(bitstring, 2)``.
    """
    sums = np.zeros((atoms, atoms))
    for start in range(0, len(masks), ROWS_PER_CHUNK):
        bits = occupations(masks[start : start + ROWS_PER_CHUNK], atoms)
        sums += bits.T * weights[start : start + ROWS_PER_CHUNK] @ bits
    return sums


def _apply_product(
    product: OperatorProduct, atoms: int, masks: NDArray[np.int64], values: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Apply a product of 2×2 matrices, given by atom, to a sparse state vector.

    The state has the amplitudes `values` at the `masks`, each of which is ``int(bitstring, 2)``.
    Return the new masks and amplitudes. A mask may occur more than once, and its amplitudes add up.
    """
    for atom, matrix in product.items():
        bit = atoms - 1 - int(atom)
        old_bits = (masks >> bit & 1).astype(np.int64)
        # The empty slices keep the types, even if the matrix is zero.
        new_masks, new_values = [masks[:0]], [values[:0]]
        for new, old in np.argwhere(matrix):
            selected = old_bits == old
            new_masks.append(masks[selected] & ~(1 << bit) | int(new) << bit)
            new_values.append(values[selected] * matrix[new, old])
        masks, values = np.concatenate(new_masks), np.concatenate(new_values)
    return masks, values


def _check_eigenstates(eigenstates: Sequence[Eigenstate]) -> None:
    """Refuse all but the two levels that this backend has."""
    if set(eigenstates) != set(EIGENSTATES):
        raise InputError(
            f"The fast backend has the levels {EIGENSTATES}, not {tuple(eigenstates)}. "
            'The "qutip" backend has others.'
        )


def _product_expectation(product: OperatorProduct, state: FastState) -> complex:
    """Return a product's expectation value, from the cached correlations if it is n or n·n."""
    # The keys are the atoms. A single atom picks the diagonal, which holds the occupations.
    if 1 <= len(product) <= 2 and all(matrix is NUMBER_OPERATOR for matrix in product.values()):
        return complex(state.correlations[min(product), max(product)])
    return state.expect_product(product)
