"""`ftm deploy`: a venue in; configurations, units and wheels out, and onto the hosts."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_tools.options import FILE, Whole, json_option, out_option, print_json

if TYPE_CHECKING:
    from ftmd.deploy.deployment import Deployment, MemberStatus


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
    from ftmd.deploy.deployment import Deployment

    if as_json and not status:
        raise click.UsageError("--json goes with --status.")
    deployment = Deployment(out, {name: value for name, value in fleet.items() if value})
    if install or not status:
        deployment.write(wheels=not no_wheels)
    if install:
        deployment.install()
    if status:
        _show_status(deployment.status(), as_json)
    else:
        _show_written(deployment, install)


def _show_written(deployment: "Deployment", installed: bool) -> None:
    from ftm_tools.tables import print_table
    from ftmd.deploy.host_files import viewer_token_file

    folder, fleet = deployment.folder, deployment.fleet
    print_table(
        ["service", "host", "files"],
        [[m.name, m.host or "not given", f"{folder}/hosts/{m.name}"] for m in deployment.members],
    )
    if fleet.hub_url:
        click.echo(f"\nThe live map is {fleet.hub_url}; sign in with {viewer_token_file(folder)}.")
        if not fleet.tls_cert:
            click.echo("Without --tls-cert, tokens and positions cross the network in the clear.")
    if installed:
        click.echo(f"\nNext: ftm deploy --out {folder} --status")
    else:
        click.echo("\nNext: add --install, or run each folder's install.sh as root on its host.")


def _show_status(statuses: list["MemberStatus"], as_json: bool) -> None:
    import msgspec

    from ftm_tools.tables import print_table

    if as_json:
        print_json(msgspec.to_builtins(statuses))
    else:
        header = ["service", "host", "systemd", "restarts", "at the hub", "says"]
        print_table(header, [_cells(status) for status in statuses])
    if any(status.member.host and not status.service.is_running for status in statuses):
        raise SystemExit(1)


def _cells(status: "MemberStatus") -> list[str]:
    member, service, node = status.member, status.service, status.at_hub
    says = " ".join(node.status.errors) if node and node.status.errors else service.detail
    restarts = "" if service.restarts is None else str(service.restarts)
    at_hub = f"{node.health}, {node.age_s:.0f} s ago" if node else ""
    return [member.name, member.host or "", service.state, restarts, at_hub, says]
