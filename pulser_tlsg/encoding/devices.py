"""Devices by name or from a specification, and the limits that an encoding reads from them.

A specification may be Pulser's, that of Pasqal's cloud, or Amazon Braket's capabilities.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import pulser
from pulser.channels import DMM, Rydberg
from pulser.channels.base_channel import Channel
from pulser.devices import Device, VirtualDevice
from pulser.json.abstract_repr.deserializer import deserialize_device
from pulser.register.register_layout import RegisterLayout
from pydantic import JsonValue, NonNegativeFloat, NonNegativeInt, PositiveFloat

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import Disc, Outline, Rectangle
from pulser_tlsg.encoding.machines import AQUILA, FRESNEL, FRESNEL_CAN1
from pulser_tlsg.errors import InputError, one_of
from pulser_tlsg.reports import Row
from pulser_tlsg.storage import FilePath, Record, SavedAs, read_json, unique_keys

AnyDevice: TypeAlias = Device | VirtualDevice
DeviceChoice: TypeAlias = AnyDevice | FilePath | Mapping[str, Any]
Specifications: TypeAlias = Mapping[str, AnyDevice | InputError]
"""A cloud's devices by name. One whose specification cannot be read maps to the error."""

MAX_ATOMS = 5000
"""The limit even on a virtual device, because Pulser checks every pair of traps of a register."""


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The limits of a machine that a Pulser device cannot express. Zero means no limit."""

    field: tuple[PositiveFloat, PositiveFloat] | None = None
    """The width and height of a rectangular field, in µm."""
    row_gap: NonNegativeFloat = 0.0
    """The least vertical distance between two atoms that are not in the same row, in µm."""
    position_step: NonNegativeFloat = 0.0
    """The grid of the coordinates, in µm."""
    shortest_piece: NonNegativeInt = 0
    """The shortest segment of a piecewise-linear waveform, in ns."""
    local_ramp: NonNegativeInt = 0
    """The time in ns that the local detuning takes to rise from zero, and again to fall back."""
    value_steps: tuple[NonNegativeFloat, NonNegativeFloat] = (0.0, 0.0)
    """The grids of the amplitude and of the detunings, in rad/µs."""
    slew_rates: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (0.0, 0.0, 0.0)
    """The fastest change of the amplitude, the detuning and the local detuning, in rad/µs²."""
    max_local_atoms: NonNegativeInt = 0
    """How many atoms may have a local detuning."""
    local_spacing: NonNegativeFloat = 0.0
    """The least distance between two atoms that have a local detuning, in µm."""
    on_braket: bool = False
    """Whether it is reached through Amazon Braket, and not through Pasqal's cloud."""


@dataclass(frozen=True, repr=False)
class _DeviceWithRules(Device):
    """A Pulser device that carries its own `Rules`."""

    rules: Rules = Rules()

    def _params(self, init_only: bool = False) -> dict[str, Any]:
        """Return the parameters that Pulser serializes, less the rules, which its schema lacks."""
        return {key: value for key, value in super()._params(init_only).items() if key != "rules"}


def with_rules(device: AnyDevice, rules: Rules) -> AnyDevice:
    """Return the device with further limits attached, which a Pulser device cannot express."""
    if rules_of(device) == rules:
        return device
    if not isinstance(device, Device):
        raise InputError(f"{device.name} is a virtual device, which takes no further rules.")
    return _DeviceWithRules(**device._params(init_only=True), rules=rules)


def rules_of(device: AnyDevice) -> Rules:
    """Return a device's limits that Pulser cannot express, such as a rectangular field.

    They are those attached to it, or else those known for its name, since a device loses them when
    Pulser serializes it.
    """
    if isinstance(device, _DeviceWithRules):
        return device.rules
    return _RULES_BY_NAME.get(device.name, Rules())


VIRTUAL = VirtualDevice(
    name="Virtual",
    dimensions=2,
    rydberg_level=70,
    max_layout_filling=1.0,
    channel_objects=(Rydberg.Global(None, None, max_duration=None),),
    dmm_objects=(DMM(max_duration=None),),
)

AQUILA_RULES = Rules(
    field=(75.0, 76.0),
    row_gap=4.0,
    position_step=0.01,
    shortest_piece=50,
    local_ramp=50,
    value_steps=(4e-4, 2e-7),
    slew_rates=(400.0, 6000.0, 2500.0),
    max_local_atoms=256,
    local_spacing=4.0,
    on_braket=True,
)
_RULES_BY_NAME = {AQUILA.name: AQUILA_RULES}

