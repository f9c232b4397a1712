"""Choose the spacing, the amplitude and the final detuning from each other and the device.

The spacing also converts between lattice sites and the coordinates of traps, in both directions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from pulser.register.register_layout import RegisterLayout
from scipy.spatial import KDTree

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import Geometry
from pulser_tlsg.encoding.devices import Limits
from pulser_tlsg.encoding.energy import Points
from pulser_tlsg.errors import InputError, option, positive_number
from pulser_tlsg.lattice import Lattice, Site

_DETUNING_PER_INTERACTION = 0.9
"""The usual Δ/V. While it is below 1, the ground state cannot violate the blockade."""
_MAX_DETUNING_PER_INTERACTION = 0.98
"""Δ/V where the resolution needs the whole range."""
_UNIFORM_DETUNING_PER_INTERACTION = 0.8
"""Δ/V where all atoms share one detuning. Every bond then feels all of it, so it is lower."""
_LEAST_DETUNING_PER_INTERACTION = 0.35
"""Below this Δ/V the tails use up the range of detunings, so a layout is not shrunk further."""

DETUNING_PER_AMPLITUDE = 3.0
"""The usual Δ/Ω."""
_OFF_LATTICE_DETUNING_PER_AMPLITUDE = 3.5
"""Δ/Ω for a free layout, whose stronger tails use up more of the range of detunings. At a larger
ratio its chains freeze early in the sweep, before the detunings have cancelled those tails."""
HIGH_DETUNING_PER_AMPLITUDE = 5.0
"""Δ/Ω for a free layout on Aquila, where a larger energy scale gains by resisting the noise. A
large graph takes it too, since the shorter spacing leaves it more room in the field of view."""
USABLE_SHARE_OF_MAX_DETUNING = 0.97
"""The share of the largest Δ that a free layout uses. A sequence may need the rest as an offset."""

_PAPER_AMPLITUDE = 2 * math.pi * 4
"""The paper's Ω in rad/µs, which is used on a device without a limit."""
_MEAN_PER_PEAK_AMPLITUDE = 0.65
"""The default schedule's mean amplitude as a share of its peak, less a margin."""

_MEAN_PER_FINAL_LOCAL_DETUNING = 0.5
"""A map must suit any local waveform whose mean is at least this share of its final value."""
_MAX_WIDENING = 1.5
"""The largest factor by which a free layout's spacing is widened, for a drive 11 times weaker."""
_SITE_TOLERANCE = 0.01
"""How far a given trap may lie from its lattice site, in spacings."""
_SPACING_STEP = 0.02
"""Spacings are multiples of this, in µm, so that half a spacing lies on Aquila's grid."""


def round_spacing(spacing: float, *, up: bool = False) -> float:
    """Round a spacing in µm down to a multiple of `_SPACING_STEP`, or up if ``up`` is set."""
    # Rounding to six decimals keeps floating-point noise from moving an exact multiple by a step.
    steps = round(spacing / _SPACING_STEP, 6)
    return round((math.ceil(steps) if up else math.floor(steps)) * _SPACING_STEP, 6)


