"""The JSON Schemas of specs and of saved files, generated from their models.

To bring the repository's up to date: ``python -m pulser_tlsg.experiments.schemas schemas``.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from pydantic.json_schema import models_json_schema

from pulser_tlsg.experiments.spec import (
    SETTING_KEYS,
    VARIABLE_KEY_PATTERN,
    ExperimentSettings,
    PointSettings,
    Range,
    nested_section,
)
from pulser_tlsg.experiments.store import POINT_KIND, RUN_KIND, PointRecord, RunRecord
from pulser_tlsg.experiments.sweeps import IN_STEP_KEY
from pulser_tlsg.gadgets import examination
from pulser_tlsg.hardware import jobs
from pulser_tlsg.pieces import result as pieces
from pulser_tlsg.storage import document_schema, write_atomically
from pulser_tlsg.workflows.saved import KINDS, class_of_kind

Schema = dict[str, Any]

_JSON_SCHEMA_DIALECT = "https://json-schema.org/draft/2020-12/schema"


def all_schemas() -> dict[str, Schema]:
    """Return every schema, by the name of its file."""
    models = {kind: class_of_kind(kind) for kind in KINDS}
    models |= {jobs.KIND: jobs.Job, POINT_KIND: PointRecord, RUN_KIND: RunRecord}
    models |= {examination.KIND: examination.CheckpointRecord}
    models |= {pieces.SETUP_KIND: pieces.SetupRecord, pieces.RUN_KIND: pieces.PieceRunRecord}
    schemas = {name: document_schema(name, model) for name, model in models.items()}
    schemas["experiment"] = _spec_schema()
    return {
        f"{name}.json": {"$schema": _JSON_SCHEMA_DIALECT} | schema
        for name, schema in schemas.items()
    }


def write_schemas(folder: Path) -> None:
    """Write every schema to a folder."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, schema in all_schemas().items():
        write_atomically(folder / name, json.dumps(schema, indent=1, ensure_ascii=False) + "\n")


def _spec_schema() -> Schema:
    """Return the JSON Schema of an experiment's YAML file.

    Any setting may also appear in a sweep, or in a case, which is a named set of settings. All
    of these also take keys such as "sequence.variables.NAME", for a Pulser sequence's variables.
    """
    _, combined = models_json_schema(
        [(model, "validation") for model in (ExperimentSettings, PointSettings, Range)]
    )
    definitions: Schema = combined["$defs"]
    # A range may carry units, as in "2 us".
    for end in ("from", "to", "step"):
        definitions["Range"]["properties"][end] = {"type": ["number", "string"]}
    settings = {key: _setting_schema(key) for key in SETTING_KEYS}
    lists = {key: _list_or_range(one) for key, one in settings.items()}
    in_step_groups = {
        "anyOf": [_reference("InStep"), {"type": "array", "items": _reference("InStep")}]
    }
    variable_schema = _reference("SequenceSpec/properties/variables/additionalProperties")
    swept_variable = _list_or_range(variable_schema)
    # A sweep takes a list or a range for any setting, as do its groups that change in step.
    definitions["InStep"] = _mapping_schema(lists, sequence_variable=swept_variable)
    definitions["InStep"]["description"] = "Settings whose values go together."
    references = {key: _reference(f"InStep/properties/{key}") for key in lists}
    definitions["Sweep"] = _mapping_schema(references, sequence_variable=swept_variable)
    definitions["Sweep"]["properties"][IN_STEP_KEY] = in_step_groups
    case_keys = settings | {"sweep": _reference("Sweep")}
    case = _mapping_schema(case_keys, sequence_variable=variable_schema)
    case["type"] = ["object", "null"]  # An empty case runs the spec's settings as they are.

    experiment = definitions.pop("ExperimentSettings")["properties"]
    experiment["sweep"] = _reference("Sweep") | {"description": experiment["sweep"]["description"]}
    experiment["cases"]["additionalProperties"] = case
    # The problem may also come from a sweep or from the cases.
    problem_sources = [
        "sweep",
        "cases",
        *(key for key in SETTING_KEYS if key.startswith("problem")),
    ]
    return {
        "title": "An experiment for tlsg run",
        **_mapping_schema(settings | experiment, sequence_variable=variable_schema),
        "anyOf": [{"required": [key]} for key in problem_sources],
        "$defs": definitions,
    }


def _setting_schema(key: str) -> Schema:
    """Return the schema of the setting with this dotted name."""
    *parents, name = key.split(".")
    model: Any = PointSettings
    for parent in parents:
        if (model := nested_section(model.model_fields[parent].annotation)) is None:
            return {"type": "number"}  # a generator's argument
    return _reference(f"{model.__name__}/properties/{name}")


def _reference(pointer: str) -> Schema:
    """Return a reference to one of the schema's own definitions."""
    return {"$ref": f"#/$defs/{pointer}"}


def _list_or_range(value_schema: Schema) -> Schema:
    """Return the JSON Schema of a swept setting: a list of such values, or a range."""
    return {"anyOf": [{"type": "array", "items": value_schema, "minItems": 1}, _reference("Range")]}


def _mapping_schema(properties: Schema, *, sequence_variable: Schema) -> Schema:
    """Return the JSON Schema of a mapping with only these properties and a sequence's variables.

    A variable's key is like "sequence.variables.t", and its value follows ``sequence_variable``.
    """
    return {
        "type": "object",
        "properties": properties,
        "patternProperties": {VARIABLE_KEY_PATTERN: sequence_variable},
        "additionalProperties": False,
    }


if __name__ == "__main__":
    write_schemas(Path(sys.argv[1] if len(sys.argv) > 1 else "schemas"))
