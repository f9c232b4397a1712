"""The pydantic models of a spec's settings, from which its JSON Schema is also generated."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    create_model,
    model_validator,
)
from pydantic.fields import FieldInfo

from pulser_tlsg.emulation.sampling import BACKENDS
from pulser_tlsg.errors import Mention, TLSGError, TLSGWarning
from pulser_tlsg.experiments.document import (
    UNITS,
    Count,
    Edge,
    Label,
    Names,
    Number,
    Numbers,
    Positive,
    Real,
    Seed,
    Text,
    Vertices,
    WholeNumber,
    allow_file_name,
    allow_file_name_or_none,
    allow_none,
    as_list,
    choice,
    number_or_word,
    quantity,
)
from pulser_tlsg.hardware.clouds import BACKENDS as CLOUD_BACKENDS
from pulser_tlsg.lattice import LATTICES
from pulser_tlsg.workflows.options import (
    ACCURACY_OPTIONS,
    DECODE_OPTIONS,
    ENCODE_OPTIONS,
    HYBRID_OPTION,
    OPTIONS,
    PIECES_OPTIONS,
    PULSE_OPTIONS,
    READ_OPTIONS,
    SAMPLE_OPTIONS,
    Option,
)

SectionType = TypeVar("SectionType", bound="Section")

MAX_POINTS = 10_000
PLOT_FORMATS = ("png", "pdf", "svg")
FIT_FORMULAS = {"exponential": "A·exp(k·x)", "power": "A·x^k"}

VARIABLE_KEY_PATTERN = r"^sequence\.variables\.[^.]+$"
"""The pattern of the dotted name under which a variable of a sequence is swept."""

# The options whose key in a spec does not follow from their stage and their name.
_IRREGULAR_KEY_BY_OPTION = {
    "problem": "problem.type",
    "device": "device",
    "seed": "seeds.embedding",
}
_SECTION_KEY_BY_OPTION = {o.name: f"problem.{o.name}" for o in READ_OPTIONS} | {
    o.name: f"encoding.{o.name}" for o in ENCODE_OPTIONS
}


class Generator(NamedTuple):
    """A networkx generator's argument names, and the number of vertices as a function of them."""

    arguments: tuple[str, ...] = ()
    vertex_count: Callable[..., float] = lambda *sizes: 0
    is_random: bool = False


def _first_argument(n: int, *others: float) -> int:
    """Return the number of vertices of a graph generator whose first argument is that number."""
    return n


GENERATORS = {
    "barabasi_albert_graph": Generator(("n", "m"), _first_argument, is_random=True),
    "circular_ladder_graph": Generator(("n",), lambda n: 2 * n),
    "complete_bipartite_graph": Generator(("n1", "n2"), lambda n1, n2: n1 + n2),
    "complete_graph": Generator(("n",), _first_argument),
    "cubical_graph": Generator(),
    "cycle_graph": Generator(("n",), _first_argument),
    "dodecahedral_graph": Generator(),
    "erdos_renyi_graph": Generator(("n", "p"), _first_argument, is_random=True),
    "florentine_families_graph": Generator(),
    "gnm_random_graph": Generator(("n", "m"), _first_argument, is_random=True),
    "gnp_random_graph": Generator(("n", "p"), _first_argument, is_random=True),
    "grid_2d_graph": Generator(("m", "n"), lambda m, n: m * n),
    "house_graph": Generator(),
    "karate_club_graph": Generator(),
    "ladder_graph": Generator(("n",), lambda n: 2 * n),
    "path_graph": Generator(("n",), _first_argument),
    "petersen_graph": Generator(),
    "random_geometric_graph": Generator(("n", "radius"), _first_argument, is_random=True),
    "random_labeled_tree": Generator(("n",), _first_argument, is_random=True),
    "random_regular_graph": Generator(("d", "n"), lambda d, n: n, is_random=True),
    "star_graph": Generator(("n",), lambda n: n + 1),
    "watts_strogatz_graph": Generator(("n", "k", "p"), _first_argument, is_random=True),
    "wheel_graph": Generator(("n",), _first_argument),
}
"""The networkx generators that a spec may name. No other function is ever called."""


