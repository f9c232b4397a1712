"""The pydantic models of a spec's settings, from which its JSON Schema is also generated."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    create_model,
    model_validator,
)
from pydantic.fields import FieldInfo

from pulser_tlsg.emulation.sampling import BACKENDS
from pulser_tlsg.errors import Mention, TLSGError, TLSGWarning
from pulser_tlsg.experiments.document import (
    UNITS,
    Count,
    Label,
    Number,
    Positive,
    Real,
    Seed,
    Text,
    WholeNumber,
    choice,
    number_or_numbers,
    quantity,
)
from pulser_tlsg.hardware.clouds import BACKENDS as CLOUD_BACKENDS
from pulser_tlsg.lattice import LATTICES
from pulser_tlsg.workflows.options import (
    ACCURACY,
    DECODE,
    ENCODE,
    HYBRID,
    OPTIONS,
    PIECES,
    PULSE,
    READ,
    SAMPLE,
    Option,
)

SectionType = TypeVar("SectionType", bound="Section")

PLOT_FORMATS = ("png", "pdf", "svg")
FIT_FORMULAS = {"exponential": "A·exp(k·x)", "power": "A·x^k"}

VARIABLE_KEY = r"^sequence\.variables\.[^.]+$"
"""The pattern of the dotted name under which a variable of a sequence is swept."""

# The options whose key in a spec does not follow from their stage and their name.
_SPECIAL_KEYS = {"problem": "problem.type", "device": "device", "seed": "seeds.embedding"}
_STAGE_KEYS = {o.name: f"problem.{o.name}" for o in READ} | {
    o.name: f"encoding.{o.name}" for o in ENCODE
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
    return _SPECIAL_KEYS.get(option) or _STAGE_KEYS.get(option, option)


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

    def value(self, key: str) -> Any:
        """Return a setting by its dotted name, or None if a section above it is unset."""
        found: Any = self
        for name in key.split("."):
            found = found.get(name) if isinstance(found, dict) else getattr(found, name, None)
        return found


def _with_options(prefix: str) -> Callable[[type[SectionType]], type[SectionType]]:
    """Return a decorator that adds a field to a model for each option whose key has this prefix.

    The options are those of `workflows.options`. A field that the model declares itself is kept.
    """

    def add_fields(model: type[SectionType]) -> type[SectionType]:
        """Return a subclass of a pydantic model with a field for each option under ``prefix``."""
        fields: dict[str, Any] = {}
        # These tables hold the options of each stage. ``prefix`` is a section's dotted name.
        for option in (*READ, *ENCODE, *PULSE, *SAMPLE, *ACCURACY, *DECODE, HYBRID, *PIECES):
            parent, _, name = setting_key(option.name).rpartition(".")
            if parent == prefix and name not in model.model_fields:
                kind = (
                    _option_type(option) | None if option.default is None else _option_type(option)
                )
                fields[name] = kind, Field(option.default, description=option.help)
        return create_model(
            model.__name__, __base__=model, __module__=__name__, __doc__=model.__doc__, **fields
        )

    return add_fields


def _option_type(option: Option) -> Any:
    """Return the annotated type with which pydantic validates an option's value.

    ``option.word`` is a word that may stand in place of a number, such as "max".
    """
    if option.choices:
        return Annotated[str, *choice(option.names())]
    if option.unit in UNITS:
        return Annotated[float, *quantity(UNITS[option.unit])]
    if option.type is int:
        _, *validators = get_args(WholeNumber)
        whole: Any = Annotated[int, Field(ge=option.least), *validators]
        return _or_word(whole, option.word, "a whole number") if option.word else whole
    if option.word:
        return _or_word(Positive, option.word, "a positive number")
    return {bool: bool, str: Text, float: Number if option.signed else Positive}[option.type]


def _or_word(kind: Any, word: str, described: str) -> Any:
    """Return a pydantic type that takes a value of the type ``kind``, or a word such as "max".

    Its errors are clearer than a union's. ``described`` names the ``kind`` in them.
    """
    adapter = TypeAdapter(kind)

    def validate(value: object) -> object:
        """Return the one allowed ``word`` as it is, or else a number that ``adapter`` accepts."""
        if word == "inf" and value in (".inf", math.inf):
            return word  # YAML spells it so, and JSON cannot hold the number.
        if isinstance(value, str) and value != word and value[:1].isalpha():
            raise ValueError(f"This is {value!r}, but must be {described} or {word!r}.")
        return value if value == word else adapter.validate_python(value)

    return Annotated[Any, PlainValidator(validate, kind | Literal[word])]


def expand_file_name(value: object) -> object:
    """Return a bare file name as the mapping ``{"file": name}``, and any other value unchanged."""
    return {"file": value} if isinstance(value, str) else value


def _or_file(model: type[Section]) -> BeforeValidator:
    """Return a validator that also accepts a file name in place of the model's mapping."""
    return BeforeValidator(expand_file_name, json_schema_input_type=str | model)


