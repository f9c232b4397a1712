"""A sampler for D-Wave's Ocean, in the extra ``[ocean]``."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.result import Result
from pulser_tlsg.errors import InputError, import_extra, refuse_unknown_keywords, whole_number
from pulser_tlsg.pieces.solving import solve_in_pieces
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.workflows.running import DEFAULTS, solve

if TYPE_CHECKING:
    import dimod
else:
    dimod = import_extra("dimod", "ocean")

__all__ = ["TLSGSampler"]

_PIECES_OPTIONS = ("runs", "piece_atoms", "checkpoint", "workers", "executor")
_CLOUD_OPTIONS = ("max_cloud_shots", "wait", "connection")
_OPTION_NAMES = ("num_reads", *DEFAULTS, *_PIECES_OPTIONS, *_CLOUD_OPTIONS)


class _Reads(NamedTuple):
    """The parts of a `dimod.SampleSet`."""

    samples: tuple[NDArray[np.int64], list[Hashable]]
    """A row of values for each distinct read, and the variable of each column."""
    info: dict[str, Any]
    data_vectors: dict[str, list[int]]
    """Further figures with one entry for each row, such as ``num_occurrences``."""


class TLSGSampler(dimod.Sampler):  # type: ignore[misc]
    """A dimod sampler that anneals quadratic, polynomial and constrained models on atoms.

    Args:
        options: Defaults for every call of `sample`, `sample_cqm` and `sample_poly`.

    >>> samples = TLSGSampler().sample_qubo({("a", "a"): -1, ("b", "b"): -2, ("a", "b"): 4})
    >>> float(samples.first.energy)
    -2.0
    """

    def __init__(self, **options: Any) -> None:
        """Check the default options' names, and keep them with ``num_reads`` as ``shots`` too."""
        refuse_unknown_keywords("TLSGSampler", options, _OPTION_NAMES)
        self._default_options = _reads_as_shots(options)

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keywords of `sample`, each with the empty list of related properties for dimod."""
        return {name: [] for name in _OPTION_NAMES}

    @property
    def properties(self) -> dict[str, Any]:
        """The options that the sampler was made with.

        ``num_reads`` is left out, since the constructor has already copied it to ``shots``.
        """
        return {name: value for name, value in self._default_options.items() if name != "num_reads"}

    def sample(self, bqm: dimod.BinaryQuadraticModel, **options: Any) -> dimod.SampleSet:
        """Return the readout of each shot, with its ``violations`` and ``broken_chains``.

        Args:
            bqm: The model.
            options: Those of `solve`, with ``num_reads`` for ``shots``. With ``runs`` they are
                those of `solve_in_pieces`, which gives one answer and so one read.
                ``num_reads`` is then the shots of each run.

        Returns:
            The samples. Their ``info`` is the result's ``to_json()``, which says what was
            classical or repaired, and what chance would give.
        """
        samples, info, data_vectors = self._solve(bqm, list(bqm.variables), options)
        return dimod.SampleSet.from_samples_bqm(samples, bqm, info=info, **data_vectors)

    def sample_cqm(self, cqm: dimod.ConstrainedQuadraticModel, **options: Any) -> dimod.SampleSet:
        """Return the reads of a constrained model, as `sample` does, each with ``is_feasible``.

        Its variables must be binary, spins or small integers, and its constraints hard. With
        ``runs``, which solves it part by part, there is no read if no feasible solution was found.
        """
        samples, info, data_vectors = self._solve(cqm, list(cqm.variables), options)
        found = dimod.SampleSet.from_samples_cqm(samples, cqm, **data_vectors)
        found.info.update(info)
        return found

    def sample_poly(self, polynomial: dimod.BinaryPolynomial, **options: Any) -> dimod.SampleSet:
        """Return the reads of a polynomial of any degree, as `sample` does."""
        samples, info, data_vectors = self._solve(
            polynomial, sorted(polynomial.variables, key=repr), options
        )
        energies = polynomial.energies(samples)
        return dimod.SampleSet.from_samples(
            samples, polynomial.vartype, energies, info, **data_vectors
        )

    def _solve(self, model: object, labels: list[Hashable], given: dict[str, Any]) -> _Reads:
        """Solve a dimod model, and return its distinct reads with the variables in ``labels``.

        The options ``given`` override the sampler's own. With ``runs`` among them the model is
        solved in pieces, by a loop over subproblems, which gives at most one read. The result's
        JSON becomes the ``info``.
        """
        options = self._default_options | _reads_as_shots(self.remove_unknown_kwargs(**given))
        problem, num_reads = as_problem(model), options.pop("num_reads", None)
        data_vectors: dict[str, list[int]] = {}
        if "runs" in options:
            found = solve_in_pieces(problem, **options)
            # Copies of the loop's one answer would pass for independent successes.
            solutions, info = [] if found.solution is None else [found.solution], found.to_json()
        else:
            # `DEFAULTS` has every option of `solve`, so any other belongs to the loop.
            if loop_options := [name for name in options if name not in DEFAULTS]:
                raise InputError(f"{loop_options[0]} applies only in pieces. Give runs too.")
            result = solve(problem, **options)
            info = result.to_json()
            if result.atoms:
                solutions, data_vectors = _decoded_reads(result, num_reads, options.get("seed"))
            else:
                # The reduction settled every variable, so the empty set of vertices is the answer.
                solutions, data_vectors = (
                    [problem.interpret(())],
                    {"num_occurrences": [num_reads or 1]},
                )
        rows = np.array([[solution[v] for v in labels] for solution in solutions], dtype=np.int64)
        return _Reads((rows.reshape(len(solutions), len(labels)), labels), info, data_vectors)


def _decoded_reads(
    result: Result, num_reads: int | None, seed: int | None
) -> tuple[list[Any], dict[str, list[int]]]:
    """Return the solution of each distinct bitstring, and dimod's data vectors about them.

    The solutions are the repaired ones, if there are such. At most ``num_reads`` shots are kept.
    """
    outcomes = (result.repaired or result)._outcomes
    counts = _thin_counts([outcome.shots for outcome in outcomes], num_reads, seed)
    kept = list(compress(outcomes, counts))
    return [outcome.solution for outcome in kept], {
        "num_occurrences": list(filter(None, counts)),
        "violations": [outcome.violations for outcome in kept],
        "broken_chains": [outcome.broken_chains for outcome in kept],
    }


def _thin_counts(counts: list[int], reads: int | None, seed: int | None) -> list[int]:
    """Return the counts of outcomes thinned at random to a total of ``reads``, if they exceed it.

    A register with several copies of a problem gives more readouts than shots. None keeps all.
    Without a ``seed``, 0 is used, so that the thinning is repeatable.
    """
    if reads is None or sum(counts) <= reads:
        return counts
    return list(np.random.default_rng(seed or 0).multivariate_hypergeometric(counts, reads))


def _reads_as_shots(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with Ocean's ``num_reads`` also given as ``shots``, its name in `solve`.

    If only ``shots`` is given, ``num_reads`` becomes None, so that it overrides a sampler's
    default.
    """
    reads = options.pop("num_reads", None)
    if reads is not None and "shots" in options:
        raise InputError("num_reads and shots are the same. Give one of them.")
    if reads is None:
        return options | {"num_reads": None} if "shots" in options else options
    reads = whole_number("num_reads", reads, least=1)
    return options | {"shots": reads, "num_reads": reads}
