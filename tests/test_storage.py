import datetime
import json
import math

import numpy as np
import pytest

from pulser_tlsg import InputError
from pulser_tlsg.storage import pack_label, read_document, unpack_label, write_atomically

LABELS = ["1", 1, 1.0, True, None, math.inf, 10**30, (), (1, ("a", None)), frozenset({1, (2.5,)})]


@pytest.mark.parametrize("label", LABELS, ids=repr)
def test_labels_keep_their_types(label):
    back = unpack_label(json.loads(json.dumps(pack_label(label), allow_nan=False)))
    assert (back, type(back)) == (label, type(label))


def test_numpy_scalars_are_saved_as_their_python_equals():
    assert pack_label((np.int64(3), np.str_("a"))) == {"tuple": [3, "a"]}


@pytest.mark.parametrize("label", [datetime.date(2025, 1, 1), b"x", (1, object())])
def test_other_labels_are_refused(label):
    with pytest.raises(InputError, match="cannot be saved"):
        pack_label(label)


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "kept.json"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, "new")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"kind": "shots", "format_version": 999}', "Upgrade"),
        ('{"kind": "shots", "format_version": "1"}', "damaged"),
        ("[]", "no 'kind'"),
        ('{"kind":\n', "line 2"),
        ("[" * 100_000, "not valid JSON"),
    ],
    ids=range(5),
)
def test_files_that_cannot_be_opened_say_why(tmp_path, content, cause):
    (tmp_path / "file.json").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_document(tmp_path / "file.json")
