"""What subcommands do between their options and their reports: read files, and use the engine."""
