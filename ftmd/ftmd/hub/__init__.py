"""The hub: one process that stores the nodes' logs and shows their fixes."""