MODELS: dict[str, AnyDevice] = {
    "weighted-analog": pulser.WeightedAnalogDevice,
    "analog": pulser.AnalogDevice,
    "virtual": VIRTUAL,
}
"""The named devices that no machine stands behind."""
NAMED_DEVICES: dict[str, AnyDevice] = {
    **MODELS,
    "fresnel": FRESNEL,
    "fresnel-can1": FRESNEL_CAN1,
    "aquila": AQUILA,
    "aquila-experimental": with_rules(
        replace(AQUILA, max_radial_distance=75),
        replace(AQUILA_RULES, field=(75.0, 128.0), row_gap=2.0),
    ),
}


@dataclass(frozen=True)
class Limits(Rules):
    """The limits of a device that matter to an anneal. A missing limit is infinite."""

    device: AnyDevice
    channel_id: str
    dmm_id: str | None

    @classmethod
    def of(cls, device: AnyDevice) -> Limits:
        """Return the limits of the device's first global Rydberg channel and first DMM."""
        for name, channel in device.channels.items():
            if channel.basis == "ground-rydberg" and channel.addressing == "Global":
                dmm_id = next(iter(device.dmm_channels), None)
                return cls(device, name, dmm_id, **vars(rules_of(device)))
        raise InputError(
            f"{device.name} has no global Rydberg channel, which an anneal needs. "
            f"These devices have one: {', '.join(NAMED_DEVICES)}."
        )

    @property
    def channel(self) -> Channel:
        """The global Rydberg channel."""
        return self.device.channels[self.channel_id]

    @property
    def dmm(self) -> DMM | None:
        """The local detuning channel, if there is one."""
        return None if self.dmm_id is None else self.device.dmm_channels[self.dmm_id]

    @property
    def has_rectangular_field(self) -> bool:
        """Whether the field of view is a rectangle of a stated width and height, and not a disc."""
        return self.field is not None

    @property
    def max_amplitude(self) -> float:
        """The largest Rabi frequency, in rad/µs."""
        return self.channel.max_amp or math.inf

    @property
    def max_detuning(self) -> float:
        """The largest global detuning that a local one can still cancel, in rad/µs."""
        # The local channel's lowest detuning is negative, or None if it has no limit.
        depth = -(self.dmm.bottom_detuning or -math.inf) if self.dmm else math.inf
        return min(self.channel.max_abs_detuning or math.inf, depth)

    @property
    def has_imprecise_local_detuning(self) -> bool:
        """Whether the local detuning is imprecise, as it is on Braket's machine.

        Braket lists each atom's error as a tenth of the largest local detuning.
        """
        return self.on_braket and self.dmm is not None

    @property
    def weakest_local_detuning(self) -> float:
        """The smallest nonzero mean local detuning that the device accepts, in rad/µs."""
        return self.dmm.min_avg_abs_detuning if self.dmm else 0.0

    @property
    def max_duration(self) -> float:
        """The duration of the longest sequence, in ns."""
        limits = [self.device.max_sequence_duration, self.channel.max_duration]
        limits += [self.dmm.max_duration] if self.dmm else []
        return min(limit or math.inf for limit in limits)

    @property
    def max_atoms(self) -> int:
        """The largest number of atoms, given that a layout may only be partly filled."""
        device, most = self.device, self.device.max_atom_num or MAX_ATOMS
        if device.max_layout_traps:
            most = min(most, int(device.max_layout_traps * device.max_layout_filling))
        return min(most, MAX_ATOMS)

    @property
    def min_distance(self) -> float:
        """The least distance in µm between two atoms that may both get a local detuning."""
        return max(float(self.device.min_atom_distance), self.local_spacing)

    @property
    def max_total_detuning(self) -> float:
        """The most that the atoms' local detunings may add up to, in rad/µs."""
        return -(self.dmm.total_bottom_detuning or -math.inf) if self.dmm else math.inf

    def traps_needed(self, atoms: int) -> int:
        """Return the fewest traps that a layout needs to hold this many atoms."""
        device = self.device
        filling = device.max_layout_filling
        if not (device.max_radial_distance or device.max_layout_traps):
            # Where there is room, half filling lets the register move to Pulser's other devices.
            filling = min(filling, 0.5)
        count = max(device.min_layout_traps, atoms)
        while int(count * filling) < atoms:
            count += 1
        return count

    def traps_wanted(self, atoms: int) -> int:
        """Return the number of traps in which this many atoms are loaded most reliably."""
        device = self.device
        if not device.optimal_layout_filling:
            return self.traps_needed(atoms)
        most = device.max_layout_traps or math.inf
        if device.min_layout_filling:
            most = min(most, atoms / device.min_layout_filling)
        wanted = int(min(round(atoms / device.optimal_layout_filling), most))
        return max(wanted, self.traps_needed(atoms))

    @property
    def calibrated_layouts(self) -> list[RegisterLayout]:
        """The layouts that need no calibration, the smallest first."""
        layouts = self.device.pre_calibrated_layouts if isinstance(self.device, Device) else ()
        return sorted(layouts, key=lambda layout: layout.number_of_traps)

    def outline(self, spacing: float) -> Outline:
        """Return the field of view in units of ``spacing``, less a margin for rounding."""
        # `field` holds a rectangle's sides. Without it the field is a disc, for which a radius of
        # 1e9 stands for no limit. The margins, 0.1 and 0.002, are in µm.
        if self.field:
            width, height = ((side - 0.1) / spacing for side in self.field)
            return Rectangle(width, height, max_atoms=self.max_atoms)
        radius = self.device.max_radial_distance or 1e9
        return Disc((radius - 0.002) / spacing, max_atoms=self.max_atoms)

    def describe_field(self, share: float = 1.0) -> str:
        """Return a phrase such as " within 38 µm" for the field of view, or "" if it is unlimited.

        The field is a rectangle or else a disc, and its size is multiplied by ``share``.
        """
        if self.field:
            return " within {:.0f} by {:.0f} µm".format(*(share * side for side in self.field))
        radius = self.device.max_radial_distance
        return f" within {share * radius:.0f} µm" if radius else ""


