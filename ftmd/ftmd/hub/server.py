"""The hub as a process: listening, housekeeping, reloading and stopping."""

import asyncio
import contextlib
import logging
import os
import ssl
import time
from collections.abc import AsyncIterator, Callable

from aiohttp import web

from ftm_engine.errors import FtmError, InputError
from ftmd.hub import api, guard, ingest, page, recordings, tag_api
from ftmd.hub.config import HubConfig
from ftmd.hub.database import StoreError
from ftmd.hub.state import HUB, Hub
from ftmd.service import Service

_HOUSEKEEPING_S = 5.0
_FIXED_AT_START = ("host", "port", "store", "cluster")
_log = logging.getLogger(__name__)


def run(load: Callable[[], HubConfig], on_listening: Callable[[str], None]) -> None:
    """Serve until SIGTERM or SIGINT. `load` gives the settings, at the start and on SIGHUP."""
    with Service() as service:
        asyncio.run(_serve(load, on_listening, service))


@contextlib.asynccontextmanager
async def listening(hub: Hub, tls: ssl.SSLContext | None = None) -> AsyncIterator[str]:
    """Serve within the block, which is given the hub's URL."""
    runner = web.AppRunner(
        _application(hub),
        access_log=None,
        # aiohttp would log a malformed header whole, token and all. The guard logs real faults.
        logger=logging.Logger("silent", logging.CRITICAL + 1),
        auto_decompress=False,
        keepalive_timeout=75,
        shutdown_timeout=2,
    )
    await runner.setup()
    async with hub.tags.running():
        housekeeping = asyncio.create_task(_keep_house(hub))
        try:
            yield await _listen(runner, hub.config, tls)
        finally:
            hub.stopping = True
            housekeeping.cancel()
            await runner.cleanup()
            with contextlib.suppress(StoreError):  # The nodes will say it all again.
                await hub.save_nodes()


async def _serve(
    load: Callable[[], HubConfig], on_listening: Callable[[str], None], service: Service
) -> None:
    config = load()
    tls = _with_certificate(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), config)
    with contextlib.closing(Hub(config)) as hub:
        async with listening(hub, tls) as url:
            if not config.on_loopback and not tls:
                _log.warning("Tokens and positions cross the network unencrypted. Add --tls-cert.")
            _log.info("The hub is listening. Its store is %s.", config.store)
            on_listening(url)
            service.ready(status := f"Listening on {url}")
            while not service.stop_asked:
                if service.reload_asked:
                    service.reloading()
                    _reload(hub, load, tls)
                    service.ready(status)
                hub.tags.check()
                service.status(" ".join(hub.problems) or status)
                service.feed()
                await asyncio.sleep(0.1)
            service.stopping()


def _application(hub: Hub) -> web.Application:
    app = web.Application(middlewares=[guard.guard])
    app[HUB] = hub
    app.on_response_prepare.append(guard.add_headers)
    for module in (guard, ingest, api, recordings, tag_api, page):
        app.add_routes(module.routes)
    return app


async def _listen(runner: web.AppRunner, config: HubConfig, tls: ssl.SSLContext | None) -> str:
    # What counts as loopback must be loopback, whatever the resolver makes of the name.
    host = "127.0.0.1" if config.host == "localhost" else config.host
    try:
        await web.TCPSite(runner, host, config.port, ssl_context=tls).start()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such host"
        cure = "Choose another --port or --host, or stop what is using them."
        raise FtmError(f"cannot listen on {host}, port {config.port}: {cause}. {cure}") from None
    shown = f"[{host}]" if ":" in host else host
    return f"{'https' if tls else 'http'}://{shown}:{runner.addresses[0][1]}"


async def _keep_house(hub: Hub) -> None:
    told = None
    while True:
        for chore in (hub.save_nodes, lambda: hub.apply_retention(time.time())):
            try:
                await chore()
            except StoreError as error:
                hub.store.database.error = str(error)
        if (fault := hub.store.database.error) and fault != told:
            _log.error("%s Uploads are refused until then, and the nodes keep them.", fault)
        told = fault
        await asyncio.sleep(_HOUSEKEEPING_S)


def _reload(hub: Hub, load: Callable[[], HubConfig], tls: ssl.SSLContext | None) -> None:
    try:
        config = load()
        changed = [k for k in _FIXED_AT_START if getattr(config, k) != getattr(hub.config, k)]
        if changed or bool(config.tls_cert) != bool(tls):
            raise FtmError(f"a change of {', '.join(changed) or 'TLS'} needs a restart.")
        _with_certificate(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), config)  # A trial.
        hub.configure(config)
        if tls:
            _with_certificate(tls, config)
    except (FtmError, OSError) as error:
        _log.error("%s The hub keeps its old settings.", error)
    else:
        _log.info("Reloaded the settings, the venue and the tokens.")


def _with_certificate(context: ssl.SSLContext, config: HubConfig) -> ssl.SSLContext | None:
    if config.tls_cert is None:
        return None
    try:
        context.load_cert_chain(config.tls_cert, config.tls_key, password="")  # Never prompts.
    except OSError as error:
        reason = "they are not a matching pair" if isinstance(error, ssl.SSLError) else None
        key = config.tls_key or "in the same file"
        cause = f"cannot use this certificate and the key {key}: {reason or error.strerror}"
        cure = "Give both as PEM files, the key without a passphrase."
        raise InputError(config.tls_cert, cause, cure) from None
    return context
