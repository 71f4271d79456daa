// What the hub knows of its tags: a page of the list, the map's clusters, the zones, and one tag.
// The hub searches and clusters, so the page's work does not grow with the number of tags.

import { chooseFloor, feed, here, isHere } from "./feed.js";
import { get, withQuery } from "./hub.js";
import { camera } from "./map.js";

export const PAGE_TAGS = 50;
const PAUSE_MS = 120;
const MARGIN = 0.15; // Of the screen on each side, so that a pan does not uncover an empty map.
const CELL_PX = { sparse: 22, crowded: 60 };
const SPARSE_TAGS = 80;
const MOST_CELLS = 64;
const EVENTS = 30;
const NO_MAP = { total: 0, tags: [], clusters: [] };

/** Fires "change". */
export const tags = Object.assign(new EventTarget(), {
  any: false,
  text: "",
  zone: null,
  afters: [], // The `after` of each page up to the shown one.
  page: null, // Until it has come.
  map: NO_MAP,
  zones: [],
  selected: null, // { id, tag, history, events }; `tag` is its newest fix.
  historyS: 60,
});

export const tagPath = (id) => `tags/${encodeURIComponent(id)}`;
const changed = () => tags.dispatchEvent(new Event("change"));
const isIn = (...views) => !document.hidden && views.includes(document.body.dataset.view);
const filters = () => ({ q: tags.text, zone: tags.zone });

/** One run at a time. Calls that come meanwhile make one more. The feed tells of an outage. */
function oneAtATime(work) {
  let [running, wanted] = [false, false];
  return async () => {
    wanted = true;
    if (running) return;
    for (running = true; wanted; await new Promise((done) => setTimeout(done, PAUSE_MS))) {
      wanted = false;
      await work().then(changed, (error) => error.status === undefined && reportError(error));
    }
    running = false;
  };
}

const refreshList = oneAtATime(async () => {
  const any = (await get("tags?limit=1")).total > 0;
  if (any && !tags.any) queueMicrotask(refreshMap);
  tags.any = any;
  if (!any || !isIn("tags")) return;
  const scope = tags.text && !tags.zone ? {} : here(); // A search covers every floor.
  const query = { ...filters(), ...scope, after: tags.afters.at(-1), limit: PAGE_TAGS };
  const { venue } = feed;
  const [page, zones] = await Promise.all([get(withQuery("tags", query)), get("zones")]);
  if (venue === feed.venue) Object.assign(tags, { page, zones: zones.filter(isHere) });
});

export const refreshMap = oneAtATime(async () => {
  if (!tags.any || !feed.venue || !isIn("live", "tags")) return;
  const { width, height } = camera;
  const [x0, y0] = camera.toWorld([-MARGIN * width, (1 + MARGIN) * height]);
  const [x1, y1] = camera.toWorld([(1 + MARGIN) * width, -MARGIN * height]);
  const isSparse = () => tags.map.total <= SPARSE_TAGS;
  const [sparse, { venue }] = [isSparse(), feed];
  const sidePx = (1 + 2 * MARGIN) * Math.max(width, height);
  const cells = Math.min(Math.ceil(sidePx / CELL_PX[sparse ? "sparse" : "crowded"]), MOST_CELLS);
  const query = { ...(isIn("tags") && filters()), ...here(), idle: false, x0, y0, x1, y1, cells };
  const map = await get(withQuery("tag-map", query));
  if (venue === feed.venue) tags.map = map;
  if (sparse !== isSparse()) refreshMap();
});

const refreshSelected = oneAtATime(async () => {
  const { selected, historyS } = tags;
  if (!selected || !isIn("live", "tags")) return;
  const path = tagPath(selected.id);
  const tag = await get(path).catch((error) => {
    if (error.status !== 404) throw error;
  });
  if (!tag) return selected === tags.selected && select(null);
  const oldest = tag.time - historyS;
  const kept = selected.history.filter((fix) => fix.time >= oldest);
  const span = { start: kept.at(-1)?.time ?? Math.max(oldest, 0), stop: tag.time, limit: 10000 };
  const [fresh, events] = await Promise.all([
    span.start < span.stop ? get(withQuery(`${path}/history`, span)) : [],
    get(withQuery("zone-events", { tag: selected.id, limit: EVENTS })),
  ]);
  const history = [...kept.filter((fix) => fix.time < (fresh[0]?.time ?? Infinity)), ...fresh];
  Object.assign(selected, { tag, history, events: events.reverse() });
});

export function refresh() {
  if (feed.link !== "live") return;
  refreshList();
  refreshMap();
  refreshSelected();
}

/** Sets `text`, `zone` or `afters`. A new filter starts at the first page. */
export function browse(choice) {
  Object.assign(tags, { afters: [], ...choice });
  refresh();
}

export function select(tag) {
  tags.selected = tag && { id: tag.id, tag, history: [], events: null };
  if (tag && !isHere(tag)) chooseFloor(tag);
  refreshSelected();
  changed();
}

export function setHistory(seconds) {
  tags.historyS = seconds;
  tags.selected = { ...tags.selected, history: [] };
  refreshSelected();
}

feed.addEventListener("poll", refresh);
feed.addEventListener("venue", () => {
  Object.assign(tags, { page: null, map: NO_MAP, zones: [], zone: null, afters: [] });
});
