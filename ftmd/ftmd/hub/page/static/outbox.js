// Waypoints on their way to the hub. A walk leaves Wi-Fi's reach, so each change waits here, in
// order and across a reload, and then tells the hub how long ago the tap was.

import { toast } from "./dom.js";
import { feed } from "./feed.js";
import { send } from "./hub.js";
import { recall, remember } from "./tab-memory.js";

const TIMEOUT_S = 2; // A request that lingers on the way would make its waypoint late.
const PASSING = [0, 401, 408, 429, 502, 503, 504, 507];

/** Fires "sent". A change is { recording, key } to delete, with { x, y, client, tappedMs } to add. */
export const outbox = Object.assign(new EventTarget(), { changes: recall("outbox") });

let flushing = null;

export function enqueue(change) {
  outbox.changes.push(change);
  remember("outbox", outbox.changes);
  flush();
}

export function flush() {
  flushing ??= sendAll().finally(() => (flushing = null));
  return flushing;
}

async function sendAll() {
  while (outbox.changes.length) {
    const { recording } = outbox.changes[0];
    let waypoints = null;
    try {
      waypoints = await sendOne(outbox.changes[0]);
    } catch (error) {
      if (PASSING.includes(error.status)) return;
      toast(`A waypoint was refused. ${error.message}`, "bad");
    }
    outbox.changes.shift();
    remember("outbox", outbox.changes);
    outbox.dispatchEvent(new CustomEvent("sent", { detail: { recording, waypoints } }));
  }
}

function sendOne({ recording, tappedMs, ...waypoint }) {
  const path = `recordings/${recording}/waypoints`;
  if (!tappedMs) return send("DELETE", `${path}/${waypoint.key}`, undefined, TIMEOUT_S);
  const age_s = Math.max(0, Date.now() - tappedMs) / 1000;
  return send("POST", path, { ...waypoint, age_s }, TIMEOUT_S);
}

feed.addEventListener("poll", () => feed.link === "live" && flush());
