"""The ground truth that the user names on the command line."""

from dataclasses import dataclass
from pathlib import Path

from ftmd.dataset.folder import NewTruth
from ftmd.dataset.messages import Place
from ftmd.dataset.track import Track
from ftmd.dataset.track_file import read_trajectory


@dataclass(frozen=True, kw_only=True)
class GivenTruth:
    """At most one of `waypoints`, `taps`, `point` and `trajectory`."""

    waypoints: Path | None = None
    taps: Path | None = None
    point: tuple[float, ...] | None = None
    trajectory: Path | None = None
    offset_s: float | None = None
    frame: tuple[float, float, float] | None = None
    client: str | None = None

    def __bool__(self) -> bool:
        return bool(self.waypoints or self.taps or self.point or self.trajectory)

    @property
    def place(self) -> Place | None:
        if not self.point:
            return None
        x, y, *height = self.point
        return Place(x=x, y=y, z=height[0] if height else None, client=self.client)

    def read(self) -> NewTruth:
        """For attaching to a folder, which planned waypoints cannot be."""
        if place := self.place:
            return NewTruth("point", Track.of([(0, place.x, place.y, place.z)]), self.client)
        if self.taps:
            return NewTruth("waypoints", read_trajectory(self.taps), self.client)
        assert self.trajectory
        track = read_trajectory(self.trajectory)
        return NewTruth("trajectory", track, self.client, self.offset_s, self.frame)
