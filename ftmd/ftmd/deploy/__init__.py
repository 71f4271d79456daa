"""From a venue to running services: each host's files, wheels, and ssh."""
