import networkx as nx
import pytest
from support.brute import fresnel
from support.fake_cloud import FakeCloud

import pulser_tlsg as tlsg


@pytest.fixture
def cloud(monkeypatch):
    with FakeCloud(monkeypatch) as server:
        yield server


@pytest.fixture(scope="session")
def path3():
    """A path of three vertices as three atoms on FRESNEL. Its optimum is 101."""
    return tlsg.encode(nx.path_graph("abc"), device=fresnel())


@pytest.fixture
def job(tmp_path):
    return tmp_path / "run.job.json"
