"""`ftmd tag`: something for the hub to track."""

from ftmd.commands._node import node_command

command = node_command(
    "tag",
    """Run a tag: it broadcasts its id, and the hub locates it.

    \b
    The shortest configuration is:
        venue = "venue.toml"
        tag = "pallet-17"

    SIGHUP reloads it, and SIGTERM stops the tag.
    """,
)
