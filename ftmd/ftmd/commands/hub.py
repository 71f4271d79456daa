"""`ftmd hub`."""

from pathlib import Path

import click

from ftmd.option_types import FILE, FOLDER, PORT


@click.command("hub")
@click.option("--config", type=FILE, help="A TOML file of settings. Options override it.")
@click.option(
    "--venue",
    "venues",
    type=FILE,
    multiple=True,
    metavar="VENUE",
    help="The venue file. Repeat it for more floors and buildings.",
)
@click.option("--host", metavar="ADDRESS", help="The address to listen on.  [default: 127.0.0.1]")
@click.option(
    "--port", type=PORT, metavar="P", help="The port; 0 takes a free one.  [default: 8470]"
)
@click.option("--store", type=FILE, help="The SQLite file.  [default: ftmd-hub.sqlite]")
@click.option(
    "--node-token-file", type=FILE, help="The token for uploading; or set FTMD_NODE_TOKEN."
)
@click.option(
    "--viewer-token-file", type=FILE, help="The token for looking; or set FTMD_VIEWER_TOKEN."
)
@click.option(
    "--admin-token-file", type=FILE, help="The token for erasing; or set FTMD_ADMIN_TOKEN."
)
@click.option("--tls-cert", type=FILE, help="Serve HTTPS with this PEM certificate.")
@click.option("--tls-key", type=FILE, help="The certificate's private key.")
@click.option(
    "--allow-host",
    "allowed_hosts",
    multiple=True,
    metavar="NAME",
    help="A DNS name by which browsers may call the hub. Repeat it.",
)
@click.option(
    "--create-tokens",
    "token_folder",
    type=FOLDER,
    help="Write node.token, viewer.token and admin.token into this folder, and exit.",
)
def command(
    config: Path | None, token_folder: Path | None, venues: tuple[Path, ...], **options: object
) -> None:
    """Store the nodes' logs, track tags, and serve the live map.

    It prints its URL once it listens. Beyond loopback it needs tokens. SIGHUP reloads the
    settings, the venue, the tokens and the certificate.
    """
    if token_folder:
        from ftmd.tokens import ROLES, create_tokens

        for path in create_tokens(token_folder, ROLES):
            click.echo(path)
        return
    from ftmd.hub.config import load_config
    from ftmd.hub.server import run

    options |= {"venue": venues[0], "more_venues": list(venues[1:])} if venues else {}
    run(lambda: load_config(config, options), click.echo)
