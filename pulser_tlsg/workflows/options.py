"""The options of each stage, from which `solve`, the flags and the keys of a spec are derived.

A new option is a keyword of its stage's function and one entry here. One that names a file also
has a loader in `saved`. This module imports nothing heavy, so that ``tlsg --help`` is quick.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pulser_tlsg.errors import one_of, positive_number, positive_or_infinite, switch, whole_number


@dataclass(frozen=True)
class Option:
    """A keyword of a stage's function, as a flag or a spec writes it."""

    name: str
    type: type[bool | int | float | str]
    help: str
    _: KW_ONLY
    default: bool | float | str | None = None
    """The function's default. With None, the option may be left empty."""
    metavar: str = ""
    """The placeholder for the value in the help. By default it is the unit, or the type."""
    unit: str = ""
    """The unit, which is "ns", "µm" or "rad/µs" if there is one."""
    minimum: int = 1
    """The smallest valid value of a whole number."""
    takes_any_sign: bool = False
    """Whether a float may be zero or negative."""
    choices_import_path: str = ""
    """Where the valid names are listed, as "module:NAME" within the package."""
    takes_file: bool = False
    """Whether the text may name a file."""
    takes_list: bool = False
    """Whether it takes a list of files. Its flag may then be repeated."""
    special_word: str = ""
    """A word, such as "max", that may stand in place of a number."""

    def valid_names(self) -> tuple[str, ...]:
        """Return the names that this option may take, or () for any. It imports their module."""
        if not self.choices_import_path:
            return ()
        return tuple(pkgutil.resolve_name(f"pulser_tlsg.{self.choices_import_path}"))

    def check(self, value: object) -> Any:
        """Return the value, or refuse it if it is not of the option's type or within its bounds.

        None passes if it is the default, and so does a special word such as "max" in place of a
        number. Free text, and a float that may have either sign, are not checked here.
        """
        if (value is None and self.default is None) or (
            self.special_word and value == self.special_word
        ):
            return value
        if self.choices_import_path:
            return one_of(self.name, value, self.valid_names())
        if self.type is bool:
            return switch(self.name, value)
        if self.type is int:
            return whole_number(self.name, value, least=self.minimum)
        if self.special_word == "inf":
            return positive_or_infinite(self.name, value)
        if self.type is float and not self.takes_any_sign:
            return positive_number(self.name, value, self.unit)
        return value


Stage = tuple[Option, ...]
"""The options of one stage, in the order in which the help lists them."""

SEED_OPTION = Option("seed", int, "The seed of every random choice.", default=0, minimum=0)

READ_OPTIONS: Stage = (
    Option(
        "problem",
        str,
        "mwis (the default for a graph), cover, clique, maxcut, coloring, dominating, qubo, "
        "ising, sat or program.",
        choices_import_path="formats:PROBLEMS",
    ),
    Option(
        "format",
        str,
        "The file's format, if its content misleads.",
        choices_import_path="formats:FORMATS",
    ),
    Option("weights", str, "A table of vertex weights.", takes_file=True),
    Option(
        "radius",
        float,
        "For a table of points: how near two conflict (km for latitudes).",
        metavar="DISTANCE",
    ),
    Option("colors", int, "The number of colours, for coloring.", metavar="K"),
    Option("maximize", bool, "Maximise a QUBO instead of minimising it.", default=False),
    Option(
        "columns",
        str,
        "What a table's columns hold, as in 'source=From,target=To' or 'name,x,y'.",
        metavar="ROLES",
    ),
    Option("sheet", str, "The sheet of a workbook, if not the first.", metavar="NAME"),
    Option("encoding", str, "The file's text encoding, such as cp1250.", metavar="NAME"),
    Option(
        "decimal",
        str,
        "The decimal mark, a point or a comma. The other groups thousands.",
        metavar="MARK",
        choices_import_path="formats:DECIMAL_MARKS",
    ),
    Option(
        "couplings",
        str,
        "Whether an entry off a model's diagonal counts once or twice.",
        choices_import_path="formats:COUPLINGS",
    ),
)