def usable_layout(layout: RegisterLayout | None, limits: Limits) -> RegisterLayout | None:
    """Return the checked layout of traps, or the device's own if it takes no new ones.

    Without a given ``layout``, the result is the smallest calibrated one on such a device, and
    otherwise None, which leaves the traps to be chosen later.
    """
    device = limits.device
    is_fixed = isinstance(device, Device) and not device.accepts_new_layouts
    calibrated = limits.calibrated_layouts
    if layout is None:
        return calibrated[0] if is_fixed and calibrated else None
    if not isinstance(layout, RegisterLayout) or layout.dimensionality != 2:
        raise InputError(f"layout is {layout!r:.60}, but must be a plane Pulser RegisterLayout.")
    if is_fixed and layout not in calibrated:
        raise InputError(f"{device.name} takes only its calibrated layouts: {calibrated}.")
    try:
        device.validate_layout(layout)
    except ValueError as error:
        raise InputError(f"{device.name} refuses the layout: {str(error)[:300]}") from error
    return layout


def layout_row(device: AnyDevice, layout: RegisterLayout | None) -> Row:
    """Return the row of a summary that says whether a QPU must first calibrate the layout.

    The layout is the pattern of traps. The row has no text if the question does not arise: without
    a layout, on a device that needs none, or on an idealised device (a model, with no machine
    behind it) that lists no calibrated ones.
    """
    calibrated = Limits.of(device).calibrated_layouts
    is_model = device.name in [model.name for model in MODELS.values()]
    if layout is None or not device.requires_layout or (is_model and not calibrated):
        return Row.json_only(layout_is_calibrated=None)
    traps = f"{layout.number_of_traps} traps"
    if layout in calibrated:
        return Row("Layout", f"{traps}, calibrated already", layout_is_calibrated=True)
    text = f"{traps}, new: {device.name} must calibrate it before the run"
    return Row("Layout", text, layout_is_calibrated=False)


class DoesNotFit(InputError):
    """The atoms do not fit, though another embedding might. The message gives no remedy."""

    atoms: int = 0
    """The number of atoms in one replica, as far as it is known."""
    embedding: Embedding | None = None


def resolve_device(device: DeviceChoice) -> AnyDevice:
    """Return the Pulser device for a device, its name, its specification, or a path to one."""
    if isinstance(device, Device | VirtualDevice):
        return device
    if isinstance(device, str) and device.lower() in NAMED_DEVICES:
        return NAMED_DEVICES[device.lower()]
    # Braket's AwsDevice has its capabilities as `properties`, and these give their JSON.
    if callable(as_json := getattr(getattr(device, "properties", device), "json", None)):
        device = as_json()
    if isinstance(device, Mapping) or (isinstance(device, str) and device.lstrip()[:1] == "{"):
        return _device_from_specification(_parse_if_text(device, "device"), "device")
    if not isinstance(device, str | os.PathLike):
        raise InputError(
            f"device is of type {type(device).__name__}, but must be a Pulser device, a "
            f"specification or the path of one, or one of {', '.join(NAMED_DEVICES)}."
        )
    # A bare word that is no file is taken for a misspelt name, which `one_of` refuses.
    if (
        isinstance(device, str)
        and device.replace("-", "_").isidentifier()
        and not Path(device).exists()
    ):
        try:
            one_of("device", device, NAMED_DEVICES)
        except InputError as error:
            raise InputError(
                f"{error} It can also be the path of a serialized Pulser device, which "
                "`tlsg device NAME -o FILE` fetches from Pasqal's cloud."
            ) from None
    return _device_from_specification(_parse_if_text(read_json(device), str(device)), str(device))