@dataclass(frozen=True)
class Scales:
    """The spacing, amplitude and detuning that the user has set, and the rules for the rest."""

    limits: Limits
    lattice: Lattice
    spacing: float | None = None
    amplitude: float | None = None
    detuning: float | None = None
    least_off_lattice_spacing: float = 0.0
    """The least spacing in µm that a free layout's short bonds and rows allow; 0 on a lattice."""
    detuning_cap: float = math.inf
    """A cap on the chosen detuning, which keeps the local ones within the device's total."""
    off_lattice_detuning_per_amplitude: float = _OFF_LATTICE_DETUNING_PER_AMPLITUDE
    """Δ/Ω for a free layout with local detuning. A larger ratio gives a shorter spacing."""

    def __post_init__(self) -> None:
        """Refuse a spacing, amplitude or detuning that the device cannot give."""
        limits, name = self.limits, self.limits.device.name
        for setting, least, most, unit in (
            ("spacing", self._least_device_spacing, math.inf, "µm"),
            ("amplitude", self._least_amplitude, limits.max_amplitude, "rad/µs"),
            ("detuning", 0.0, limits.max_detuning, "rad/µs"),
        ):
            if (given := getattr(self, setting)) is None:
                continue
            value = positive_number(setting, given, unit)
            # The fixed bounds refuse absurd values where the device has no limit of its own.
            lowest, highest = max(least, 1e-3), min(most, 1e6)
            if not lowest <= value <= highest:
                bound = f"at most {highest:.6g}" if value > highest else f"at least {lowest:.4g}"
                raise InputError(
                    f"{option(setting)} is {value:.6g} {unit}, but {name} needs {bound} {unit}. "
                    "Leave it out to have it chosen.",
                    at=setting,
                )
            object.__setattr__(self, setting, value)

    def with_least_spacing_for(self, embedding: Embedding) -> Scales:
        """Return these settings with the least spacing that an off-lattice embedding allows.

        Its closest pair and its closest two rows must each keep the device's distances. It is
        refused if the rows alone would force the spacing above the widest acceptable one. An
        embedding on a lattice has no ``positions``, and changes nothing.
        """
        if embedding.positions is None:
            return self
        points, (distance, gap) = np.array(embedding.positions), self._least_distance_and_row_gap
        # The points are in units of the spacing, and atoms of equal y form a row.
        closest_rows = np.diff(np.unique(points[:, 1].round(9))).min(initial=np.inf)
        closest_pair = KDTree(points).query(points, k=2)[0][:, 1].min()
        spacing_for_rows = gap / closest_rows
        spacing_for_pair = distance / closest_pair
        # Doubling the spacing already makes all energies 64 times weaker.
        widest_acceptable = self.spacing or 2 * self.preferred_spacing
        if spacing_for_rows > max(spacing_for_pair, widest_acceptable):
            raise InputError(
                f"Two rows of the embedding's atoms are {closest_rows:.2g} bonds apart, but "
                f"{self.limits.device.name} needs {self.limits.row_gap:g} µm between rows, which "
                f"would make a bond {spacing_for_rows:.3g} µm long. Give such atoms the same y, or "
                "leave the embedding out to have one made for the device."
            )
        # The result must be positive even on a device without limits, as 0 means "on a lattice".
        least = float(max(spacing_for_pair, spacing_for_rows, _SPACING_STEP))
        return replace(self, lattice=embedding.lattice, least_off_lattice_spacing=least)

    @property
    def geometry(self) -> Geometry:
        """The limits on atoms placed off the lattice, in units of the preferred spacing.

        They are the least distance, the least gap between rows, the field of view, and the factors
        by which the spacing may still widen or narrow.
        """
        off_lattice = self._for_atoms_off_lattice()
        spacing, widest = off_lattice.preferred_spacing, 1.0
        # If the user set no scale, the spacing may widen until the drive is the weakest allowed.
        if not (self.spacing or self.amplitude or self.detuning):
            least_detuning = DETUNING_PER_AMPLITUDE * self._least_amplitude
            # Without a least amplitude this is 0, so a tiny value stands in to avoid dividing by 0.
            least_interaction = least_detuning / self._detuning_per_interaction or 1e-9
            widest = min(_MAX_WIDENING, self._spacing_for_interaction(least_interaction) / spacing)
        narrowest = off_lattice.least_spacing / spacing
        return replace(self.geometry_at(spacing), widest=max(widest, 1.0), narrowest=narrowest)

    def _for_atoms_off_lattice(self) -> Scales:
        """Return these settings for freely placed atoms whose positions are not yet known.

        The spacing is their longest bond, so it is at least the device's least distance of atoms.
        """
        least, _ = self._least_distance_and_row_gap
        if self.spacing:
            # That distance includes a margin for rounding, which must not refuse the user's value.
            least = min(least, self.spacing)
        # It must be positive even on a device without limits, as 0 means "on a lattice".
        return replace(self, least_off_lattice_spacing=max(least, _SPACING_STEP))

    def geometry_at(self, spacing: float) -> Geometry:
        """Return the limits on atoms placed off the lattice, in units of this fixed spacing.

        They are the least distance, the least gap between rows and the field of view. A device
        without a least distance gets the default one, to keep its atoms apart.
        """
        distance, gap = self._least_distance_and_row_gap
        least = distance / spacing or Geometry.least_distance
        return Geometry(least, gap / spacing, outline=self.limits.outline(spacing))

    def blockade_energy(self, spacing: float) -> float:
        """Return the interaction V across the longest bond at a spacing, in rad/µs."""
        return self.limits.device.interaction_coeff / (self.lattice.longest_bond * spacing) ** 6

    def spacing_at(self, blockade_energy: float) -> float:
        """Return the spacing in µm at which the longest bond has this interaction in rad/µs."""
        # The interaction falls with the sixth power of the spacing, from its value at 1 µm.
        return float((self.blockade_energy(1.0) / blockade_energy) ** (1 / 6))

    @property
    def preferred_amplitude(self) -> float:
        """The user's peak Rabi frequency in rad/µs, or else the largest that is used by default."""
        return self.amplitude or self.max_default_amplitude

    @property
    def least_local_detuning(self) -> float:
        """The least by which the device can lower an atom's final detuning, in rad/µs."""
        # The device limits a waveform's mean over time, which is only a share of its final value.
        return self.limits.weakest_local_detuning / _MEAN_PER_FINAL_LOCAL_DETUNING

    @property
    def _is_off_lattice(self) -> bool:
        """Whether these scales are for atoms that are placed freely, and not on lattice sites."""
        return bool(self.least_off_lattice_spacing)

    @property
    def preferred_spacing(self) -> float:
        """The default spacing in µm: the one whose blockade suits the strongest drive.

        The amplitude Ω gives the detuning Δ, and Δ gives the interaction V across the longest bond,
        each by its usual ratio. Δ/Ω is larger for atoms off the lattice that have local detuning (a
        DMM), most of all on Aquila. If the user set Ω, Δ or the spacing, that value is used.
        """
        if self.spacing:
            return self.spacing
        detuning_per_amplitude = DETUNING_PER_AMPLITUDE
        if self._is_off_lattice and self.limits.dmm:
            detuning_per_amplitude = self.off_lattice_detuning_per_amplitude
            if self.limits.on_braket:  # On Aquila a larger energy scale resists the noise.
                detuning_per_amplitude = HIGH_DETUNING_PER_AMPLITUDE
        usual_detuning = detuning_per_amplitude * self.preferred_amplitude
        detuning = self.detuning or min(usual_detuning, self._max_detuning)
        return self._spacing_for_interaction(detuning / self._detuning_per_interaction)

    @property
    def max_detuning_spacing(self) -> float:
        """The least spacing in µm at which the largest detuning keeps its usual share of V.

        V is the interaction across the longest bond.
        """
        return self._least_spacing_at(self._detuning_per_interaction)

    @property
    def least_spacing(self) -> float:
        """The least spacing in µm to which a layout is shrunk to fit the field of view.

        Any closer, the 1/r⁶ tails would use up the range of detunings.
        """
        return self._least_spacing_at(_LEAST_DETUNING_PER_INTERACTION)

    def spacings_nearest_preferred(self, layout: RegisterLayout) -> list[float]:
        """Return up to three spacings in µm to try on given traps, nearest to the preferred first.

        They are distances from the middle trap to the others, ranked by their ratio to the
        preferred spacing. The second and third are kept only if the user set no spacing, and if
        they lie between the least and the preferred one. A single trap gives the preferred spacing.
        """
        traps, ids_from_middle = _traps_from_middle(layout)
        middle_trap, wanted = traps[ids_from_middle[0]], self.preferred_spacing
        # The first distance is 0, from the middle trap to itself.
        distances: list[float] = np.unique(np.abs(traps - middle_trap).round(4))[1:].tolist()
        ranked = sorted(distances, key=lambda distance: abs(math.log(distance / wanted)))
        if self.spacing and ranked and abs(ranked[0] / wanted - 1) > _SITE_TOLERANCE:
            raise InputError(
                f"spacing is {wanted:g} µm, but the nearest distance between the layout's traps is "
                f"{ranked[0]:g} µm. Leave the spacing out to have it read from the layout."
            )
        others = [] if self.spacing else ranked[1:3]
        return [*ranked[:1], *(d for d in others if self.least_spacing <= d <= wanted)] or [wanted]

    def amplitude_and_detuning(
        self, spacing: float, *, has_one_detuning: bool = False
    ) -> tuple[float, float]:
        """Return the peak amplitude and the final detuning at a spacing, in rad/µs.

        Values that the user set are kept. Otherwise the detuning is a share of the interaction V
        across the longest bond, and the amplitude a share of the detuning. If all atoms share one
        detuning, every bond feels all of it, so it is kept further below V.
        """
        blockade_energy = self.blockade_energy(spacing)
        usual_detuning = self._detuning_per_interaction * blockade_energy
        detuning = self.detuning or self._capped_detuning(usual_detuning)
        # A device without a limit on the amplitude gets a default one, unless the amplitude
        # follows from a spacing or a detuning that the user set.
        follows_user = bool(self.spacing or self.detuning)
        max_amplitude = self.limits.max_amplitude if follows_user else self.max_default_amplitude
        amplitude = self.amplitude or min(detuning / DETUNING_PER_AMPLITUDE, max_amplitude)
        # The cap is finite once the detuning was lowered to keep the sum of all local detunings
        # within the device's limit. That must not make the drive too weak for the device.
        if math.isfinite(self.detuning_cap) and not self.amplitude:
            amplitude = max(amplitude, self._least_amplitude)
        if amplitude < self._least_amplitude:
            cause = f"A spacing of {spacing:.4g} µm"
            if self.detuning:
                cause = f"A detuning of {detuning:.4g} rad/µs"
            remedy = "Leave it out to have it chosen, or set the amplitude too."
            if self._is_off_lattice and not follows_user:
                cause = f"The embedding's closest atoms need a spacing of {spacing:.4g} µm, which"
                remedy = "Leave the embedding out to have one made for the device."
            raise InputError(
                f"{cause} suits an amplitude of {amplitude:.3g} rad/µs, but "
                f"{self.limits.device.name} needs at least {self._least_amplitude:.3g} rad/µs. "
                + remedy
            )
        if has_one_detuning and not self.detuning:
            detuning = min(detuning, _UNIFORM_DETUNING_PER_INTERACTION * blockade_energy)
        return amplitude, detuning

    def highest_detuning(self, spacing: float) -> float:
        """Return the user's final detuning, or else the largest allowed that keeps the blockade."""
        below_blockade = _MAX_DETUNING_PER_INTERACTION * self.blockade_energy(spacing)
        return self.detuning or self._capped_detuning(below_blockade)

    def _capped_detuning(self, wanted: float) -> float:
        """Return the ``wanted`` global detuning in rad/µs, or the largest usable one if less.

        A device may have a minimum for local detunings. To meet it, a sequence may later deepen all
        of them by an offset, and raise the global detuning to match. Atoms off the lattice stand
        close enough to want the device's whole range, so some of it is reserved for that offset.
        """
        device_limit = self.limits.max_detuning
        if self._is_off_lattice and self.limits.weakest_local_detuning:
            device_limit *= USABLE_SHARE_OF_MAX_DETUNING
        # The cap keeps the sum of all local detunings within the device's total.
        return min(wanted, device_limit, self.detuning_cap)

    @property
    def _least_device_spacing(self) -> float:
        """The least spacing that the device's distances between atoms and rows allow."""
        _, row_height_in_spacings = self.lattice.row_step
        for_rows = self.limits.row_gap / row_height_in_spacings
        # The least spacing off the lattice replaces both bounds. It is 0 for atoms on a lattice.
        return self.least_off_lattice_spacing or max(self.limits.min_distance, for_rows)

    @property
    def _least_distance_and_row_gap(self) -> tuple[float, float]:
        """The least distance and the least gap between rows in µm, with room for rounding.

        Rounding two atoms to the device's grid brings them at most √2 < 1.5 steps closer, and two
        rows at most one step. The 1e-5 covers Pulser's own rounding to six decimals. A limit that
        the device does not have is 0.
        """
        limits, step = self.limits, self.limits.position_step
        distance = limits.min_distance
        return (
            distance + 1.5 * step + 1e-5 if distance else 0.0,
            limits.row_gap + step if limits.row_gap else 0.0,
        )

    @property
    def _max_detuning(self) -> float:
        """The largest final detuning that the device and `detuning_cap` allow, in rad/µs."""
        return min(self.limits.max_detuning, self.detuning_cap)

    @property
    def _detuning_per_interaction(self) -> float:
        """The usual ratio of the final detuning to the interaction across the longest bond.

        It is lower on a device without local detuning, where every atom feels the whole detuning.
        """
        return _DETUNING_PER_INTERACTION if self.limits.dmm else _UNIFORM_DETUNING_PER_INTERACTION

    @property
    def max_default_amplitude(self) -> float:
        """The device's largest amplitude in rad/µs, or a published value if it has no limit."""
        most = self.limits.max_amplitude
        return most if math.isfinite(most) else _PAPER_AMPLITUDE

    @property
    def _least_amplitude(self) -> float:
        """The least peak amplitude at which the default anneal meets the device's least mean."""
        return self.limits.channel.min_avg_amp / _MEAN_PER_PEAK_AMPLITUDE

    def _spacing_for_interaction(self, blockade_energy: float) -> float:
        """Return the allowed spacing at which the longest bond has about this interaction.

        A spacing that the user set is returned as it is.
        """
        exact = self.spacing_at(blockade_energy)
        least = round_spacing(self._least_device_spacing, up=True)
        return self.spacing or max(round_spacing(exact), least, _SPACING_STEP)

    def _least_spacing_at(self, detuning_per_interaction: float) -> float:
        """Return the spacing in µm at which the detuning is this share of the interaction V.

        V is taken across the longest bond. The detuning is the user's, or else the largest
        allowed. The result is never wider than the default, ``preferred_spacing``.
        """
        detuning = self.detuning or self._max_detuning
        return min(
            self._spacing_for_interaction(detuning / detuning_per_interaction),
            self.preferred_spacing,
        )


