"""`ftm deploy`: a venue in; configurations, units and wheels out, and onto the hosts."""

from pathlib import Path

import click

from ftm_tools.options import FILE, Whole, json_option, out_option


def _stations(_context: object, _option: object, pairs: tuple[str, ...]) -> dict[int, str]:
    try:
        return {int(station): host for station, host in (pair.split("=", 1) for pair in pairs)}
    except ValueError:
        raise click.BadParameter("write it as ID=HOST, such as 1=me@pc1.") from None


def _tags(_context: object, _option: object, pairs: tuple[str, ...]) -> dict[str, str]:
    try:
        return dict(pair.rsplit("=", 1) for pair in pairs)
    except ValueError:
        raise click.BadParameter("write it as ID=HOST, such as pallet-17=me@pi1.") from None


@click.command("deploy")
@click.argument("venue", type=FILE, required=False)
@out_option(default="deploy", help="The folder to write, or to bring up to date.")
@click.option(
    "--station",
    "stations",
    metavar="ID=HOST",
    multiple=True,
    callback=_stations,
    help="A station's host, as ssh knows it. Repeat it.",
)
@click.option(
    "--client", "clients", metavar="HOST", multiple=True, help="A client's host. Repeat it."
)
@click.option(
    "--tag",
    "tags",
    metavar="ID=HOST",
    multiple=True,
    callback=_tags,
    help="A tag's host. Repeat it.",
)
@click.option("--hub", metavar="HOST", help="The hub's host, by a name that the nodes can resolve.")
@click.option(
    "--port", type=Whole(1024, 65535), metavar="P", help="The hub's port.  [default: 8470]"
)
@click.option(
    "--tls-cert", type=FILE, help="The hub's PEM certificate, which the nodes then trust."
)
@click.option("--tls-key", type=FILE, help="The certificate's private key.")
@click.option(
    "--mode",
    type=click.Choice(["auto", "broadcast", "two-way"]),
    help="How the nodes measure.  [default: auto]",
)
@click.option("--python", metavar="3.X", help="The hosts' Python version.  [default: this one's]")
@click.option(
    "--platform",
    "platforms",
    metavar="NAME",
    multiple=True,
    help="A wheel platform that the hosts accept. Repeat it.  [default: this one's]",
)
@click.option("--no-wheels", is_flag=True, help="Fetch no wheels; those from before stay.")
@click.option("--install", is_flag=True, help="Install on the hosts, over ssh.")
@click.option("--status", is_flag=True, help="Show how the hosts are doing.")
@json_option
def command(
    out: Path, no_wheels: bool, install: bool, status: bool, as_json: bool, **fleet: object
) -> None:
    """Make each host's files from a venue, and install them.

    A host gets its configuration, a systemd unit and offline wheels. The folder remembers the
    venue and the hosts, so later runs need only what has changed. No host is contacted without
    --install or --status.
    """
    from ftm_tools.reports.deploy import print_status, print_written
    from ftmd.deploy.deployment import Deployment

    if as_json and not status:
        raise click.UsageError("--json goes with --status.")
    deployment = Deployment(out, {name: value for name, value in fleet.items() if value})
    if install or not status:
        deployment.write(wheels=not no_wheels)
    if install:
        deployment.install()
    if status:
        print_status(statuses := deployment.status(), as_json)
        if any(s.member.host and not s.service.is_running for s in statuses):
            raise SystemExit(1)
    else:
        print_written(deployment, install)
