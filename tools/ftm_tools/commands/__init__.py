"""One thin module a subcommand of `ftm`: parse options, call the library, print."""
