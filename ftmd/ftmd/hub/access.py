"""Who is asking: the tokens, a browser's session, and how often each may ask."""

import hmac
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ftm_engine.errors import FtmError
from ftmd.hub.config import HubConfig
from ftmd.tokens import ADMIN_VARIABLE, NODE_VARIABLE, VIEWER_VARIABLE, find_token

Role: TypeAlias = Literal["node", "viewer", "admin"]

SESSION_S = 7 * 86400
_CALLERS = 10_000


@dataclass(frozen=True)
class Tokens:
    node: str = field(repr=False)
    viewer: str = field(repr=False)
    admin: str | None = field(default=None, repr=False)

    def role_of(self, token: str) -> Role | None:
        is_node, is_viewer = _same(token, self.node), _same(token, self.viewer)
        if self.admin and _same(token, self.admin):
            return "admin"
        return "node" if is_node else "viewer" if is_viewer else None

    def new_session(self) -> str:
        """A cookie that does not reveal the viewer token, and dies with it."""
        return self._session(str(int(time.time()) + SESSION_S))

    def is_session(self, cookie: str) -> bool:
        expiry = cookie.partition(".")[0]
        return _same(cookie, self._session(expiry)) and int(expiry) > time.time()

    def _session(self, expiry: str) -> str:
        signature = hmac.digest(self.viewer.encode(), _bytes(f"session {expiry}"), "sha256")
        return f"{expiry}.{signature.hex()}"


def load_tokens(config: HubConfig) -> Tokens | None:
    """None, which lets everyone in, only on loopback and if no token is given."""
    node = find_token(config.node_token_file, NODE_VARIABLE)
    viewer = find_token(config.viewer_token_file, VIEWER_VARIABLE)
    admin = find_token(config.admin_token_file, ADMIN_VARIABLE)
    cure = (
        "Run `ftmd hub --create-tokens tokens`, then add "
        "--node-token-file tokens/node.token --viewer-token-file tokens/viewer.token."
    )
    if node and viewer:
        if node == viewer:
            raise FtmError(f"nodes and viewers have the same token. {cure}")
        if admin in (node, viewer):
            raise FtmError("the admin token is also another's. Give it a secret of its own.")
        return Tokens(node, viewer, admin)
    if node or viewer or admin:
        whom = "nodes" if node else "viewers" if viewer else "erasing"
        raise FtmError(f"there is a token for {whom} only. {cure}")
    if not config.on_loopback:
        raise FtmError(f"other hosts can reach {config.host}, so the hub needs tokens. {cure}")
    return None


class RateLimit:
    """A token bucket for each caller, which holds two seconds' worth."""

    def __init__(self) -> None:
        self._full_at: OrderedDict[object, float] = OrderedDict()

    def wait_s(self, caller: object, per_s: float, now_s: float) -> float:
        """0 if this request may go ahead, and else how long until one may."""
        full_at = max(self._full_at.get(caller, now_s), now_s) + 1 / per_s
        if full_at - now_s > 2:
            return full_at - now_s - 2
        self._full_at[caller] = full_at
        self._full_at.move_to_end(caller)
        if len(self._full_at) > _CALLERS:
            self._full_at.popitem(last=False)
        return 0.0


def _same(offered: str, secret: str) -> bool:
    return hmac.compare_digest(_bytes(offered), _bytes(secret))


def _bytes(text: str) -> bytes:
    return text.encode(errors="replace")
