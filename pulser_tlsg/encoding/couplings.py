"""The weighting of a layout whose distances carry couplings, and the way to such layouts.

`embedding/coupled.py` finds layouts, and `refinement.py` gives each its detunings. Here they get
their energy scale, which is far lower than a graph's, as the drive must be able to flip a chain.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pulser_tlsg.embedding import Embedding, EmbedOptions
from pulser_tlsg.embedding.field import Floats
from pulser_tlsg.encoding.anchors import one_blas_thread
from pulser_tlsg.encoding.energy import ERROR_PER_ATOM, Energy, LogicalLayout, Points, interactions
from pulser_tlsg.encoding.light_shifts import position_slopes
from pulser_tlsg.encoding.refinement import Breaks, FinalFit, longest_chain, with_anchors
from pulser_tlsg.encoding.scales import FREE_SHARE_OF_MAX_DETUNING, Scales, round_spacing
from pulser_tlsg.encoding.target import Target
from pulser_tlsg.encoding.weighting import MEAN_LOCAL_DETUNING, Detunings, Replica, Weighting
from pulser_tlsg.errors import InputError

if TYPE_CHECKING:
    from pulser_tlsg.embedding.coupled import CoupledSearch
    from pulser_tlsg.embedding.coupled_moves import Draft

_LONG_BLOCKADE, _SHORT_BLOCKADE = 1.3, 1.2
"""The best V/Ω is the first plus the second over the atoms of the longest chain."""
_HIGHEST_DETUNING = 2.5
"""In units of V. Stronger chains would freeze too early in the sweep."""
_EVENNESS = 1.5
"""The weight of unequal detunings, on a device whose errors grow with their range."""
_SHORTEST_BOND, _CLOSEST_ROWS = 0.84, 0.535
"""V is lowered until the device allows bonds this short, and the rows of a crossing this close."""
_USUAL_COUPLING = 0.7
"""The usual size of the largest coupling, in V."""
_GROWTH_STAGES, _LARGE_LAYOUT = 3, 70
"""A layout of more atoms than this takes so long that a poor one is not searched for again."""
_SAMPLED_MOVES = 512
_SCALE_FACTORS = np.linspace(0.5, 1.5, 41)
"""A fit may follow the values best at another energy scale, so these multiples of it are tried."""
_LOADING_ALLOWANCE = 1.5
"""A saved encoding is refused if its misfit exceeds the stated one by this factor."""


@dataclass(frozen=True, eq=False)
class CouplingWeighting(Weighting):
    """Distances carry the couplings. Local detunings carry the weights, or else distances do too.

    Attributes:
        scale: The energy of one unit of weight that the layout was fitted for, in V.
        detunings: Those of its atoms and then of its anchors, in V.
        anchors: The anchors of a uniform layout, in the embedding's coordinates.
    """

    name = "couplings"
    scale: float = 1.0
    detunings: Floats = field(default_factory=lambda: np.empty(0))
    anchors: Points = field(default_factory=lambda: np.empty((0, 2)))

    def arrange(self, replica: Replica) -> Replica:
        """Return one set of a problem's atoms (a replica) with its positions in µm.

        The spacing is the user's, or else the one that anneals best. The anchors, extra atoms that
        stay excited, are added last.
        """
        points = np.vstack([replica.embedding.points, self.anchors])
        spacing = replica.scales.spacing or self._best_spacing(replica, points)
        return replace(replica, spacing=spacing, positions=points * spacing)

    def weigh(self, replica: Replica) -> Detunings:
        """Return the fitted detunings in rad/µs, with the most energy by which they can mislead.

        ``replica`` is one set of the problem's atoms, and the fit's energies are in units of its
        interaction across a bond, ``replica.blockade``. The error is how far the states without
        defects miss their values, plus what all defects (breaks), such as broken chains, can gain.
        """
        scales, energy, unit = replica.scales, replica.energy, replica.blockade
        uniform, size = replica.embedding.uniform, len(replica.embedding)
        final = self.detunings.clip(max=_highest_detuning(scales, uniform) / unit)
        points, breaks = np.vstack([energy.points, energy.anchors]), Breaks.of(energy, self.scale)
        costs, _ = breaks.by_best_repair(breaks.costs(interactions(points), final))
        error = energy.legal_misfit(final[:size], self.scale) - costs.clip(max=0).sum()
        final, scale = (final * unit).round(9), self.scale * unit
        detuning = float(final.max())
        if not uniform:
            # Unless the user set it, the global detuning leaves room for the least local one.
            detuning = scales.detuning or detuning + _least_depth(scales)
        return Detunings(
            amplitude=scales.amplitude or scales.max_default_amplitude,
            detuning=detuning,
            ideal=final / scale,
            final=final,
            scale=scale,
            error=float((error + ERROR_PER_ATOM * size) * unit),
            compensated=True,
            sensitivity=_sensitivity(energy) / self.scale / replica.bond,
        )

    def matches_problem(self, replica: Replica, ideal: Floats, final: Floats) -> bool:
        """Return whether a file's ``ideal`` weights of atoms agree with its ``final`` detunings.

        Here the weights are just the fitted detunings over a scale, so they must be proportional.
        """
        return bool(ideal.any() and np.allclose(ideal * final.max(), final * ideal.max()))

    def detuning_fault(
        self, replica: Replica, final: Floats, scale: float, stated_error: float
    ) -> str | None:
        """Return why a saved file's ``final`` detunings are wrong, or None if they are not.

        They are if the energies of the atoms in ``replica`` miss the problem's values by clearly
        more than the file's ``stated_error``. ``scale`` is the energy of one unit of value, in
        rad/µs.
        """
        unit, size = replica.blockade, len(replica.embedding)
        misfit = replica.energy.legal_misfit(final[:size] / unit, scale / unit) * unit / scale
        # The stated error may rest on the proved bound on the ground state's loss, if there is one.
        misfit = min(misfit, replica.miss_bound(final, scale) or misfit)
        if misfit > _LOADING_ALLOWANCE * stated_error:
            return "they do not carry the problem's coefficients to the stated resolution"
        return None

    def _best_spacing(self, replica: Replica, points: Points) -> float:
        """Return the spacing in µm that anneals best, within the limits of the device.

        ``replica`` is one set of the problem's atoms, and ``points`` are all their positions, in
        spacings. The device's least distances take precedence over the size of its field of view.
        """
        scales = replica.scales
        wanted = _best_blockade(scales, longest_chain(replica.embedding))
        if replica.embedding.uniform and scales.detuning:
            # With one detuning for all atoms, the user's value sets a bond's interaction V.
            wanted = np.inf
        highest = _highest_detuning(scales, replica.embedding.uniform)
        # The fitted detunings are in units of V, so the highest allowed one bounds V.
        blockade = min(wanted, highest / self.detunings.max())
        # V falls with the sixth power of the spacing, from its value at 1 µm.
        spacing = round_spacing((scales.blockade(1.0) / blockade) ** (1 / 6), up=True)
        # At a spacing of 1 µm, the allowed stretch factors are the allowed spacings in µm. The
        # range from 0 to 1e6 leaves only the device's rules to limit them.
        least, most = replace(scales.geometry_at(1.0), narrowest=0, widest=1e6).stretches(points)
        # The field keeps a margin of 0.02 µm in the spacing, as positions are rounded later.
        return max(min(spacing, round_spacing(most - 0.02)), round_spacing(least, up=True))


_Layout: TypeAlias = tuple[Embedding, CouplingWeighting]


@dataclass(frozen=True, eq=False)
class CouplingRoute:
    """The way from a target to its layouts on one device.

    Attributes:
        labels: The names of the target's variables, which become the embeddings' vertices.
        tolerance: The most weight that the fit should lose.
    """

    target: Target
    labels: tuple[Hashable, ...]
    scales: Scales
    options: EmbedOptions
    tolerance: float
    uniform: bool

    def stages(self, given: Embedding | None) -> Iterator[Iterator[_Layout]]:
        """Yield the layouts of each stage of the search, the best first.

        The first stage keeps the atoms of the ``given`` layout, or has one for each variable. In
        later stages chains grow, under an ever tighter tolerance. Before they grow, a layout that
        meets the couplings poorly is yielded only if all its energies are within the tolerance. If
        the given layout cannot grow into a good fit, as where a crossing is missing, the search
        starts anew. A draft is a layout
        that may still break rules, and a uniform layout has one detuning for all atoms.
        """
        from pulser_tlsg.embedding.coupled_moves import as_draft

        search, start = self._search, None
        # Crossings need local detuning, so a layout that has some is no start for a uniform one.
        if given is not None and not (self.uniform and given.gadgets):
            yield self._unmoved(given)
            start = as_draft(given, self.labels)
        drafts = search.without_growth(start)
        good = [draft for draft in drafts if draft.is_good_fit]
        yield (
            self._finished(good) if good else filter(self._is_faithful, self._finished(drafts[:1]))
        )
        # Conflicts alone are an independent set problem, which the blockade serves better.
        if not (self.target.couplings or given):
            return
        if start is not None:
            grown = search.with_growth(drafts)
            yield self._finished(draft for draft in grown if draft.is_good_fit)
        starts: list[Draft] = []
        for _ in range(_GROWTH_STAGES):
            drafts = search.with_growth(starts)
            yield self._finished(drafts)
            if not drafts or (len(drafts[0]) > _LARGE_LAYOUT and not drafts[0].is_good_fit):
                return
            search, starts = search.tightened(), drafts if drafts[0].is_good_fit else []

    @cached_property
    def _search(self) -> CoupledSearch:
        """The search for positions at which the atoms' energy is minus the objective's value.

        All coefficients are negated, and divided by the largest coupling. The tolerance, the most
        value that the fit should lose, is then at most 2, the whole range of a coupling.
        """
        # Imported here, so that loading and decoding do without Numba.
        from pulser_tlsg.embedding.coupled import CoupledSearch, CouplingTask

        target, largest = self.target, self._largest_coupling
        couplings = np.zeros((len(target), len(target)))
        for (u, v), weight in (*target.couplings.items(), *target.penalties.items()):
            couplings[u, v] = couplings[v, u] = -weight / largest
        tolerance = min(self.tolerance / largest, 2.0)
        task = CouplingTask(
            -target.weights / largest, couplings, target.adjacency, tolerance, self.uniform
        )
        # The spacing in µm at which a bond has the interaction `_blockade`, from that at 1 µm.
        spacing = (self.scales.blockade(1.0) / self._blockade) ** (1 / 6)
        geometry = self.scales.geometry_at(spacing)
        return CoupledSearch(task, geometry, self.options.effort, self.options.seed)

    def _is_faithful(self, layout: _Layout) -> bool:
        """Return whether a layout's energies follow the values of all states to the tolerance.

        The proved resolution can be finer than this where a poor fit's ground state happens to be
        right. Choosing a layout by that luck would use the answer, so every state counts alike.
        """
        (embedding, weighting), target = layout, self.target
        # A state is a row of the variables' bits. `all_states` is None if they are too many.
        states = target.all_states
        if states is None:
            states = target.draw_states(_SAMPLED_MOVES, np.random.default_rng(0))
        states = states[target.may_be_optimal(states)]
        energy = Energy(target, LogicalLayout(embedding), embedding.points, weighting.anchors)
        energies = energy.legal_energies(states, weighting.detunings[: len(embedding)])
        # `scale` is the energy of a unit of weight. Each row tries one factor on it, and the
        # least spread of errors counts.
        errors = energies / (weighting.scale * _SCALE_FACTORS[:, None]) + target.value(states)
        return bool(np.ptp(errors, axis=1).min() <= self.tolerance)

    def _unmoved(self, given: Embedding) -> Iterator[_Layout]:
        """Yield the given layout with new detunings alone, if its atoms can stay where they are.

        They can if it has the same variables and the same pairs that exclude each other, fits the
        device, and is not uniform (with one detuning for all atoms).
        """
        # The least and the largest factor on the spacing at which the device takes the atoms.
        least, most = self._search.geometry.stretches(given.points)
        is_same = (given.vertices, list(given.edges)) == (self.labels, self.target.conflicts)
        if is_same and not (self.uniform or given.uniform) and least <= most:
            energy = Energy(self.target, LogicalLayout(given), given.points)
            scale = _apparent_scale(energy) or _USUAL_COUPLING / self._largest_coupling
            # The starting detuning of 0 is unused, as only a uniform layout reads it.
            yield self._refined(energy, scale, 0.0, may_move=False)

    def _finished(self, drafts: Iterable[Draft]) -> Iterator[_Layout]:
        """Yield the search's rough layouts (drafts), each refined and with its detunings.

        Drafts that break a rule of the embedding or the device are skipped. If the final fit moves
        the atoms so far that it breaks the embedding, only detunings are fitted.
        """
        for layout in filter(None, map(self._search.checked, drafts)):
            embedding = replace(layout.embedding, vertices=self.labels)
            energy = Energy(self.target, LogicalLayout(embedding), embedding.points, layout.anchors)
            # This is the energy of a unit of weight: the largest coupling as fitted, in units of a
            # bond's interaction V, over the same coupling in the problem's weights.
            scale = layout.largest_coupling / self._largest_coupling
            try:
                yield self._refined(energy, scale, layout.detuning, may_move=True)
            except InputError:
                yield self._refined(energy, scale, layout.detuning, may_move=False)

    def _refined(self, energy: Energy, scale: float, detuning: float, *, may_move: bool) -> _Layout:
        """Return a layout and its detunings, after a least-squares fit to the problem's values.

        ``energy`` holds the atoms and the problem. ``scale`` is the energy of one unit of weight,
        and ``detuning`` the starting value if all atoms share one detuning, both in units of a
        bond's interaction V. Raises `InputError` if the new positions break the embedding.
        """
        best = _best_blockade(self.scales, longest_chain(energy.layout.embedding))
        # This is V in rad/µs, which a user's spacing fixes. `top` is the highest detuning, in V.
        blockade = self._blockade if self.scales.spacing else min(self._blockade, best)
        top = min(_highest_detuning(self.scales, self.uniform) / blockade, _HIGHEST_DETUNING)
        # Where the errors of local detuning grow with its range, unequal detunings are penalised.
        evenness = _EVENNESS if self.scales.limits.has_rough_local_detuning else 0.0
        fit = FinalFit(energy, self._search.geometry, scale, detuning, top, evenness)
        with one_blas_thread():
            points, detunings = fit.run(may_move=may_move)
        atoms, anchors = np.split(points, [len(energy.layout)])
        embedding = replace(energy.layout.embedding, positions=tuple(map(tuple, atoms.tolist())))
        return embedding, CouplingWeighting(scale, detunings, anchors)

    @cached_property
    def _largest_coupling(self) -> float:
        """The largest size of a coupling or of a conflict's penalty, in units of weight."""
        return max(map(abs, (*self.target.couplings.values(), *self.target.penalties.values())))

    @cached_property
    def _blockade(self) -> float:
        """The largest interaction V across a bond that a layout may get, in rad/µs.

        The search keeps the device's rules at the spacing of this V. Heavy weights lower it, so
        that their detunings stay within the device's range.
        """
        scales = self.scales
        if scales.spacing:
            return scales.blockade(scales.spacing)
        # `most_gains` has the most that choosing each variable can add to the value.
        heaviest = max(abs(self.target.most_gains).max() / self._largest_coupling, 1.0)
        highest = _highest_detuning(scales, self.uniform) / (_USUAL_COUPLING * heaviest)
        return float(min(_best_blockade(scales, 1), _roomy_blockade(scales), highest))


