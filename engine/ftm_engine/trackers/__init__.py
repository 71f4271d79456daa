"""Positioning methods. Each is one module or folder here, and one line in `registry`."""
