"""What subcommands print, as text and as JSON."""
