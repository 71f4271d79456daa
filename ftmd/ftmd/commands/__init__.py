"""One thin module a subcommand of `ftmd`."""
