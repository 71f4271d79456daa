"""Keeping the store within its age and size, without ever touching a recording."""

import math
from collections.abc import Iterator

from ftmd.hub.store import Store

MARGIN_S = 60.0
"""How much is spared on each side of a recording, for hosts whose clocks wander."""

_BATCH = {"chunk": 200, "fix": 5000}
_FREE = {
    "chunk": "FROM chunk WHERE hub_time > :after AND begun > :after AND hub_time <= :until",
    "fix": "FROM fix WHERE hub_time > :after AND hub_time <= :until",
}


def used_bytes(store: Store) -> int:
    """Without the free pages, which the file keeps and fills again."""
    with store.database.reading() as db:
        query = (
            "SELECT (page_count - freelist_count) * page_size "
            "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        return int(db.execute(query).fetchone()[0])


def remove_oldest(store: Store, before: float) -> int:
    """Remove one short batch of what is older than `before`, and count its rows."""
    with store.database.writing() as db:
        for after, until in _between_recordings(store):
            bounds = {"after": after, "until": min(until, before)}
            for table, rows in _FREE.items():
                last = f"SELECT hub_time {rows} ORDER BY hub_time LIMIT 1 OFFSET {_BATCH[table]}"
                for (hub_time,) in db.execute(last, bounds).fetchall():
                    bounds["until"] = hub_time
            if removed := sum(db.execute(f"DELETE {r}", bounds).rowcount for r in _FREE.values()):
                return removed
    return 0


def forget_nodes(store: Store, before: float) -> list[str]:
    """Remove and name the nodes that have long been silent, and of which nothing is kept."""
    with store.database.writing() as db:
        gone = db.execute(
            "DELETE FROM node WHERE last_seen < ? AND NOT EXISTS "
            "(SELECT 1 FROM log JOIN chunk ON chunk.log = log.id WHERE log.node = node.name) "
            "RETURNING name",
            (before,),
        ).fetchall()
        db.executemany("DELETE FROM log WHERE node = ?", gone)
    return [name for (name,) in gone]


def _between_recordings(store: Store) -> Iterator[tuple[float, float]]:
    after = -math.inf
    for span in sorted(store.recordings(), key=lambda span: span.start):
        yield after, span.start - MARGIN_S
        after = max(after, math.inf if span.stop is None else span.stop + MARGIN_S)
    yield after, math.inf
