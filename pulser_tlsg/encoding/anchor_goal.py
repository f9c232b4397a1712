"""What a fit of anchors must achieve: conditions on energies, and limits on positions.

Each condition concerns one transition between two states of the atoms. There are three kinds:

- From a legal state to a neighbouring one. It must cost the value that it loses.
- A break of a chain. It must cost something.
- The de-excitation of an anchor. It must cost something too.

The unit of energy is Δ/0.8, and the unit of length is the distance at which atoms interact with
that energy. By default these are the blockade V and the longest bond.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding.field import Geometry, least_distances
from pulser_tlsg.encoding.energy import Points, Transitions
from pulser_tlsg.encoding.logical_layout import LogicalLayout
from pulser_tlsg.encoding.target import Floats, Mask, Target
from pulser_tlsg.exact.mwis import adjacency_matrix

_FLIPS_PER_VARIABLE, _DRAWS_PER_FLIP = 24, 4
_TIE_WEIGHT = 3.0
"""The weight of an error between states that must tie, relative to one in a variable's value."""
_INVERSE_SCALE_RANGE, _SCALE_TIE_BREAK = (0.5, 100), 300

_LEAST_UNBONDED_DISTANCE = 1.15
"""Atoms without a bond come no closer than this, unless they started closer."""
_SHORTEST_BOND, _OBSTACLE_DISTANCE = 0.7, 2.0
DISTANCE_MARGIN = 0.002
"""The margin that is kept from the device's limits, because a penalty only nearly enforces them."""
_REACH_NEAR_BORDER = 0.9


class LegalTransitions(NamedTuple):
    """Transitions between legal states, one in each row, whose energies must match their values."""

    occupation_change: Floats
    midpoint_occupation: Floats
    value_gain: Floats
    """The value that each one gains, in units of the target's largest coefficient."""
    target_is_lower_bound: Mask
    """Whether it may cost more than the value that it loses."""
    row_weights: Floats
    """The weight of each one's residual."""

    @classmethod
    def of(cls, target: Target, layout: LogicalLayout) -> LegalTransitions:
        """Return sampled steps between correctly encoded states, with the value that each gains.

        A step's energy should be minus its gain in the objective ``target``, times a scale. Most
        steps flip one variable of a random state. Those marked ``is_removal`` switch off a variable
        that is always worth choosing. They lead to a worse state, so too high an energy does no
        harm, and their wanted energy is only a lower bound. ``row_weights`` has each step's weight
        in a least-squares fit.
        """
        most = _FLIPS_PER_VARIABLE * len(target)
        starts, ends, is_removal = target.draw_flips(_DRAWS_PER_FLIP * most, seed=0)
        # Drop repeats. A flip and its reverse share a key: the bits that stay 1, and that change.
        keys = np.packbits(np.hstack([starts & ends, starts ^ ends]), axis=1)
        kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])[:most]
        starts, ends, is_removal = starts[kept], ends[kept], is_removal[kept]
        # Together the drawn flips weigh as much as one condition for each variable.
        row_weights = np.full(len(kept), np.sqrt(len(target) / len(kept)))
        if (tied_states := target.tied_states) is not None:
            # States of equal value, such as a gadget's truth table, are joined in a cycle of steps.
            starts = np.vstack([starts, tied_states])
            ends = np.vstack([ends, np.roll(tied_states, 1, axis=0)])
            is_removal = np.append(is_removal, np.zeros(len(tied_states), dtype=bool))
            row_weights = np.append(row_weights, np.full(len(tied_states), _TIE_WEIGHT))
        before, after = layout.occupations(starts), layout.occupations(ends)
        gain = (target.value(ends) - target.value(starts)) / target.largest_coefficient
        return cls(*Transitions.between(before, after), gain, is_removal, row_weights)

    def best_energy_scale(self, energies: Floats) -> float:
        """Return the energy per unit of value at which the transitions best follow the objective.

        ``energies`` has what each transition costs. Divided by the scale, that should equal the
        value that the transition loses, in units of the objective's largest coefficient.
        """

        def misfit(inverse_scale: float) -> float:
            """Return the weighted sum of the transitions' squared errors at one energy scale.

            A transition's energy divided by the scale should equal minus its gain in objective
            value. Where that is only a lower bound, a higher energy is no error.
            """
            excess = energies * inverse_scale + self.value_gain
            errors = np.where(self.target_is_lower_bound, np.minimum(excess, 0), excess)
            # If the errors leave the scale open, this small penalty favours the largest scale.
            tie_break = (inverse_scale / _SCALE_TIE_BREAK) ** 2
            return float(((self.row_weights * errors) ** 2).sum() + tie_break)

        best = minimize_scalar(misfit, bounds=_INVERSE_SCALE_RANGE, method="bounded")
        return float(1 / round(best.x, 4))  # Further digits are the solver's noise.