def setting_key(option: str) -> str:
    """Return the dotted name that an option has in a spec, such as "encoding.effort"."""
    return _IRREGULAR_KEY_BY_OPTION.get(option) or _SECTION_KEY_BY_OPTION.get(option, option)


def message_for_spec(message: TLSGError | TLSGWarning) -> str:
    """Return the text of an error or a warning, with the options in it written as in a spec."""

    def as_setting(mention: Mention) -> str:
        """Return an option that a message names as it is written in YAML: 'encoding.effort: 2'."""
        value = str(mention.value).lower() if isinstance(mention.value, bool) else mention.value
        key = setting_key(mention.name)
        return key if value is None else f"'{key}: {value}'"

    return message.worded(as_setting)


class Section(BaseModel):
    """A mapping in a spec, which refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    if TYPE_CHECKING:

        def __getattr__(self, option: str) -> Any:
            """Tell the type checker of the fields that are added at run time, for the options."""

    def value_at(self, key: str) -> Any:
        """Return a setting by its dotted name, or None if a section above it is unset."""
        found: Any = self
        for name in key.split("."):
            found = found.get(name) if isinstance(found, dict) else getattr(found, name, None)
        return found


def _with_options(section_key: str) -> Callable[[type[SectionType]], type[SectionType]]:
    """Return a class decorator that adds a field for each option in one section of a spec."""
    return lambda model: _add_option_fields(model, section_key)


def _add_option_fields(model: type[SectionType], section_key: str) -> type[SectionType]:
    """Return a subclass of a pydantic model, with a field for each option in a spec's section.

    The top of a spec has the key "". A field that the model declares itself is kept.
    """
    fields: dict[str, Any] = {}
    for option in (
        *READ_OPTIONS,
        *ENCODE_OPTIONS,
        *PULSE_OPTIONS,
        *SAMPLE_OPTIONS,
        *ACCURACY_OPTIONS,
        *DECODE_OPTIONS,
        HYBRID_OPTION,
        *PIECES_OPTIONS,
    ):
        parent, _, name = setting_key(option.name).rpartition(".")
        if parent == section_key and name not in model.model_fields:
            kind = _option_type(option) | None if option.default is None else _option_type(option)
            fields[name] = kind, Field(option.default, description=option.help)
    return create_model(
        model.__name__, __base__=model, __module__=__name__, __doc__=model.__doc__, **fields
    )


def _option_type(option: Option) -> Any:
    """Return the annotated type with which pydantic validates an option's value."""
    word = option.special_word  # Such as "max", in place of a number.
    if option.choices_import_path:
        return Annotated[str, *choice(option.valid_names())]
    if option.unit in UNITS:
        return Annotated[float, *quantity(UNITS[option.unit])]
    if option.type is int:
        _, *validators = get_args(WholeNumber)
        whole: Any = Annotated[int, Field(ge=option.minimum), *validators]
        return number_or_word(whole, word, number_description="a whole number") if word else whole
    if word:
        return number_or_word(Positive, word, number_description="a positive number")
    float_type = Number if option.takes_any_sign else Positive
    return {bool: bool, str: Text, float: float_type}[option.type]


Format = Annotated[str, *choice(PLOT_FORMATS)]
Formats = Annotated[
    list[Format], Field(min_length=1), BeforeValidator(as_list, Format | list[Format])
]
Inches = Annotated[Real, Field(ge=2, le=40)]