def _best_blockade(scales: Scales, chain_atoms: int) -> float:
    """Return a bond's interaction V in rad/µs that anneals best, given the longest chain's atoms.

    The drive must still flip a chain when the detunings have reached their final values. A chain
    that freezes earlier favours the value that has fewer excited atoms, whatever the model says.
    """
    amplitude = scales.amplitude or scales.max_default_amplitude
    return amplitude * (_LONG_BLOCKADE + _SHORT_BLOCKADE / chain_atoms)


def _roomy_blockade(scales: Scales) -> float:
    """Return the largest interaction V in rad/µs across a full-length bond that a device allows.

    A larger V means a smaller spacing, at which a layout's shortest bonds or closest rows would be
    nearer than the device can place atoms.
    """
    # At a spacing of 1 µm, the rules' distances are in µm.
    rules = scales.geometry_at(1.0)
    return scales.blockade(
        max(rules.least_distance / _SHORTEST_BOND, rules.row_gap / _CLOSEST_ROWS)
    )


def _least_depth(scales: Scales) -> float:
    """Return the least size of a final local detuning that the device accepts, in rad/µs.

    The device bounds the mean over time, which is taken as a fixed share of the final value.
    """
    return scales.limits.weakest_local_detuning / MEAN_LOCAL_DETUNING


