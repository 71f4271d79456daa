"""Two-way ranging through the `iw` program, mainline or patched for the AC8260."""
