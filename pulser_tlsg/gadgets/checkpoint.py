"""What a search has settled so far, kept in a file so that it can go on later."""

from __future__ import annotations

import time
from pathlib import Path

from pulser_tlsg.errors import InputError
from pulser_tlsg.gadgets.records import GadgetRecord
from pulser_tlsg.storage import FilePath, Record, parse_record, read_document, write_document

KIND = "gadget-search"
SECONDS_BETWEEN_WRITES = 2.0


class Findings(Record):
    """What one shard holds for one target."""

    candidates: int
    survivors: int
    """The choices of a candidate and its pins that passed the sieve."""
    undecided: int
    """Those of them on which the solver stopped without a proof."""
    gadgets: tuple[GadgetRecord, ...]


class CheckpointRecord(Record):
    """A search's question, and its findings by target and shard.

    A shard's key must keep its meaning, so another way to cut the space needs other keys.
    """

    question: dict[str, str]
    settled: dict[str, Findings]


class Checkpoint:
    """Findings by a key for the target and the shard. Without a path it keeps them in memory."""

    def __init__(self, path: FilePath | None, question: dict[str, str]) -> None:
        self._path = path
        self._question = question
        self.findings: dict[str, Findings] = {}
        if path is not None and Path(path).exists() and Path(path).stat().st_size:
            self._read(path)
        self._next_write = 0.0
        self.write()

    def add(self, findings: dict[str, Findings]) -> None:
        """Keep new findings, and write the file now and then."""
        self.findings |= findings
        if time.monotonic() >= self._next_write:
            self.write()

    def write(self) -> None:
        """Write what is proved. Undecided shards are left out, so that they are tried again."""
        if self._path is None:
            return
        start = time.monotonic()
        settled = {key: each for key, each in sorted(self.findings.items()) if not each.undecided}
        record = CheckpointRecord(question=self._question, settled=settled)
        write_document(self._path, KIND, record)
        now = time.monotonic()
        self._next_write = now + max(SECONDS_BETWEEN_WRITES, 20 * (now - start))

    def _read(self, path: FilePath) -> None:
        kind, fields = read_document(path)
        if kind != KIND:
            raise InputError(f"{path} is a saved {kind}, not a checkpoint. Name another file.")
        record = parse_record(CheckpointRecord, fields, path)
        for name, value in self._question.items():
            if record.question.get(name) != value:
                raise InputError(
                    f"{path} is the checkpoint of another search: its {name} is "
                    f"{record.question.get(name)}, not {value}. Name another file."
                )
        self.findings = dict(record.settled)
