"""What `ftm deploy` prints."""

import shlex

import click
import msgspec

from ftm_tools.options import print_json
from ftm_tools.tables import print_table
from ftmd.deploy.deployment import Deployment, MemberStatus
from ftmd.deploy.host_files import viewer_token_file


def print_written(deployment: Deployment, installed: bool) -> None:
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
        click.echo(f"\nNext: ftm deploy -o {shlex.quote(str(folder))} --status")
    elif any(member.host for member in deployment.members):
        click.echo(f"\nNext: ftm deploy -o {shlex.quote(str(folder))} --install")
    else:
        click.echo("\nNext: name the hosts with --station ID=HOST, --client HOST and --hub HOST.")


def print_status(statuses: list[MemberStatus], as_json: bool) -> None:
    if as_json:
        print_json(msgspec.to_builtins(statuses))
    else:
        header = ["service", "host", "systemd", "restarts", "at the hub", "says"]
        print_table(header, [_cells(status) for status in statuses])


def _cells(status: MemberStatus) -> list[str]:
    member, service, node = status.member, status.service, status.at_hub
    says = " ".join(node.status.errors) if node and node.status.errors else service.detail
    restarts = "" if service.restarts is None else str(service.restarts)
    at_hub = f"{node.health}, {node.age_s:.0f} s ago" if node else ""
    return [member.name, member.host or "", service.state, restarts, at_hub, says]