def _highest_detuning(scales: Scales, uniform: bool) -> float:
    """Return the highest detuning that an atom may see, in rad/µs.

    Unless the layout is ``uniform``, with one detuning, each atom lies below the global detuning by
    the device's least local one. That allowance takes at most half.
    """
    highest = min(FREE_SHARE_OF_MAX_DETUNING * scales.limits.max_detuning, scales.detuning_cap)
    highest = scales.detuning or highest
    return highest if uniform else max(highest - _least_depth(scales), highest / 2)


def _apparent_scale(energy: Energy) -> float:
    """Return the energy of a unit of weight that best matches the couplings, or 0 if none does.

    It is the least-squares factor s in crosstalk ≈ −s·coupling, where crosstalk is the interaction
    of two variables' chains, in units of that across a bond. A pair is left out if some atom stands
    for the product of its two variables, as in a crossing gadget.
    """
    crosstalk, couplings = energy.tail_polynomial.crosstalk.toarray(), energy.target.couplings
    carried = [pair for pair in couplings if frozenset(pair) not in energy.layout.terms]
    overlap = -sum(crosstalk[pair] * couplings[pair] for pair in carried)
    return max(float(overlap), 0.0) / (sum(couplings[pair] ** 2 for pair in carried) or 1.0)


def _sensitivity(energy: Energy) -> float:
    """Return how strongly errors of position change the energy gap between two close solutions.

    It is the largest norm of the gradient in all coordinates, over sampled pairs of solutions that
    differ by a flip. The anchors, extra atoms that stay excited, count too. Lengths are in longest
    bonds, and energies in the interaction V across one.
    """
    moves = energy.target.draw_moves(_SAMPLED_MOVES, seed=0)
    starts, ends = with_anchors(energy, moves.starts), with_anchors(energy, moves.ends)
    points = np.vstack([energy.points, energy.anchors])
    slopes = position_slopes(points, ends - starts, (starts + ends) / 2)
    return float(np.linalg.norm(slopes, axis=1).max())
