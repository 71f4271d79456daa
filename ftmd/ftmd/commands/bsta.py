"""`ftmd bsta`: a station."""

from ftmd.commands._node import node_command

command = node_command(
    "bsta",
    """Run a station: it beacons, or answers two-way ranging.

    \b
    The shortest configuration is:
        venue = "venue.toml"
        station = 1

    SIGHUP reloads it, and SIGTERM stops the station.
    """,
)
