// What the hub knows now, kept fresh: positions by its stream, the rest by polling.

import { get, url, withQuery } from "./hub.js";
import { recall, remember } from "./tab-memory.js";

const POLL_MS = 1000;
const POLL_TIMEOUT_S = 5;
const NODES_A_SECOND = 250; // Each tag may be a node, and thousands are fetched less often.
const QUIET_S = 5;
const FETCHED_TRAILS = 20;
export const TRAIL_S = 30;

export const nowS = () => performance.now() / 1000;

/** Fires "positions" for each message of the stream, "venue" for a new one, "poll" each second. */
export const feed = Object.assign(new EventTarget(), {
  link: "connecting", // Then "live", "lost" or "locked".
  problem: "",
  heardS: nowS(),
  floors: [],
  venue: null, // The floor that is shown.
  stations: [],
  nodes: new Map(),
  clients: new Map(), // By id: { id, fix, trail, changedS }.
});

let stream = null;
let layout = null;
let [chosen] = recall("floor");
let nodesDueS = 0;
let wake = () => {};

export const pollNow = () => wake();

/** The query that names the shown floor, and whether a tag, zone or event is on it. */
export const here = () => (feed.floors.length > 1 ? { venue: feed.venue?.name, floor: feed.venue?.floor } : {});
export const isHere = ({ venue, floor }) => venue === feed.venue?.name && floor === feed.venue.floor;

export function chooseFloor({ venue, floor }) {
  chosen = { venue, floor };
  remember("floor", [chosen]);
  pollNow();
}

export async function startFeed() {
  document.addEventListener("visibilitychange", pollNow);
  for (;;) {
    const asked = chosen;
    await poll();
    feed.dispatchEvent(new Event("poll"));
    if (asked !== chosen) continue;
    await new Promise((resolve) => {
      wake = resolve;
      if (feed.link !== "locked") setTimeout(resolve, POLL_MS);
    });
  }
}

/** For how long a client has given no new fix, or 0 if that is not long. */
export function quietS(client) {
  const seconds = Math.max(nowS() - client.changedS, feed.nodes.get(client.id)?.age_s ?? 0);
  return seconds > QUIET_S ? seconds : 0;
}

async function poll() {
  try {
    const floors = await get("venues", POLL_TIMEOUT_S);
    const where = floors.some((f) => f.venue === chosen?.venue && f.floor === chosen.floor) ? chosen : {};
    const stations = await get(withQuery("stations", where), POLL_TIMEOUT_S);
    if (nowS() >= nodesDueS) await loadNodes();
    const newLayout = JSON.stringify([where, stations.map((s) => [s.id, s.name, s.position])]);
    feed.floors = floors;
    if (feed.link !== "live" || newLayout !== layout) await loadVenue(where);
    layout = newLayout;
    Object.assign(feed, { link: "live", heardS: nowS(), stations });
  } catch (error) {
    feed.link = error.status === 401 ? "locked" : "lost";
    feed.problem = error.status ? error.message : "";
  }
  keepStream();
}

async function loadNodes() {
  const nodes = await get("nodes", POLL_TIMEOUT_S);
  feed.nodes = new Map(nodes.map((node) => [node.name, node]));
  nodesDueS = nowS() + Math.floor(nodes.length / NODES_A_SECOND);
}

async function loadVenue(where) {
  const venue = await get(withQuery("venue", where)).catch((error) => {
    if (error.status !== 404) throw error;
    return null;
  });
  if (JSON.stringify(venue) === JSON.stringify(feed.venue)) return;
  feed.venue = venue;
  feed.dispatchEvent(new Event("venue"));
}

/** A hidden tab gives up its stream, since a browser allows six connections to a host. */
function keepStream() {
  const wanted = feed.link === "live" && !document.hidden;
  if (!wanted || stream?.readyState === EventSource.CLOSED) {
    stream?.close();
    stream = null;
  }
  if (wanted && !stream) {
    stream = new EventSource(url("positions/stream"));
    stream.onmessage = (message) => takePositions(JSON.parse(message.data));
  }
}

function takePositions(fixes) {
  const known = feed.clients;
  feed.clients = new Map(fixes.map((fix) => [fix.id, advance(known.get(fix.id), fix)]));
  if (fixes.length <= FETCHED_TRAILS) {
    for (const client of feed.clients.values()) if (!known.has(client.id)) fetchTrail(client);
  }
  feed.dispatchEvent(new Event("positions"));
}

function advance(client, fix) {
  if (!client) return { id: fix.id, fix, trail: [fix], changedS: nowS() };
  if (fix.time === client.fix.time) return client;
  const trail = client.trail.filter((old) => old.time < fix.time && old.time > fix.time - TRAIL_S);
  return Object.assign(client, { fix, trail: [...trail, fix], changedS: nowS() });
}

async function fetchTrail(client) {
  const path = `clients/${encodeURIComponent(client.id)}/trail?seconds=${TRAIL_S}`;
  const past = await get(path).catch(() => []); // Without it, the trail starts here.
  client.trail = [...past.filter((fix) => fix.time < client.trail[0].time), ...client.trail];
  feed.dispatchEvent(new Event("positions"));
}
