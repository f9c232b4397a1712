"""A file gives the same graph however it was saved."""

import bz2
import gzip
import io
import lzma
import sys
import tracemalloc

import pytest
from support.sample_files import NUMBERED, PAW, shape

from pulser_tlsg import InputError, TLSGWarning, read
from pulser_tlsg.formats import detection

pytestmark = pytest.mark.filterwarnings("ignore:.*weighs the edges")

FORMS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "upper case": lambda text: (
        text.upper()
        .replace("<?XML VERSION", "<?xml version")
        .replace("ENCODING=", "encoding=")
        .encode()
    ),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines around": lambda text: f"\n\n{text}\n\n".encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
}


@pytest.mark.parametrize("name", NUMBERED)
def test_every_format_in_every_form(load, name):
    for form, save in FORMS.items():
        assert shape(load(save(NUMBERED[name])).graph) == PAW, form


@pytest.mark.parametrize("name", NUMBERED)
def test_a_named_format_gives_the_same(load, name):
    assert shape(load(NUMBERED[name], format=name).graph) == PAW


@pytest.mark.parametrize("name", sorted(set(NUMBERED) - {"graphml", "node-link-json", "adjlist"}))
def test_a_title_on_top(load, name):
    assert shape(load(f"Conflicts of the year 2026\n\n{NUMBERED[name]}", format=name).graph) == PAW
    assert shape(load(f"Conflicts of the year 2026\n\n{NUMBERED[name]}").graph) == PAW


def test_standard_input(monkeypatch):
    data = gzip.compress(NUMBERED["dimacs"].encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert shape(read("-").graph) == PAW


def test_a_guessed_encoding_matters_only_in_labels(load):
    assert len(load("c Köln\np edge 2 0\n".encode("cp1252")).graph) == 2
    with pytest.warns(TLSGWarning, match="'Köln' was read as Windows-1252"):
        assert list(load("Köln,Bonn\n".encode("cp1252")).graph) == ["Köln", "Bonn"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "is empty"),
        (b"# nothing\n", "nothing but comments"),
        (b"PK\x03\x04rest", "an archive, or a damaged workbook"),
        (b"1 2\n\x01\x02 3", "line 2.*not text"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged"),
        ("1 2".encode("utf-16-le"), "encoding='utf-16-le'"),
        ("graph G {\n a -- b\n}", "DOT is not read"),
    ],
)
def test_what_is_no_problem_file(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_a_path_that_cannot_be_read(tmp_path):
    for path in (tmp_path / "missing", tmp_path, "a\0b", 3):
        with pytest.raises(InputError, match=r"Cannot read|A path is needed"):
            read(path)


@pytest.mark.parametrize(
    "content",
    [
        "p edge 1000000000 1\ne 1 2\n",
        "p edge 2 1000000000\ne 1 2\n",
        "p cnf 1000000000 1\n1 0\n",
        "h 1000000000 0\n",
        "p qubo 0 1000000000 1 0\n0 0 1\n",
        "1000000000 1\n1 2 1\n",
        "*Vertices 1000000000\n",
        "%%MatrixMarket matrix coordinate real general\n1000000000 1000000000 0\n",
        "# Nodes: 1000000000 Edges: 1\n1 2\n",
        ":~~~~~~~~\n",
    ],
    ids=lambda content: content[:20],
)
def test_past_a_limit_nothing_is_allocated(load, content):
    load("1 2")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit of"):
            load(content)
        assert tracemalloc.get_traced_memory()[1] < 4_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("start", ["graph [ a [ ", '{"nodes": [', "<graphml><a>"])
def test_deep_nesting_is_refused(load, start):
    with pytest.raises(InputError, match=r"never closed|not valid"):
        load(start * 5000)


def test_unpacking_stops_at_the_limit(load, monkeypatch):
    monkeypatch.setattr(detection, "_MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        load(gzip.compress(b"\n" * 2**22))