ENCODE_OPTIONS: Stage = (
    Option(
        "method",
        str,
        "compact (the default), quick for small graphs, or crossing, the paper's construction.",
        choices_import_path="embedding:METHODS",
    ),
    Option(
        "lattice",
        str,
        "triangular (the default), or kings for the crossing method.",
        choices_import_path="lattice:LATTICES",
    ),
    Option(
        "uniform",
        bool,
        "A layout that needs no local detuning. By default, where the device has none.",
    ),
    Option(
        "gadgets",
        str,
        "Your own crossing or junction, in place of the library's. Repeat it for several.",
        metavar="FILE|NAME",
        takes_file=True,
        takes_list=True,
    ),
    Option("effort", float, "More time for fewer atoms.", default=1, metavar="FACTOR"),
    Option(
        "device",
        str,
        "weighted-analog, analog, virtual, fresnel, fresnel-can1, aquila, aquila-experimental, "
        "a serialized Pulser device, or Braket's capabilities.",
        default="weighted-analog",
        metavar="NAME|FILE",
        takes_file=True,
    ),
    Option("embedding", str, "Reuse the atoms of a saved embedding or encoding.", takes_file=True),
    Option(
        "placement",
        str,
        "lattice, free for fewer atoms, or auto: the lattice wherever that fits.",
        default="auto",
        choices_import_path="encoding:PLACEMENTS",
    ),
    Option(
        "resolution",
        float,
        "The most by which the ground state may miss the optimum, in the problem's value. It is "
        "met or refused. By default, below one step of the values where that can be reached.",
        metavar="VALUE|inf",
        special_word="inf",
    ),
    Option("spacing", float, "The lattice spacing, or the longest bond, in µm.", unit="µm"),
    Option("amplitude", float, "The peak Ω in rad/µs.", unit="rad/µs"),
    Option("detuning", float, "The final Δ in rad/µs.", unit="rad/µs"),
    Option(
        "weighting",
        str,
        "chain, or paper for one link strength with small shifts.",
        default="chain",
        choices_import_path="encoding:WEIGHTING_CHOICES",
    ),
    Option("compensate", bool, "Cancel the 1/r⁶ tails with the local detunings.", default=True),
    Option(
        "layout",
        str,
        "A calibrated layout of the device, or a serialized one.",
        metavar="NAME|FILE",
        takes_file=True,
    ),
    Option(
        "copies",
        int,
        "Distant replicas in one register.",
        default=1,
        metavar="N|max",
        special_word="max",
    ),
    Option(
        "kernelize", bool, "Decide classically what exact reductions can, first.", default=False
    ),
)

PULSE_OPTIONS: Stage = (
    Option("duration", int, "The length of the anneal in ns.", unit="ns"),
    Option("schedule", str, "A saved schedule, in place of the default.", takes_file=True),
)

SAMPLE_OPTIONS: Stage = (
    Option(
        "backend",
        str,
        "auto, qutip, fast, mps or ground-state.",
        default="auto",
        choices_import_path="emulation.sampling:BACKENDS",
    ),
    Option("shots", int, "How many shots to take.", default=500),
    Option(
        "noise",
        str,
        "The device's own noise, its vendor's listed noise, a calibration or a NoiseModel.",
        metavar="device|listed|FILE",
        takes_file=True,
    ),
)

ACCURACY_OPTIONS: Stage = (
    Option("tolerance", float, "The accuracy of the fast backend.", metavar="ERROR"),
    Option("bond_dimension", int, "The largest bond dimension of the mps backend."),
    Option(
        "time_step",
        float,
        "The time step of the mps backend, or the fast one's longest, in ns.",
        unit="ns",
    ),
    Option(
        "budget",
        float,
        "The CPU seconds that the fast backend may spend on its tolerance.",
        metavar="SECONDS",
    ),
)
"""The options of `make_config`. In flags and specs they stand for the ``config`` of `sample`."""

DECODE_OPTIONS: Stage = (
    Option(
        "repair",
        str,
        "Also report the shots after likeliest, majority, discard, greedy or descent.",
        choices_import_path="analysis.readout:REPAIRS",
    ),
    Option(
        "best_known",
        float,
        "The value that counts as success if no optimum is proved.",
        metavar="VALUE",
        takes_any_sign=True,
    ),
)

HYBRID_OPTION = Option(
    "pieces",
    bool,
    "Improve a solution of any size by annealing small pieces of it, as a hybrid.",
    default=False,
)
PIECES_OPTIONS: Stage = (
    Option("runs", int, "For pieces: how many registers to anneal.", default=100),
    Option("piece_atoms", int, "For pieces: the most atoms of one.", default=14),
)
"""The options of `solve_in_pieces` that bear on its answer, beside those of `solve`."""

OPTIONS = {
    o.name: o
    for o in (
        *READ_OPTIONS,
        *ENCODE_OPTIONS,
        *PULSE_OPTIONS,
        *SAMPLE_OPTIONS,
        *ACCURACY_OPTIONS,
        *DECODE_OPTIONS,
        *PIECES_OPTIONS,
        HYBRID_OPTION,
        SEED_OPTION,
    )
}


def pick(stage: Iterable[Option], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those keyword options that are in a stage's table, such as `ENCODE_OPTIONS`."""
    return {option.name: options[option.name] for option in stage if option.name in options}