@_with_options("problem")
class ProblemSpec(Section):
    """A problem from a file, from its edges, or from a generator."""

    file: Text | None = None
    """A file in any format that tlsg reads, or a saved problem or gadget."""
    edges: list[Edge] | None = None
    """The edges, each as [u, v] or [u, v, weight]."""
    vertices: Vertices | None = None
    """All the vertices, as a list or with their weights. By default, the ends of the edges."""
    generator: Annotated[str, *choice(GENERATORS)] | None = None
    arguments: dict[str, Number] = {}
    """The generator's arguments, under networkx's names. Its seed is seeds.instance."""
    random_weights: tuple[WholeNumber, WholeNumber] | None = None
    """[least, most]: whole weights for the vertices, or for the edges of a maxcut."""

    @property
    def is_random(self) -> bool:
        """Whether the problem has a random generator or weights, and so depends on its seed."""
        seeded = self.generator is not None and GENERATORS[self.generator].is_random
        return seeded or self.random_weights is not None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        """Refuse a problem without exactly one source, or with keys that its source ignores."""
        inline = self.edges is not None or self.vertices is not None
        if [self.file is not None, inline, self.generator is not None].count(True) != 1:
            raise ValueError("Give exactly one of file, edges and generator.")
        # The options for reading a file need one, except for the problem's type and its colours.
        file_only = [o.name for o in READ_OPTIONS if o.name not in ("problem", "colors")]
        ignored_keys = ["random_weights"] if self.file else file_only
        for key in ignored_keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} {'does not go' if self.file else 'goes only'} with file.")
        if self.arguments and not self.generator:
            raise ValueError("arguments goes only with generator.")
        return self


class _FileOrFields(Section):
    """A section that either names a file or gives its fields itself."""

    file: Text | None = None

    @model_validator(mode="after")
    def _check_file_is_alone(self) -> Self:
        """Refuse a section that both names a file and gives other fields."""
        if self.file and (others := sorted(self.model_fields_set - {"file"})):
            raise ValueError(f"Give either a file or {others[0]}, not both.")
        return self


class EmbeddingSpec(_FileOrFields):
    """A saved embedding or encoding, or a layout of your own."""

    sites: list[tuple[WholeNumber, WholeNumber]] = []
    """The lattice site of each atom."""
    weights: list[WholeNumber] = []
    """The weight of each atom, before the vertices' own are added to the pins."""
    pins: dict[Label, WholeNumber] = {}
    """For each vertex, the index of the atom that it is read from, counted from 0."""
    lattice: Annotated[str, *choice(LATTICES)] = "triangular"
    positions: dict[Label, tuple[Real, Real]] = {}
    """In place of the four above, one atom for each vertex: its x and y, in any unit."""
    credit: Text | None = None
    """The author or source of the layout."""

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        """Refuse an embedding that gives both free positions and the fields of a lattice."""
        others = sorted(self.model_fields_set - {"positions", "credit"})
        if self.positions and others:
            raise ValueError(f"Give either positions or {others[0]}, not both.")
        return self


@_with_options("encoding")
class EncodingSpec(Section):
    """The options of encode."""

    embedding: Annotated[EmbeddingSpec, allow_file_name(EmbeddingSpec)] | None = None
    gadgets: Names | None = None
    """The files or library names of gadgets that replace the usual ones, or library for none."""


class ScheduleSpec(_FileOrFields):
    """A saved schedule, or its corners. What is left out is as in the default."""

    times: list[Real] | None = None
    amplitude: list[Real] | None = None
    detuning: list[Real] | None = None
    local_detuning: list[Real] | None = None


class SequenceSpec(Section):
    """A serialized Pulser sequence on the encoding's atoms, in place of the schedule."""

    file: Text
    variables: dict[str, Numbers] = {}
    """The value of each of its variables, in Pulser's units. An array takes a list."""


class NoiseSpec(_FileOrFields):
    """The word device, the file of a calibration or a NoiseModel, or a NoiseModel's parameters."""

    state_prep_error: Real | None = None
    p_false_pos: Real | None = None
    p_false_neg: Real | None = None
    temperature: Real | None = None
    """The atoms' temperature in µK."""
    laser_waist: Real | None = None
    amp_sigma: Real | None = None
    detuning_sigma: Real | None = None
    relaxation_rate: Real | None = None
    dephasing_rate: Real | None = None
    depolarizing_rate: Real | None = None
    trap_waist: Real | None = None
    trap_depth: Real | None = None
    disable_doppler: bool | None = None
    dmm_sigma: Real | None = None
    detuning_map_spot_waist: Real | None = None