class EnergyConditions:
    """The transitions that a target and a layout require, wherever the atoms stand.

    Attributes:
        legal: The transitions between legal states.
        sample_states: States, legal and not, in all of which each anchor must stay excited.
        bonded: The adjacency matrix of the bonds.
    """

    def __init__(self, target: Target, layout: LogicalLayout) -> None:
        """List the changes of the atoms' state whose energies a fit of positions must get right.

        A legal state encodes the variables correctly. Going from one to another must cost the value
        that the objective ``target`` loses. A break flips a few atoms of a legal state so that a
        variable's atoms disagree, and must raise the energy. The layout lists the usual breaks.
        Others that a fit leaves too cheap are added later, so at first there are none.
        """
        self.target, self.layout = target, layout
        self.legal = LegalTransitions.of(target, layout)
        self._layout_breaks = layout.breaks.dense()
        no_states = np.empty((0, len(layout)))
        self._added_breaks = Transitions.between(no_states, no_states)
        self._occupation_by_term = layout.occupation_by_term.toarray()
        self.sample_states = self._states_at_ends_of_transitions()
        self.bonded = adjacency_matrix(len(layout), layout.embedding.bonds)

    def _states_at_ends_of_transitions(self) -> Floats:
        """Return the distinct occupations at both ends of each legal step, and after each break.

        A legal step joins two correctly encoded states, and a break spoils such a state. The
        occupations are linear in the terms, which are the variables and their products. Each break
        can occur only if certain terms are 1, and here all other terms are taken as 0. No real
        state need have those values, so the occupations are clipped to the range 0 to 1.
        """
        midpoint, half_change = self.legal.midpoint_occupation, self.legal.occupation_change / 2
        before, after = midpoint - half_change, midpoint + half_change
        breaks = self._layout_breaks
        excited_by_terms = breaks.terms_set_to_one @ self._occupation_by_term.T
        after_break = self.layout.base_occupations + excited_by_terms + breaks.occupation_change
        return np.unique(np.vstack([before, after, after_break]).clip(0, 1), axis=0)

    def with_added_breaks(self, broken: Floats, legal: Floats) -> EnergyConditions:
        """Return these conditions, plus that going from ``legal`` to ``broken`` must cost energy.

        Row k of ``broken`` has the occupations of a faulty state, and row k of ``legal`` those of
        the correctly encoded state with the same readout. The broken states also join the sample of
        states in which the anchors, extra atoms that shift their neighbours, must stay excited.
        """
        new_breaks = Transitions.between(legal, broken).select((broken != legal).any(axis=1))
        stricter = copy(self)
        stricter._added_breaks = self._added_breaks.followed_by(new_breaks)
        stricter.sample_states = np.vstack([self.sample_states, broken])
        return stricter

    def cheapest_breaks(self, pair_energies: Floats) -> Transitions:
        """Return each chain break as a transition from the state in which it costs least energy.

        A break flips some atoms, so that those of one variable disagree. Its cost depends on the
        other atoms' occupations, through the interaction matrix ``pair_energies``. These are linear
        in the terms (the variables and their products), so the cheapest values of the terms are
        taken. Breaks that were added as explicit pairs of states come last, unchanged.
        """
        breaks = self._layout_breaks
        term_values = breaks.cheapest_term_values(pair_energies, self._occupation_by_term)
        # The mean of the occupations before and after is those before, plus half of the change.
        constant_part = self.layout.base_occupations + breaks.occupation_change / 2
        midpoints = constant_part + term_values @ self._occupation_by_term.T
        return Transitions(breaks.occupation_change, midpoints).followed_by(self._added_breaks)


