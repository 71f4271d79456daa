// The venue being edited, as a value: each change gives a new draft.
//
// A draft has the venue file's keys. Its `map` holds the picture as `blob` and says whether it is
// `scaled`. A station's id is text, and `measured` marks coordinates that were typed.

const UNSCALED_WIDTH_M = 30;
const SHELF_HEIGHT_M = 2.2;

export const EMPTY = { name: "", client_height: null, origin: null, map: null, station: [] };

const rounded = (metres, digits) => Number(metres.toFixed(digits));
export const toCentimetres = (point) => point.map((metres) => rounded(metres, 2));

export function fromVenue(venue, blob) {
  return {
    ...venue,
    map: blob ? { x: venue.map.x, y: venue.map.y, blob, scaled: true } : null,
    station: venue.station.map((s) => ({ ...s, id: String(s.id), measured: true })),
  };
}

export function toVenue(draft) {
  return {
    ...draft,
    map: draft.map && { x: draft.map.x, y: draft.map.y },
    station: draft.station.map(({ measured, ...station }) => station),
  };
}

export function withPlan(draft, blob, width, height) {
  const [x, y] = [[0, UNSCALED_WIDTH_M], [0, (UNSCALED_WIDTH_M * height) / width]];
  return { ...draft, map: { blob, x, y, scaled: false } };
}

/** Stretches the plan about the origin. */
export function scaled(draft, factor) {
  const next = withPlanMoved(draft, (metres) => metres * factor);
  return { ...next, map: { ...next.map, scaled: true } };
}

export const withOriginAt = (draft, point) =>
  withPlanMoved(draft, (metres, axis) => metres - point[axis]);

/** A station that was clicked keeps its spot on the plan. One that was measured keeps its numbers. */
function withPlanMoved(draft, move) {
  const moved = (metres, axis) => (axis < 2 ? rounded(move(metres, axis), 4) : metres);
  const [x, y] = [draft.map.x, draft.map.y].map((ends, axis) => ends.map((m) => moved(m, axis)));
  const station = draft.station.map((s) =>
    s.measured ? s : { ...s, position: s.position.map(moved) },
  );
  return { ...draft, map: { ...draft.map, x, y }, station };
}

/** The new station takes the lowest free id, and the last one's height and channel. */
export function withStationAt(draft, point) {
  const taken = new Set(draft.station.map((station) => station.id));
  let id = 1;
  while (taken.has(String(id))) id += 1;
  const { position, frequency = null, width = null } = draft.station.at(-1) ?? {};
  const at = [...toCentimetres(point), position?.[2] ?? SHELF_HEIGHT_M];
  const station = { id: String(id), position: at, frequency, width, measured: false };
  return { ...draft, station: [...draft.station, station] };
}

export const withStationChanged = (draft, id, changes) => ({
  ...draft,
  station: draft.station.map((s) => (s.id === id ? { ...s, ...changes } : s)),
});

export const withoutStation = (draft, id) => ({
  ...draft,
  station: draft.station.filter((station) => station.id !== id),
});
