"""The daemons: stations, clients and the hub."""
