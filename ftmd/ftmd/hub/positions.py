"""Each client's newest fix."""

from collections.abc import Iterable

import msgspec

from ftmd.hub.http import Refusal
from ftmd.messages import Fix

_MAX_CLIENTS = 10_000


class Positions:
    def __init__(self, newest: Iterable[tuple[Fix, float]]) -> None:
        self._newest = {fix.id: (fix, hub_time) for fix, hub_time in newest}
        self._json: bytes | None = None

    def __len__(self) -> int:
        return len(self._newest)

    def of(self, client: str) -> Fix | None:
        return self._newest[client][0] if client in self._newest else None

    def update(self, fixes: Iterable[Fix], now: float) -> None:
        """The last to come counts, not the latest time: a client's clock may be set back."""
        newest = {fix.id: (fix, now) for fix in fixes}
        if len(self) + sum(client not in self._newest for client in newest) > _MAX_CLIENTS:
            raise Refusal(409, f"the hub knows {_MAX_CLIENTS} clients already", "Use a second hub.")
        self._newest |= newest
        self._json = None

    def forget(self, before: float) -> None:
        for client in [c for c, (_, hub_time) in self._newest.items() if hub_time < before]:
            del self._newest[client]
            self._json = None

    def json(self) -> bytes:
        """Encoded once for each change, however many ask."""
        if self._json is None:
            self._json = msgspec.json.encode([self._newest[c][0] for c in sorted(self._newest)])
        return self._json
