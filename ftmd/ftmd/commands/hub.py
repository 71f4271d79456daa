"""`ftmd hub`."""

from pathlib import Path

import click

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("hub")
@click.option("--config", type=_FILE, help="A TOML file of settings. Options override it.")
@click.option(
    "--venue",
    "venues",
    type=_FILE,
    multiple=True,
    help="The venue file. Repeat it for more floors and buildings.",
)
@click.option("--host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=click.IntRange(0, 65535), help="0 takes a free one.  [default: 8470]")
@click.option("--store", type=_FILE, help="The SQLite file.  [default: ftmd-hub.sqlite]")
@click.option("--node-token-file", type=_FILE, help="Or set FTMD_NODE_TOKEN.")
@click.option("--viewer-token-file", type=_FILE, help="Or set FTMD_VIEWER_TOKEN.")
@click.option("--admin-token-file", type=_FILE, help="For erasing. Or set FTMD_ADMIN_TOKEN.")
@click.option("--tls-cert", type=_FILE, help="Serve HTTPS with this PEM certificate.")
@click.option("--tls-key", type=_FILE, help="The certificate's key.")
@click.option(
    "--allow-host",
    "allowed_hosts",
    multiple=True,
    metavar="NAME",
    help="A DNS name by which browsers may call the hub.",
)
@click.option(
    "--create-tokens",
    "token_folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write node.token, viewer.token and admin.token into this folder, and exit.",
)
def command(
    config: Path | None, token_folder: Path | None, venues: tuple[Path, ...], **options: object
) -> None:
    """Store the nodes' logs, track tags, and serve positions and the live map.

    It prints its URL once it listens. Beyond loopback it needs tokens. SIGHUP reloads the
    settings, the venue, the tokens and the certificate.
    """
    if token_folder:
        from ftmd.tokens import create_tokens

        for path in create_tokens(token_folder, ("node", "viewer", "admin")):
            click.echo(path)
        return
    from ftmd.hub.config import load_config
    from ftmd.hub.server import run

    options |= {"venue": venues[0], "more_venues": list(venues[1:])} if venues else {}
    run(lambda: load_config(config, options), click.echo)
