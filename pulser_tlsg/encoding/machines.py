"""What is published about real machines: their specifications, prices and shot rates.

All of it is dated, since it drifts. `submit` checks a sequence against the live specification.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import pulser
from pulser.channels import DMM, Rydberg
from pulser.devices import Device, VirtualDevice
from pulser.register.special_layouts import TriangularLatticeLayout

from pulser_tlsg.errors import positive_number

_MHZ = 2 * math.pi
"""One MHz in rad/µs."""

# QuEra's limits and noise as Amazon Braket listed them in March 2025.
AQUILA = Device(
    name="Aquila",
    dimensions=2,
    rydberg_level=70,
    max_atom_num=256,
    max_radial_distance=54,
    min_atom_distance=4,
    max_sequence_duration=4000,
    max_runs=1000,
    max_layout_filling=1.0,
    requires_layout=False,
    channel_objects=(Rydberg.Global(125.0, 15.8, max_duration=4000),),
    dmm_objects=(DMM(bottom_detuning=-125.0, total_bottom_detuning=-32000.0, max_duration=4000),),
    noise_model=pulser.NoiseModel(
        p_false_pos=0.05, p_false_neg=0.1, relaxation_rate=1 / 75, dephasing_rate=1 / 5
    ),
)

_FRESNEL_CHANNEL = Rydberg.Global(
    10 * _MHZ,
    1.8 * _MHZ,
    clock_period=4,
    min_duration=16,
    max_duration=6000,
    min_avg_amp=0.09 * _MHZ,
    mod_bandwidth=8,
)
# Pasqal's limits and noise as its cloud reported them in October 2026, according to the
# repository hbofz/pasqal-learned-selection.
FRESNEL = Device(
    name="FRESNEL",
    dimensions=2,
    rydberg_level=60,
    max_atom_num=100,
    max_radial_distance=46,
    min_atom_distance=5,
    max_sequence_duration=6000,
    max_runs=500,
    min_layout_filling=0.35,
    max_layout_filling=0.5,
    min_layout_traps=60,
    max_layout_traps=200,
    pre_calibrated_layouts=(TriangularLatticeLayout(120, 5),),
    channel_objects=(_FRESNEL_CHANNEL,),
    noise_model=pulser.NoiseModel(
        p_false_pos=0.15, p_false_neg=0.06, relaxation_rate=0.01, dephasing_rate=1 / 4.5
    ),
)
# The limits and the noise are those in Pasqal's repository pasqal-io/warden, without the EOM,
# which an anneal does not use. The calibrated layouts are as the repository
# qBraid/pasqal-neutral-atoms listed them in November 2026. It has the 60 traps' coordinates, but
# only the number and the lattice of the 217.
FRESNEL_CAN1 = replace(
    FRESNEL,
    name="FRESNEL_CAN1",
    max_runs=1000,
    max_layout_filling=0.55,
    optimal_layout_filling=0.45,
    max_layout_traps=217,
    pre_calibrated_layouts=(TriangularLatticeLayout(60, 5), TriangularLatticeLayout(217, 5)),
    channel_objects=(
        replace(
            _FRESNEL_CHANNEL,
            max_amp=2 * _MHZ,
            min_avg_amp=0.05 * _MHZ,
            mod_bandwidth=5,
            custom_phase_jump_time=0,
            propagation_dir=(0, 1, 0),
        ),
    ),
    noise_model=pulser.NoiseModel(
        p_false_pos=0.025, p_false_neg=0.1, relaxation_rate=0.01, dephasing_rate=1 / 4.5
    ),
)


@dataclass(frozen=True, kw_only=True)
class Tariff:
    """The price of a machine's shots on one route, and the rate at which it takes them.

    A shot here is one run of the whole register, however many copies that holds.
    """

    shot_rate: float = 0.25
    """The shots in a second. No specification states it, so it is always an assumption."""
    per_shot: float = 0.0
    per_minute: float = 0.0
    per_task: float = 0.0
    shots_per_task: int = 1000
    currency: str | None = None
    """The currency's ISO code, or None for the user's own price."""
    source: str | None = None
    """The route, the source and the date of the price, or None if no price is known."""

    def seconds(self, shots: int) -> float:
        """Return the machine time that this many shots take, without the queue."""
        return shots / self.shot_rate

    def price(self, shots: int) -> float | None:
        """Return the price of this many shots in `currency`, or None if no price is known."""
        if self.source is None:
            return None
        tasks, minutes = math.ceil(shots / self.shots_per_task), self.seconds(shots) / 60
        return round(shots * self.per_shot + minutes * self.per_minute + tasks * self.per_task, 2)

    def describe(self, shots: int) -> str:
        """Return the price of this many shots as text, with its rates and their source.

        >>> tariff_of(FRESNEL, price_per_shot=2).describe(600)
        "1,200.00, at 2.00 a shot (the user's own price)"
        """
        if (price := self.price(shots)) is None:
            return "not known for this device"
        rates = {"shot": self.per_shot, "minute": self.per_minute, "task": self.per_task}
        parts = [f"{self._format_money(rate)} a {unit}" for unit, rate in rates.items() if rate]
        at_rates = f", at {' and '.join(parts)}" if parts else ""
        return f"{self._format_money(price)}{at_rates} ({self.source})"

    def _format_money(self, amount: float) -> str:
        """Return a sum of money as text, with two significant digits if it is below a cent."""
        digits = f"{amount:.2g}" if 0 < amount < 0.01 else f"{amount:,.2f}"
        return f"{digits} {self.currency}" if self.currency else digits


TARIFFS = {
    FRESNEL.name: Tariff(
        shot_rate=0.25,
        per_shot=3.30,
        currency="EUR",
        source="on Scaleway, by its documentation of November 2025",
    ),
    FRESNEL_CAN1.name: Tariff(
        shot_rate=1 / 1.2,
        per_minute=63.58,
        currency="USD",
        source="on qBraid, by its tutorial of November 2026, where a shot took 1.2 s",
    ),
    AQUILA.name: Tariff(
        shot_rate=2.0,
        per_shot=0.01,
        per_task=0.30,
        currency="USD",
        source="on Amazon Braket, by a third party's undated copy of its prices, read in "
        "January 2027",
    ),
}
"""The one published price of each machine, by its device's name. Other routes may differ."""


def tariff_of(
    device: Device | VirtualDevice,
    *,
    price_per_shot: float | None = None,
    shot_rate: float | None = None,
) -> Tariff:
    """Return a device's published tariff, with the user's own price or shot rate in its place.

    >>> tariff_of(FRESNEL).price(500), tariff_of(AQUILA).price(1500)
    (1650.0, 15.6)
    """
    tariff = TARIFFS.get(device.name, Tariff())
    if shot_rate is not None:
        tariff = replace(tariff, shot_rate=positive_number("shot_rate", shot_rate, "1/s"))
    if price_per_shot is None:
        return tariff
    is_free = price_per_shot == 0 and not isinstance(price_per_shot, bool)
    per_shot = 0.0 if is_free else positive_number("price_per_shot", price_per_shot)
    return Tariff(shot_rate=tariff.shot_rate, per_shot=per_shot, source="the user's own price")
