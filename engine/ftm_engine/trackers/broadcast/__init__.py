"""The default tracker for broadcast measurements. docs/broadcast-tracker.md explains the model."""
