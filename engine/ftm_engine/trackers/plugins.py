"""Methods of other packages, by the entry point group ``ftmstack.methods``."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "ftmstack.methods"


def entry_points() -> dict[str, EntryPoint]:
    """By the method's name. This imports none of them."""
    import importlib.metadata
    import logging

    try:
        return {point.name: point for point in importlib.metadata.entry_points(group=GROUP)}
    except (TypeError, ValueError, OSError) as error:  # One package's unreadable metadata.
        logging.getLogger(__name__).warning("Other packages' methods cannot be listed: %s", error)
        return {}


def package_of(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module
