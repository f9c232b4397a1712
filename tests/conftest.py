"""Every test runs without a screen, and can reach no host but this one."""

import gc
import ipaddress
import os
import socket

import pytest

from pulser_tlsg import long_work

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores already.
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
# On a busy machine, a line about long work would reach what a test captures.
long_work.FIRST_LINE_SECONDS = 3600
collect_ignore_glob = ["released/*/*"]

LONGEST_FILES = {"test_docs.py", "test_notebook.py"}


def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no worker waits for another at the end."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


def pytest_collection_finish():
    """Keep the garbage collector off the millions of objects that imports and tests leave."""
    gc.freeze()
    gc.set_threshold(50_000)


def _is_local(host):
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "", "localhost")


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    connect, resolve = socket.socket.connect, socket.getaddrinfo

    def guarded_connect(self, address):
        if self.family != socket.AF_UNIX and not _is_local(address[0]):
            raise OSError(f"Tests stay on loopback, but one tried {address[0]}.")
        return connect(self, address)

    def guarded_resolve(host, *args, **kwargs):
        if not _is_local(host):
            raise socket.gaierror(f"Tests stay on loopback, but one looked up {host}.")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket.socket, "connect", guarded_connect)
    monkeypatch.setattr(socket, "getaddrinfo", guarded_resolve)
