"""The outcomes so far, kept on disk so that an interrupted campaign goes on where it stopped."""

import contextlib
import json
import logging
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ftm_engine.errors import FtmError, InputError
from ftm_tools.campaign.run import Outcome, Run, perform
from ftm_tools.workers import LostError, run_locally, run_on_dask

_log = logging.getLogger(__name__)

VERSION = 1


def complete(
    runs: Sequence[Run],
    journal: Path,
    processes: int | None = None,
    dask: str | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> list[Outcome]:
    """The outcome of each run. Only those that the journal lacks are performed."""
    with _opened(journal) as store:
        known = {key: json.loads(text) for key, text in store.execute("SELECT * FROM outcome")}
        todo = list({run.key: run for run in runs if run.key not in known}.values())
        if done := sum(run.key in known for run in runs):
            _log.info("%d of %d runs are in %s already.", done, len(runs), journal)
        running = (
            run_on_dask(perform, todo, dask) if dask else run_locally(perform, todo, processes)
        )
        with contextlib.closing(running):
            for count, (index, outcome) in enumerate(running, 1):
                key = todo[index].key
                if isinstance(outcome, LostError):  # Not kept, so that it is tried again next time.
                    known[key] = {"error": str(outcome)}
                else:
                    known[key] = outcome
                    store.execute("REPLACE INTO outcome VALUES (?, ?)", (key, json.dumps(outcome)))
                if on_progress:
                    on_progress(count / len(todo))
    return [known[run.key] for run in runs]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as store:
            (version,) = store.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                cause = f"it has format version {version}, and this release reads up to {VERSION}"
                raise InputError(path, cause, "Upgrade ftmstack.")
            store.execute("CREATE TABLE IF NOT EXISTS outcome (run TEXT PRIMARY KEY, json TEXT)")
            store.execute(f"PRAGMA user_version = {VERSION}")
            yield store
    except sqlite3.Error as error:
        raise FtmError(f"cannot keep the campaign's runs in {path}: {error}.") from None
