"""The bSTA and cSTA daemons."""
