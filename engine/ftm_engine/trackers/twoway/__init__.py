"""The default tracker for two-way ranges. docs/two-way-tracker.md explains the model."""
