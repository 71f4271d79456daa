"""Particle filters: a cloud, the ways it moves, and the likelihoods that weigh it."""