def snapped_to_grid(points: Points, step: float) -> Points:
    """Round coordinates to the nearest multiples of a step."""
    # Pulser keeps six decimals of a coordinate. Adding 0.0 turns −0.0 into 0.0.
    return np.asarray(np.round(np.round(points / step) * step, 6) + 0.0)


def trap_coordinates(
    limits: Limits,
    lattice: Lattice,
    sites: Sequence[Site],
    centre: tuple[float, float],
    spacing: float,
) -> NDArray[np.float64]:
    """Return the coordinates of lattice sites in µm, with ``centre`` (in spacings) as the origin.

    If the device has a grid of positions, they are put on it, and their bounding box is centred.
    """
    points = lattice.positions(sites)
    if not (step := limits.position_step):
        # Pulser keeps 6 decimals. The shift has fewer, so that it does not change their rounding.
        return np.round(points * spacing - np.round(np.multiply(centre, spacing), 3), 6)
    # The distance between rows is put on the grid once, so that all rows stay equally far apart.
    _, row_height_in_spacings = lattice.row_step
    row_height = round(spacing * row_height_in_spacings / step) * step
    points *= (spacing, row_height / row_height_in_spacings)
    return snapped_to_grid(
        points - snapped_to_grid((points.min(axis=0) + points.max(axis=0)) / 2, step), step
    )


