"""`ftmd csta`: a client."""

from ftmd.commands._node import node_command

command = node_command(
    "csta",
    """Run a client: it tracks itself, from beacons alone or by ranging.

    \b
    The shortest configuration is:
        venue = "venue.toml"

    Its fixes go to a CSV beside its log. SIGHUP reloads the configuration, and SIGTERM stops it.
    """,
)
