"""The Voronoi graph of a floor plan: the lines that keep as far from the walls as they can."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse import csgraph

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.floorplan.plan import FloorPlan

_NARROWEST_M = 0.45
"""Nobody walks through a narrower gap."""
_SMALLEST_ROOM_M2 = 1.5
_STAIR_CELLS = 6
_SEGMENT_M = 0.5
_DOOR_M = 3.0
_DETOUR_M = 12.0
"""A dead end gets a door to a node within `_DOOR_M` that is further than this along the graph."""


class Graph(NamedTuple):
    """Straight segments between nodes. A bending edge of the diagram is a chain of them."""

    node_m: Floats
    """Shape (nodes, 2)."""
    clearance_m: Floats
    """From each node to the nearest wall or the outline."""
    segment: Ints
    """The two nodes of each; shape (segments, 2)."""
    is_door: Bools
    """Segments that are no part of the diagram, and lead through what may be a shut door."""


def voronoi_graph(plan: FloorPlan) -> Graph:
    """The Voronoi diagram of the walls and the outline, indoors, joined up across shut doors."""
    free = plan.inside & ~plan.walls
    ridge = np.empty((0, 2), np.int64)
    if plan.walls.any() and free.any():
        vertex_m, vertex_clearance_m, ridge = _ridges(np.pad(free, 1), plan.cell_m)
        # A node is a connected run of the diagram within one square of a grid.
        square = vertex_m // _SEGMENT_M
        within = (square[ridge[:, 0]] == square[ridge[:, 1]]).all(axis=1)
        _, node = csgraph.connected_components(_matrix(ridge[within], len(square)), directed=False)
        ridge = ridge[~within]
    if not len(ridge):
        raise UnsuitableError(
            "the floor plan shows no walls with room to walk between them, so it has no Voronoi "
            "graph. See what is found in it with `ftm floorplan`, or use --method particle."
        )
    used, ends = np.unique(node[ridge], return_inverse=True)
    segment = np.unique(np.sort(ends.reshape(-1, 2), axis=1), axis=0)
    x_m, y_m, clearance_m = (
        (np.bincount(node, value) / np.bincount(node))[used]
        for value in (*vertex_m.T, vertex_clearance_m)
    )
    node_m = np.column_stack([plan.x_m + x_m, plan.y_m + y_m]) - 0.5 * plan.cell_m  # The padding.
    doors = _doors(node_m, segment)
    is_door = np.arange(len(segment) + len(doors)) >= len(segment)
    return Graph(node_m, clearance_m, np.vstack([segment, doors]), is_door)


def _ridges(free: Bools, cell_m: float) -> tuple[Floats, Floats, Ints]:
    """Voronoi vertices of the cells that bound the free space, their clearances, and the ridges."""
    rim = ndimage.binary_dilation(free) & ~free
    diagram = spatial.Voronoi(np.argwhere(rim)[:, ::-1] * cell_m)
    vertex_m, ridge = diagram.vertices, np.array(diagram.ridge_vertices, np.int64)
    one_m, other_m = diagram.points[diagram.ridge_points.T]
    gap_m = np.linalg.norm(one_m - other_m, axis=1)
    clearance_m = np.zeros(len(vertex_m) + 1)  # Vertex -1 is at infinity.
    clearance_m[ridge] = np.linalg.norm(vertex_m[ridge] - one_m[:, None], axis=2)

    room, _ = ndimage.label(free)
    large = np.bincount(room.ravel()) * cell_m**2 >= _SMALLEST_ROOM_M2
    column, row = np.rint(vertex_m / cell_m).clip(0, np.array(free.shape[::-1]) - 1).astype(int).T
    in_room = np.append((large[room] & free)[row, column], False)
    kept = in_room[ridge].all(axis=1) & (gap_m > max(_NARROWEST_M, 1.5 * cell_m))
    # A slanting wall is a staircase of cells, and each step sprouts a twig. From a twig, its two
    # cells are seen under less than 60°; from a room's corner spur, under 90°.
    twig = gap_m < np.maximum(clearance_m[ridge].min(axis=1), _STAIR_CELLS * cell_m)
    ridge, twig = ridge[kept], twig[kept]
    while len(ridge) and (tip := twig & (np.bincount(ridge.ravel())[ridge] == 1).any(axis=1)).any():
        ridge, twig = ridge[~tip], twig[~tip]
    return vertex_m, clearance_m[:-1], ridge


def _doors(node_m: Floats, segment: Ints) -> Ints:
    """Plans draw doors shut and furniture as walls, which cuts the diagram into pieces."""
    length_m = np.linalg.norm(node_m[segment[:, 0]] - node_m[segment[:, 1]], axis=1)
    lengths = _matrix(np.vstack([segment, segment[:, ::-1]]), len(node_m), np.tile(length_m, 2))
    tree, doors = spatial.KDTree(node_m), []
    for end in np.flatnonzero(np.bincount(segment.ravel()) == 1).tolist():
        along_m = csgraph.dijkstra(lengths, indices=end, limit=_DETOUR_M)
        near = np.array(tree.query_ball_point(node_m[end], _DOOR_M, return_sorted=True))
        if len(cut_off := near[along_m[near] == math.inf]):
            nearest = np.linalg.norm(node_m[cut_off] - node_m[end], axis=1).argmin()
            doors.append(sorted((end, cut_off[nearest])))
    return np.unique(np.array(doors, np.int64).reshape(-1, 2), axis=0)


def _matrix(pairs: Ints, size: int, values: Floats | None = None) -> sparse.csr_array:
    values = np.ones(len(pairs)) if values is None else values
    return sparse.csr_array((values, tuple(pairs.T.astype(np.int32))), shape=(size, size))
