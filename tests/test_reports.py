import base64
import json
from typing import NamedTuple
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib import pyplot
from pulser import NoiseModel

import pulser_tlsg as tlsg
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.reports import BLANK_LINE, Reportable, Row, Table, Verbatim, format_rows, percent


class Interval(NamedTuple):
    low: float
    high: float


class Example(Reportable):
    def __init__(self, *rows):
        self.rows = rows

    def _rows(self):
        return self.rows


def test_text_and_json_come_from_the_same_rows():
    report = Example(Row("Atoms", "7", atoms=7), Row("Tuned", "", tuning_shots=0), Row("", "more"))
    assert str(report) == "Atoms       7\n            more"
    assert report.to_json() == {"atoms": 7, "tuning_shots": 0}


def test_nested_facts_become_plain_json():
    facts = {"a": (Interval(0, 1),), "b": np.eye(1), "c": {"d": Example(Row(e=np.int64(2)))}}
    found = Example(Row(**facts)).to_json()
    assert found == {"a": [{"low": 0, "high": 1}], "b": [[1.0]], "c": {"d": {"e": 2}}}
    assert json.loads(json.dumps(found)) == found


def test_long_text_is_wrapped_unless_it_is_verbatim():
    text = "word " * 39 + "end"
    assert max(map(len, format_rows([Row("Hint", text)]).splitlines())) <= 100
    assert format_rows([Row("Path", Verbatim(text)), BLANK_LINE]) == f"Path        {text}\n"


def test_a_long_label_widens_its_column():
    rows = [Row("dmm_dephasing_rate", "1"), Row("a", "2")]
    assert format_rows(rows) == "dmm_dephasing_rate 1\na                  2"


MARKUP = "<script>&amp;$x$"


def shown(thing):
    """What a notebook gets, parsed, so that any markup from a label would be an element."""
    page = ElementTree.fromstring(thing._repr_html_().replace('100%">', '100%"/>'))
    assert {element.tag for element in page.iter()} <= {"div", "table", "tr", "th", "td", "img"}
    assert "mathjax_ignore" in page.get("class")
    return page


def test_a_table_is_aligned_in_text_and_has_cells_in_a_notebook():
    report = Example(Row("", Table(("Point", "Atoms"), [(MARKUP, "7")])), Row(MARKUP, "done"))
    assert str(report).splitlines()[:2] == ["Point             Atoms", f"{MARKUP}  7"]
    assert list(shown(report).itertext()) == ["Point", "Atoms", MARKUP, "7", MARKUP, "done"]


@pytest.mark.parametrize("kind", ["encoding", "result", "forecast", "gadget"])
def test_a_notebook_shows_the_summary_as_text_and_one_picture(kind):
    encoding = tlsg.encode(nx.path_graph(["a", MARKUP]))
    thing = {
        "encoding": lambda: encoding,
        "result": lambda: tlsg.decode(encoding, {"01": 3}),
        "forecast": lambda: tlsg.forecast(
            encoding, duration=400, noise=NoiseModel(p_false_neg=0.1)
        ),
        "gadget": lambda: Gadget(sites=[(0, 0), (1, 0)], weights=[1, 1], pins=[0, 1], name=MARKUP),
    }[kind]()
    open_figures = pyplot.get_fignums()
    page = shown(thing)
    assert " ".join(page.itertext()).split() == str(thing).split()
    (picture,) = page.iter("img")
    assert base64.b64decode(picture.get("src").partition(",")[2]).startswith(b"\x89PNG")
    assert pyplot.get_fignums() == open_figures


def test_one_failure_in_2000_is_not_rounded_to_certainty():
    assert percent(1999 / 2000) == ">99.9%"
