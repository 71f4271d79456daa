"""`ftmd air`: mock air for daemons in other processes."""

import contextlib
from pathlib import Path

import click

from ftmd.option_types import FILE, FOLDER, Number

_TURN_S = 0.1
_LONGEST_S = 100 * 86_400
"""The simulator's picoseconds run out soon after."""


@click.command("air")
@click.option(
    "--venue", type=FILE, required=True, metavar="VENUE", help="Where the stations stand."
)
@click.option("--socket", "socket_path", type=FILE, required=True, help="The socket to serve.")
@click.option(
    "--script",
    type=FILE,
    help="A TOML file with the seed, clients, walk, channel, clocks and faults.",
)
@click.option(
    "--speed",
    type=Number(0.01, 100),
    default=1.0,
    metavar="N",
    help="Run N times faster than real time.",
)
@click.option("--truth", type=FOLDER, help="Write each client's true walk here, as client-N.tum.")
def command(
    venue: Path, socket_path: Path, script: Path | None, speed: float, truth: Path | None
) -> None:
    """Serve simulated air to daemons in other processes. It needs no hardware.

    Give each node the radio backend = "mock", with the socket as its device.
    """
    from ftm_capture.backends.mock.script import Script, TruthFiles
    from ftm_capture.backends.mock.server import AirServer
    from ftm_engine.errors import FtmError, InputError
    from ftm_engine.formats.toml_file import read_toml
    from ftm_engine.formats.venue_file import read_venue
    from ftmd.service import Service

    place, plan = read_venue(venue), read_toml(script, Script) if script else Script()
    if not place.stations:
        raise InputError(venue, "there is no station", "Add a [[station]] with id and position.")
    with Service() as service, contextlib.ExitStack() as stack:
        try:
            scenario = plan.scenario(place)
        except FtmError as error:
            raise InputError(script or venue, str(error).rstrip(".")) from None
        air = stack.enter_context(contextlib.closing(AirServer(scenario, socket_path, speed)))
        for number, fault in enumerate(plan.faults, 1):
            try:
                air.medium.inject(fault)
            except FtmError as error:
                cause = f"fault {number}: {str(error).rstrip('.')}"
                raise InputError(script or venue, cause) from None
        start_ns = air.clock.unix_ns
        walks = TruthFiles(truth, air.medium, plan.clients, start_ns) if truth else None
        status = f"Mock air for {len(place.stations)} stations at {socket_path}"
        click.echo(click.format_filename(status), err=True)
        service.ready(status)
        while not service.stop_asked and air.medium.elapsed_s < _LONGEST_S:
            air.serve(_TURN_S)
            service.feed()
            if walks:
                walks.extend(start_ns + round(air.medium.elapsed_s * 1e9))
        service.stopping()