# The defaults of TuningSpec and AnnealingSpec are part of a point's hash, and must never change.
class TuningSpec(Section):
    """The options of tune_schedule. It runs on an emulator, under the point's noise."""

    runs: Count
    """The most anneals that it may try."""
    shots: Count = 500
    """The shots of each anneal."""
    quench: bool = False
    """Also try a brief jump of the detunings in mid-sweep."""
    layouts: Annotated[Count, Field(le=100)] = 1
    """Choose among the layouts of this many seeds, from seeds.embedding on."""
    bounds: dict[str, tuple[Numbers, Numbers]] = {}
    """With a sequence: the variables to tune, each with its [least, most]."""


class AnnealingSpec(Section):
    """Simulated annealing on the problem itself, as a baseline."""

    sweeps: Annotated[Count, Field(le=1_000_000)]
    """How often one anneal tries to change each variable."""
    repeats: Annotated[Count, Field(le=1_000_000)] = 500
    """The number of anneals from which its success probability is estimated."""


class Seeds(Section):
    """The random seed of each stage."""

    instance: Seed = 0
    """The seed of a random generator and of random weights."""
    embedding: Seed = 0
    shots: Seed = 0
    """Each point draws its own seed from this one and its settings."""


@_with_options("")
class PointSettings(Section):
    """The settings of one point of an experiment."""

    problem: Annotated[ProblemSpec, allow_file_name(ProblemSpec)]
    encoding: EncodingSpec = EncodingSpec()
    schedule: Annotated[ScheduleSpec, allow_file_name(ScheduleSpec)] | None = None
    sequence: Annotated[SequenceSpec | None, allow_file_name_or_none(SequenceSpec)] = None
    noise: Annotated[NoiseSpec, allow_file_name(NoiseSpec)] | None = None
    backend: Annotated[str, *choice([*BACKENDS, *CLOUD_BACKENDS])] = OPTIONS["backend"].default  # type: ignore[assignment]
    """Where the shots are taken. qpu and the names that begin with emu- are on Pasqal's cloud."""
    seeds: Seeds = Seeds()
    tuning: Annotated[TuningSpec | None, allow_none(TuningSpec)] = None
    simulated_annealing: Annotated[AnnealingSpec | None, allow_none(AnnealingSpec)] = None
    least_gap: bool = False
    """Whether to find the least gaps along the anneal, as diagnose does."""
    force: bool = False
    """Whether the cloud may be sent an encoding whose ground state is proved wrong."""

    @property
    def in_cloud(self) -> bool:
        """Whether these settings take their shots on the cloud, where they are paid for."""
        return self.backend in CLOUD_BACKENDS

    @property
    def total_shots(self) -> int:
        """The shots in all. Solving by subproblems (``pieces``) takes ``runs`` anneals."""
        return int(self.shots * (self.runs if self.pieces else 1))


class Plot(Section):
    """A picture, and a table of its numbers."""

    x: Text
    """A setting, such as duration, or a column of the results, such as atoms."""
    y: Names = ["success_probability"]
    """Columns of the results, one for each panel."""
    log: bool = False
    """Whether the y axes are logarithmic."""
    log_x: bool = False
    """Whether the x axis is, if all x are numbers above zero."""
    fit: Annotated[str, *choice(FIT_FORMULAS)] | None = None
    """Fit each series of the first panel, and draw the fit's 95% confidence band."""
    cases: Names | None = None
    """The cases to show. By default, all of them."""
    title: Text | None = None
    labels: dict[Text, Text] = {}
    """Your own words for x, for a y, for a case, or for a series by its name in the legend."""
    baselines: Names | None = None
    """Draw these beside the success probability, such as simulated_annealing."""
    format: Formats = ["png"]
    """The picture formats. A file is written for each."""
    size: tuple[Inches, Inches] | None = None
    """Width and height in inches."""