def _traps_from_middle(layout: RegisterLayout) -> tuple[NDArray[np.complex128], NDArray[np.intp]]:
    """Return the traps as complex numbers, and their ids from the middle outwards."""
    traps = np.asarray(layout.coords) @ (1, 1j)
    # Distances are rounded, so that traps equally far out keep the order of their ids.
    return traps, np.argsort(np.abs(traps - traps.mean()).round(6), kind="stable")


def lattices_among_traps(
    layout: RegisterLayout, lattice: Lattice, pitch: float
) -> Iterator[dict[Site, int]]:
    """Yield a map from sites to trap ids for each lattice of this pitch in a layout.

    Points are complex numbers. The rows run along the most horizontal step of this length from the
    middle trap, and dividing by that step turns and scales the traps into the lattice's frame.
    """
    traps, ids_from_middle = _traps_from_middle(layout)
    steps = traps - traps[ids_from_middle[0]]
    steps = steps[np.abs(np.abs(steps) / pitch - 1) < _SITE_TOLERANCE]
    if not len(steps):
        return
    along_row = steps[np.abs(np.angle(steps)).round(6).argmin()]
    shift_per_row, row_height = lattice.row_step
    seen: set[int] = set()
    # A layout may hold several shifted lattices, so the middle trap and the six nearest to it
    # each serve as an origin, unless an earlier lattice contains them.
    for origin in ids_from_middle[:7].tolist():
        if origin in seen:
            continue
        points = (traps - traps[origin]) / along_row
        rows = np.rint(points.imag / row_height).astype(int)
        columns = np.rint(points.real - rows * shift_per_row).astype(int)
        sites = list(zip(columns.tolist(), rows.tolist(), strict=True))
        on_site = np.abs(lattice.positions(sites) @ (1, 1j) - points) < _SITE_TOLERANCE
        trap_at = {sites[trap]: trap for trap in np.flatnonzero(on_site).tolist()}
        seen.update(trap_at.values())
        yield trap_at


