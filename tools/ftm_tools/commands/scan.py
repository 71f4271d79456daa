"""`ftm scan`."""

from typing import TYPE_CHECKING, Any

import click

from ftm_tools.options import json_option, print_json

if TYPE_CHECKING:
    from ftm_capture.backends.nl80211.scan import AccessPoint


@click.command("scan")
@click.argument("interface", default="")
@click.option("--all", "everything", is_flag=True, help="Also list those that advertise no FTM.")
@json_option
def command(interface: str, everything: bool, as_json: bool) -> None:
    """Find FTM responders, and their channels for a venue file.

    INTERFACE may be left out if there is only one. Without root, this shows the last scan.
    """
    from ftm_capture.backends.nl80211.scan import scan
    from ftm_tools.tables import print_table

    click.echo("Scanning…", err=True)
    heard = scan(interface)
    shown = [_fields(ap) for ap in heard if everything or ap.advertises_ftm]
    if as_json:
        print_json(shown)
    elif shown:
        header = ("mac", "frequency (MHz)", "width (MHz)", "centre (MHz)", "dBm", "FTM", "network")
        print_table(header, ([_cell(value) for value in row.values()] for row in shown))
    if not heard:
        click.echo("No access point was heard.", err=True)
    elif len(shown) < len(heard):
        click.echo(
            f"{len(heard) - len(shown)} of {len(heard)} access points do not advertise FTM. "
            "Some answer all the same; --all lists them.",
            err=True,
        )


def _fields(access_point: "AccessPoint") -> dict[str, Any]:
    return {
        "mac": access_point.mac,
        "frequency_mhz": access_point.channel.frequency_mhz,
        "width_mhz": access_point.channel.width_mhz,
        "centre_mhz": access_point.channel.centre_mhz,
        "rssi_dbm": access_point.rssi_dbm,
        "advertises_ftm": access_point.advertises_ftm,
        "ssid": access_point.ssid,
    }


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.0f}" if isinstance(value, float) else str(value)
