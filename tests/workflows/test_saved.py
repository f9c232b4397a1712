import copy
import json
import random
from contextlib import suppress

import networkx as nx
import pytest
from support.samples import BEST, BEST_VALUE, sample, sample_path

import pulser_tlsg as tlsg
from pulser_tlsg.storage import document_schema, read_document
from pulser_tlsg.workflows.saved import KINDS, class_of_kind, load_as

every_kind = pytest.mark.parametrize("kind", KINDS)


def holds(new, old):
    """Whether all of the old content is still there. A later format may add fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and holds(new[key], old[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def keeps_all(new_file, old_file):
    # Pulser writes its own version into a device.
    return holds(*(read_document(file)[1] | {"device": None} for file in (new_file, old_file)))


@every_kind
def test_a_sample_is_saved_again_with_the_same_content(kind, tmp_path):
    thing, path = sample(kind), tmp_path / "again.json"
    assert isinstance(thing, class_of_kind(kind))
    tlsg.save(thing, path)
    assert tlsg.load(path) == thing
    assert keeps_all(path, sample_path(kind))


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in sorted(sample_path("problem").parents[1].glob("v*/*.json"))
        if path.stem != "gadget-search"
    ],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_every_versions_samples_open_whole(path, tmp_path):
    tlsg.save(tlsg.load(path), tmp_path / "again.json")
    assert keeps_all(tmp_path / "again.json", path)


@every_kind
def test_a_saved_sample_follows_its_schema(kind, tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    validator = jsonschema.Draft202012Validator(document_schema(kind, class_of_kind(kind)))
    tlsg.save(sample(kind), tmp_path / "saved.json")
    content = json.loads((tmp_path / "saved.json").read_text())
    assert validator.is_valid(content)
    assert not validator.is_valid(content | {"surprise": 1})


def test_old_shots_decode_as_they_did_when_they_were_saved():
    result = tlsg.decode(sample("encoding"), sample("shots"), repair="majority")
    assert (result.solution, result.value) == (BEST, BEST_VALUE)
    assert result.records == sample("result").records
    assert result.repaired.records == sample("result").repaired.records


def places_in(content, trail=()):
    if isinstance(content, dict | list):
        for key in content if isinstance(content, dict) else range(len(content))[:3]:
            yield (*trail, key)
            yield from places_in(content[key], (*trail, key))


@every_kind
def test_damage_anywhere_gives_a_clear_error_or_a_thing_that_works(kind, tmp_path):
    intact, rng = json.loads(sample_path(kind).read_text()), random.Random(0)
    places, path, refused = list(places_in(intact)), tmp_path / "damaged.json", 0
    junk = [None, -1, 0, 10**6, 10**400, 1e308, 0.5, "", "x", [], [[]], {}, True, float("nan")]
    for _ in range(60):
        content = holder = copy.deepcopy(intact)
        *trail, last = rng.choice(places)
        for key in trail:
            holder = holder[key]
        if rng.random() < 0.2:
            del holder[last]
        else:
            holder[last] = rng.choice(junk)
        path.write_text(json.dumps(content))
        try:
            thing = tlsg.load(path)
        except tlsg.InputError as error:
            assert "damaged.json" in str(error)
            refused += 1
        else:
            assert str(thing)
            with suppress(tlsg.InputError):
                tlsg.save(thing, path)
    assert refused >= 30


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not valid JSON"),
        ('{"kind": "shots", "format_version": 1', "line 1"),
        ("[" * 100_000, "not valid JSON"),
        ("[1, 2]", "not saved by pulser-tlsg"),
        ('{"kind": "cake", "format_version": 1}', "kind 'cake'"),
        ('{"kind": "shots", "format_version": 99}', "Upgrade"),
        ('{"kind": "shots", "format_version": 1}', "damaged at"),
    ],
    ids=range(7),
)
def test_a_file_that_is_not_ours_is_explained(content, message, tmp_path):
    (tmp_path / "file").write_text(content)
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.load(tmp_path / "file")


def test_the_wrong_kind_is_named():
    with pytest.raises(tlsg.InputError, match="kind 'shots', but this takes: encoding"):
        load_as(sample_path("shots"), tlsg.Encoding)


def test_a_graph_is_saved_as_its_problem(tmp_path):
    tlsg.save(nx.path_graph(3), tmp_path / "path.json")
    assert tlsg.load(tmp_path / "path.json").value({0, 2}) == 2


@pytest.mark.parametrize(
    ("thing", "message"),
    [({"01": 3}, r"Shots\(counts\)"), (nx.Graph([(b"bytes", 1)]), "type bytes cannot be saved")],
)
def test_a_refused_save_leaves_the_old_file(thing, message, tmp_path):
    path = tmp_path / "kept.json"
    path.write_text("old")
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.save(thing, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_swapped_arguments_are_explained():
    with pytest.raises(tlsg.InputError, match=r"save\(thing, path\)"):
        tlsg.save("schedule.json", tlsg.Schedule())