class Range(Section):
    """Evenly spaced values, both ends included. They may carry units."""

    start: Number = Field(alias="from")
    to: Number
    step: Number | None = None
    """The difference between values, by default 1. A quantity with units needs this or count."""
    count: Count | None = None

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        """Refuse a range whose steps do not end on its last value, or are too many."""
        if self.step is not None and self.count is not None:
            raise ValueError("Give step or count, not both.")
        if self.step == 0 or self.count == 1:
            raise ValueError("A range needs a step other than 0, or a count of at least 2.")
        steps = self._step_count()
        # The margin allows for a step such as 1/3, which decimals cannot write exactly.
        if steps < 0 or abs(steps - round(steps)) > 1e-9:
            raise ValueError(
                f"Steps of {self.step or 1:g} do not lead from {self.start:g} to {self.to:g}."
            )
        if steps >= MAX_POINTS:
            raise ValueError(f"This has more than {MAX_POINTS:,} values, the limit for points.")
        return self

    def values(self) -> list[int | float]:
        """Return the values, computed in decimal so that 0.3 equals the 0.3 of a written list."""
        start, end = Decimal(str(self.start)), Decimal(str(self.to))
        steps = round(self._step_count())
        exact = (start + (end - start) * k / max(steps, 1) for k in range(steps + 1))
        return [int(value) if value == int(value) else float(value) for value in exact]

    def _step_count(self) -> Decimal:
        """Return the range's number of steps, maybe not whole. The default step is 1."""
        span = Decimal(str(self.to)) - Decimal(str(self.start))
        return Decimal(self.count - 1) if self.count else span / Decimal(str(self.step or 1))


class ExperimentSettings(Section):
    """The keys of a spec that apply to the whole experiment, and not to single points."""

    schema_file: str | None = Field(None, alias="$schema")
    description: Text | None = None
    output: Text | None = None
    """The folder for the results. By default the spec's name with -results."""
    max_cloud_shots: Count | None = None
    """The most shots that the cloud may be asked for, over all runs into one folder."""
    sweep: dict[str, Any] = {}
    """Settings with their values. All combinations are run, but those under in_step go together."""
    cases: dict[Text, dict[str, Any] | None] = {}
    """Named changes to the settings. Each is swept, and may have a sweep of its own."""
    plots: dict[Annotated[str, Field(pattern=r"^[\w-]{1,100}$")], Plot] | None = None
    """The plots, by the names of their files."""


def nested_section(annotation: object) -> type[Section] | None:
    """Return the section class within a field's type annotation, or None if there is none."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(nested_section, get_args(annotation))), None)


def _nested_fields(model: type[Section], prefix: str = "") -> dict[str, FieldInfo]:
    """Return the fields of a section and of all sections within it, by their dotted names."""
    fields: dict[str, FieldInfo] = {}
    for name, field in model.model_fields.items():
        inner = nested_section(field.annotation)
        fields |= {prefix + name: field} | (
            _nested_fields(inner, f"{prefix}{name}.") if inner else {}
        )
    return fields


_FIELDS = _nested_fields(PointSettings)
_ARGUMENTS = sorted({name for generator in GENERATORS.values() for name in generator.arguments})
SETTING_KEYS = (*_FIELDS, *(f"problem.arguments.{name}" for name in _ARGUMENTS))
"""Every setting but a sequence's variables, by the dotted name under which it is swept."""


def is_setting(key: str) -> bool:
    """Return whether a dotted name is that of a setting, or of a variable of a sequence."""
    return key in SETTING_KEYS or re.match(VARIABLE_KEY_PATTERN, key) is not None


SINGLE_VALUE_SETTINGS = {
    key: field
    for key, field in _FIELDS.items()
    if key.rpartition(".")[0] in ("", "encoding", "seeds") and not nested_section(field.annotation)
}
"""The settings that have a single value and a default, by their dotted names."""

SETTING_UNITS = {setting_key(name): UNITS[o.unit] for name, o in OPTIONS.items() if o.unit in UNITS}