def _or_none(model: type[Section]) -> BeforeValidator:
    """Return a validator that also accepts the word "none" in place of the model's mapping."""
    input_type: Any = model | Literal["none"] | None
    return BeforeValidator(lambda value: None if value == "none" else value, input_type)


def _file_or_none(model: type[Section]) -> BeforeValidator:
    """Return a validator that also accepts a file name or the word "none"."""
    input_type: Any = model | str | None
    return BeforeValidator(
        lambda value: None if value == "none" else expand_file_name(value), input_type
    )


def _pad_edge(edge: object) -> object:
    """Return an edge as [u, v, weight], with the weight None if it has none."""
    if not isinstance(edge, list) or len(edge) not in (2, 3):
        raise ValueError("An edge is [u, v], or [u, v, weight].")
    return [*edge, None][:3]


def _vertices_as_mapping(vertices: object) -> object:
    """Return a list of vertices as a mapping from each name to the weight None."""
    if not isinstance(vertices, list):
        return vertices
    if not all(isinstance(v, str | int | float) and not isinstance(v, bool) for v in vertices):
        raise ValueError("Give a list of names, or a mapping from each name to its weight.")
    # A name that YAML read as a float, such as 1.10, keeps its spelling in ``text``.
    return {getattr(vertex, "text", vertex): None for vertex in vertices}


def _as_list(value: object) -> object:
    """Return a list unchanged, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


Edge = Annotated[
    tuple[Label, Label, Number | None],
    BeforeValidator(_pad_edge, tuple[Label, Label] | tuple[Label, Label, Number]),
]
Vertices = Annotated[
    dict[Label, Number | None],
    BeforeValidator(_vertices_as_mapping, list[Label] | dict[str, Number]),
]
Names = Annotated[list[Text], Field(min_length=1), BeforeValidator(_as_list, str | list[str])]
Format = Annotated[str, *choice(PLOT_FORMATS)]
Formats = Annotated[
    list[Format], Field(min_length=1), BeforeValidator(_as_list, Format | list[Format])
]
Numbers = Annotated[Any, PlainValidator(number_or_numbers, float | list[float])]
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
        # The options in READ make sense only with a file, except for "problem" and "colors".
        reading = [o.name for o in READ if o.name not in ("problem", "colors")]
        for key in ["random_weights"] if self.file else reading:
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

    embedding: Annotated[EmbeddingSpec, _or_file(EmbeddingSpec)] | None = None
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


# The defaults of TuningSpec and AnnealingSpec are part of a point's key, and must never change.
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

    problem: Annotated[ProblemSpec, _or_file(ProblemSpec)]
    encoding: EncodingSpec = EncodingSpec()
    schedule: Annotated[ScheduleSpec, _or_file(ScheduleSpec)] | None = None
    sequence: Annotated[SequenceSpec | None, _file_or_none(SequenceSpec)] = None
    noise: Annotated[NoiseSpec, _or_file(NoiseSpec)] | None = None
    backend: Annotated[str, *choice([*BACKENDS, *CLOUD_BACKENDS])] = OPTIONS["backend"].default  # type: ignore[assignment]
    """Where the shots are taken. qpu and the names that begin with emu- are on Pasqal's cloud."""
    seeds: Seeds = Seeds()
    tuning: Annotated[TuningSpec | None, _or_none(TuningSpec)] = None
    simulated_annealing: Annotated[AnnealingSpec | None, _or_none(AnnealingSpec)] = None
    least_gap: bool = False
    """Whether to find the least gaps along the anneal, as diagnose does."""
    force: bool = False
    """Whether the cloud may be sent an encoding whose ground state is proved wrong."""

    @property
    def in_cloud(self) -> bool:
        """Whether this run of an experiment takes its shots on the cloud, and so is paid for."""
        return self.backend in CLOUD_BACKENDS

    @property
    def total_shots(self) -> int:
        """The shots in all. A problem that is solved in ``pieces`` takes ``shots`` in each run."""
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


class Study(Section):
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
    return key in SETTING_KEYS or re.match(VARIABLE_KEY, key) is not None


PLAIN_SETTINGS = {
    key: field
    for key, field in _FIELDS.items()
    if key.rpartition(".")[0] in ("", "encoding", "seeds") and not nested_section(field.annotation)
}
"""The settings that have a single value and a default, by their dotted names."""

SETTING_UNITS = {setting_key(name): UNITS[o.unit] for name, o in OPTIONS.items() if o.unit in UNITS}
