"""The radios: one interface, its back ends, frames, raw logs and the normaliser."""