@dataclass(frozen=True)
class FitGoal:
    """The conditions that a fit is to meet, and the limits on the atoms' positions."""

    conditions: EnergyConditions
    start_points: Points
    """The initial positions of the embedding's atoms."""
    obstacle_points: Points
    """The positions of the atoms that belong to other fits."""
    longest_bond: float
    geometry: Geometry
    tolerance: float = 0.1
    """The error that begins to change answers, in units of the target's largest coefficient."""
    includes_tails: bool = True
    """If False, the embedding's atoms do not move, and their tails are left out of the energies."""
    defect_weight: float = 1.0
    """A factor on the residuals of breaks and of de-excited anchors."""

    @property
    def moves_embedded_atoms(self) -> bool:
        """Whether the layout's own atoms may move, which they do only to cancel the 1/r⁶ tails."""
        return self.includes_tails

    @cached_property
    def distance_bounds(self) -> tuple[Floats, Floats]:
        """The least and the largest distance allowed for each pair of the embedding's atoms.

        If these atoms may not move, both are the starting distance. Otherwise only bonded atoms,
        which must blockade each other, have a largest. The least is one constant for a bond and
        another for other pairs, or the starting distance if that is smaller. It never falls below
        the device's own least distance.
        """
        bonded, apart = self.conditions.bonded, squared_distance_matrix(self.start_points) ** 0.5
        if not self.moves_embedded_atoms:
            return apart, apart
        least = least_distances(apart, bonded, _SHORTEST_BOND, _LEAST_UNBONDED_DISTANCE)
        least = np.maximum(least, self.geometry.least_distance + DISTANCE_MARGIN)
        np.fill_diagonal(least, 0)
        most_if_bonded = np.maximum(least + DISTANCE_MARGIN, self.longest_bond)
        return least, np.where(bonded, most_if_bonded, np.inf)

    @cached_property
    def detuning_influence(self) -> Floats:
        """How strongly an error in each atom's detuning enters the residuals of the fit.

        It is the norm of the atom's weighted changes of occupation, over sampled transitions from
        one correctly encoded state to another.
        """
        legal = self.conditions.legal
        return np.asarray(np.sqrt(legal.row_weights**2 @ legal.occupation_change**2))

    def boundary_violation(self, points: Points) -> Floats:
        """Return about how far each point is outside the field of view or too near an obstacle.

        An obstacle is an atom that belongs to another fit.
        """
        depth = np.zeros(len(points))
        if self.geometry.outline is not None:
            # The reach is 0 at the centre of the field and 1 on its border. The safety margin
            # applies only near the border, or it would count at the centre too.
            reach = self.geometry.outline.reach(points)
            beyond_border = (reach - 1) * np.hypot(*points.T)
            depth = np.maximum(beyond_border + DISTANCE_MARGIN * (reach > _REACH_NEAR_BORDER), 0)
        if len(self.obstacle_points):
            depth += np.maximum(
                _OBSTACLE_DISTANCE - cdist(points, self.obstacle_points).min(axis=1), 0
            )
        return depth


def squared_distance_matrix(points: Points) -> Floats:
    """Return the squared distances, with a huge diagonal so that no atom interacts with itself."""
    squares = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squares, 1e12)
    return np.asarray(squares)