def sites_within(lattice: Lattice, radius: float, centre: tuple[float, float]) -> list[Site]:
    """Return the lattice sites of a disc, from its centre outwards. Lengths are in spacings."""
    (x, y), (shift_per_row, row_height) = centre, lattice.row_step
    row = round(y / row_height)
    column = round(x - row * shift_per_row)
    # Rows may be only √3/2 spacings apart, so the radius spans up to 1.2 times as many. Two more
    # allow for the rounding of the centre to a site.
    steps = math.ceil(1.2 * radius) + 2
    sites = [(column + q, row + r) for q, r in product(range(-steps, steps + 1), repeat=2)]
    # Rounding makes equal distances tie, whatever their floating-point noise.
    distances = np.linalg.norm(lattice.positions(sites) - centre, axis=1).round(9)
    return [sites[i] for i in np.argsort(distances, kind="stable") if distances[i] <= radius]


def spare_sites(
    lattice: Lattice, sites: Sequence[Site], centre: tuple[float, float], traps: int
) -> list[Site]:
    """Return the unused sites nearest to the centre that bring the total to ``traps``."""
    # A lattice has at least one site per unit area. Two more spacings allow for the disc's rim.
    radius_holding_all_traps = math.sqrt(traps / math.pi) + 2
    used, nearest_first = set(sites), sites_within(lattice, radius_holding_all_traps, centre)
    return [site for site in nearest_first if site not in used][: traps - len(sites)]
