// The hub's recordings, kept fresh.

import { feed, nowS } from "./feed.js";
import { get, send } from "./hub.js";

/** Fires "change". `all` is newest first, and `current` is the one that is on. */
export const recordings = Object.assign(new EventTarget(), { all: [], current: null });

let hubAheadS = 0;
let asked = 0;

export const elapsedS = ({ start, stop }) => (stop ?? nowS() + hubAheadS) - start;

async function refresh() {
  const turn = ++asked;
  const answer = await get("recordings").catch(() => null); // The feed tells of an outage.
  if (!answer || turn !== asked) return;
  hubAheadS = answer.now - nowS();
  recordings.all = answer.recordings.reverse();
  recordings.current = recordings.all.find((recording) => recording.stop === null) ?? null;
  recordings.dispatchEvent(new Event("change"));
}

async function change(method, path, body) {
  const answer = await send(method, path, body);
  await refresh();
  return answer;
}

export const start = (name) => change("POST", "recordings", name ? { name } : {});
export const stop = ({ id }) => change("POST", `recordings/${id}/stop`);
export const remove = ({ id }) => change("DELETE", `recordings/${id}`);

let polling = false;

feed.addEventListener("poll", async () => {
  if (feed.link !== "live" || polling) return;
  polling = true;
  await refresh();
  polling = false;
});