def parse_device(fields: object, source: str) -> AnyDevice:
    """Return the device that Pulser's abstract JSON describes. Errors name ``source``."""
    try:
        return deserialize_device(fields if isinstance(fields, str) else json.dumps(fields))
    except Exception as error:  # Pulser passes on whatever its schema checker raises.
        cause = str(error.__cause__ or error).partition("\n")[0][:200]
        raise InputError(
            f"{source} is not a device as Pulser's Device.to_abstract_repr() writes it: {cause}"
        ) from error


def listed_devices(listing: Any) -> Specifications:
    """Return the devices in a cloud's dictionary of specifications, or in its whole reply."""
    devices: dict[str, AnyDevice | InputError] = {}
    for name, given in _listing_entries(listing).items():
        try:
            is_device = isinstance(given, Device | VirtualDevice)
            device = given if is_device else parse_device(given, "it")
            devices[device.name] = device
        except InputError as error:  # A device that is too new for Pulser must not hide the rest.
            devices[name] = InputError(
                f"{name} is offered, but Pulser {pulser.__version__} cannot read its "
                f"specification, which may need a newer one: {error}"
            )
    return devices


def device_or_raise(devices: Specifications, name: str) -> AnyDevice:
    """Return the cloud's device of this name, or raise why it cannot be used."""
    if isinstance(device := devices[one_of("The device", name, devices)], InputError):
        raise device
    return device


def _parse_if_text(content: Any, source: str) -> Any:
    """Parse JSON text, and return any other content as it is."""
    try:
        is_text = isinstance(content, str)
        return json.loads(content, object_pairs_hook=unique_keys) if is_text else content
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is text, but not a specification in JSON: {error}.") from error


def _listing_entries(listing: Any) -> Mapping[str, Any]:
    """Return the specifications in a cloud's listing by name, or none if it is no listing.

    A listing maps names to specifications, or is a list of entries with a ``device_type`` and
    ``specs``. Either may stand under ``data``. A mapping with ``channels`` is one device.
    """
    if isinstance(listing, Mapping):
        listing = listing.get("data", listing)
    if isinstance(listing, list) and all(isinstance(e, Mapping) and "specs" in e for e in listing):
        return {str(entry.get("device_type")): entry["specs"] for entry in listing}
    return listing if isinstance(listing, Mapping) and "channels" not in listing else {}


def _device_from_specification(content: Any, source: str) -> AnyDevice:
    """Return the device in Braket's capabilities, Pulser's JSON, or a listing of one device."""
    braket_keys = {"braketSchemaHeader", "paradigm", "rydberg"}
    if isinstance(content, Mapping) and content.keys() & braket_keys:
        try:
            return _braket_device(content, source)
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{source} does not hold the capabilities of a Rydberg machine as Braket lists "
                f"them ({error!r:.100}). Save AwsDevice(arn).properties.json()."
            ) from error
    # An entry of a listing is a device, or a specification, which mentions its channels.
    is_listing = any(
        "channel" in str(given) or isinstance(given, Device | VirtualDevice)
        for given in _listing_entries(content).values()
    )
    if not is_listing:
        return parse_device(content, source)
    devices = listed_devices(content)
    first_name, *other_names = devices
    if other_names:
        raise InputError(
            f"{source} lists several devices: {', '.join(devices)}. Give one entry of it, or save "
            f"one with 'tlsg device {first_name} --specs FILE -o OUT'."
        )
    return device_or_raise(devices, first_name)


