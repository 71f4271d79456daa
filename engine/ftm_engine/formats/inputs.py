"""Any file that a method can locate a client from, recognised by its content."""

from collections.abc import Iterator

from ftm_engine._imports import load
from ftm_engine.formats.database import join_batches
from ftm_engine.formats.text import FilePath, OnProgress
from ftm_engine.signals import Observations
from ftm_engine.truth import Recording


def read_input_batches(
    path: FilePath, on_progress: OnProgress | None = None
) -> Iterator[Recording[Observations]]:
    """Read a database, a fingerprint table or a phone walk piece by piece."""
    table = load("ftm_engine.formats.numeric_table:NumericTable")(path, on_progress)
    from ftm_engine.formats import database_reader, fingerprint_table, phone_trace

    if phone_trace.is_phone_trace(table):
        yield phone_trace.read_phone_trace(table)
    elif fingerprint_table.is_fingerprint_table(table):
        yield from fingerprint_table.read_blocks(table)
    else:
        yield from database_reader.read_blocks(table)


def read_input(path: FilePath, on_progress: OnProgress | None = None) -> Recording[Observations]:
    """Read a whole input of any kind. `measurements.kind` says which it was."""
    return join_batches(list(read_input_batches(path, on_progress)))