def _braket_device(capabilities: Mapping[str, Any], source: str) -> AnyDevice:
    """Return Aquila with the limits in Braket's capabilities, converted from SI units."""

    def scaled(value: object, exponent: int) -> float:
        """Return value·10^exponent, computed in decimal so that no rounding error arises."""
        return float(Decimal(str(value)).scaleb(exponent))

    # The exponents convert m to µm (6), s to ns (9), rad/s to rad/µs (-6), rad/s² to rad/µs² (-12),
    # and C6 to rad·µm⁶/µs (30).
    paradigm = capabilities.get("paradigm", capabilities)
    rydberg, lattice = paradigm["rydberg"], paradigm["lattice"]
    drive, local = rydberg["rydbergGlobal"], rydberg.get("rydbergLocal")
    geometry = lattice["geometry"]
    c6 = scaled(rydberg["c6Coefficient"], 30)
    if not math.isclose(c6, AQUILA.interaction_coeff, rel_tol=1e-3):
        raise InputError(
            f"{source} has a C6 of {c6:.4g} rad·µm⁶/µs, but only Aquila's, "
            f"{AQUILA.interaction_coeff:.4g}, can be encoded for on Braket."
        )
    field = scaled(lattice["area"]["width"], 6), scaled(lattice["area"]["height"], 6)
    atoms, duration = int(geometry["numberSitesMax"]), int(scaled(drive["timeMax"], 9))
    timing: dict[str, Any] = {
        "max_duration": duration,
        "clock_period": math.ceil(scaled(drive["timeResolution"], 9)),
    }
    shortest = math.ceil(max(scaled(each["timeDeltaMin"], 9) for each in (drive, local or drive)))
    maps: tuple[DMM, ...] = ()
    local_slew, local_ramp = 0.0, 0
    if local:
        # Some of Braket's files give the range with the other sign.
        max_local = max(abs(scaled(end, -6)) for end in local["detuningRange"])
        maps = (
            DMM(bottom_detuning=-max_local, total_bottom_detuning=-max_local * atoms, **timing),
        )
        local_slew = scaled(local["detuningSlewRateMax"], -12)
        # This is the time in ns to ramp from zero to the deepest local detuning.
        local_ramp = max(shortest, math.ceil(1000 * max_local / local_slew))
    max_detuning = min(abs(scaled(end, -6)) for end in drive["detuningRange"])
    device = replace(
        AQUILA,
        max_atom_num=atoms,
        max_radial_distance=math.ceil(math.hypot(*field) / 2),
        min_atom_distance=scaled(geometry["spacingRadialMin"], 6),
        max_sequence_duration=duration,
        max_runs=capabilities.get("service", {}).get("shotsRange", [0, AQUILA.max_runs])[1],
        channel_objects=(
            Rydberg.Global(max_detuning, scaled(drive["rabiFrequencyRange"][1], -6), **timing),
        ),
        dmm_objects=maps,
    )
    rules = Rules(
        field=field,
        row_gap=scaled(geometry["spacingVerticalMin"], 6),
        position_step=scaled(geometry["positionResolution"], 6),
        shortest_piece=shortest,
        local_ramp=local_ramp,
        on_braket=True,
        value_steps=(
            scaled(drive["rabiFrequencyResolution"], -6),
            scaled(drive["detuningResolution"], -6),
        ),
        slew_rates=(
            scaled(drive["rabiFrequencySlewRateMax"], -12),
            scaled(drive["detuningSlewRateMax"], -12),
            local_slew,
        ),
        max_local_atoms=int(local["numberLocalDetuningSitesMax"]) if local else 0,
        local_spacing=scaled(local.get("spacingRadialMin", 0), 6) if local else 0.0,
    )
    return with_rules(device, rules)


class _DeviceFile(Record):
    """A device as Pulser's abstract JSON, with the limits that this JSON cannot express."""

    specification: dict[str, JsonValue]
    rules: Rules | None


def _pack_device(device: AnyDevice) -> _DeviceFile:
    """Return the form in which a device is saved."""
    rules, specification = rules_of(device), json.loads(device.to_abstract_repr())
    return _DeviceFile(specification=specification, rules=None if rules == Rules() else rules)


def _unpack_device(saved: _DeviceFile) -> AnyDevice:
    """Return the device that `_pack_device` saved."""
    device = _parse_saved_device(json.dumps(saved.specification))
    return device if saved.rules is None else with_rules(device, saved.rules)


@lru_cache(maxsize=16)
def _parse_saved_device(text: str) -> AnyDevice:
    """Return the device in a saved JSON text.

    It is cached, since Pulser's check is slow and a job file is read at every poll.
    """
    return parse_device(text, "The encoding's device")


SavedDevice: TypeAlias = Annotated[AnyDevice, SavedAs(_DeviceFile, _pack_device, _unpack_device)]
"""A Pulser device as the field of a value that can be saved."""
