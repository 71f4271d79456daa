// Ground truth from a walk: points are placed ahead, and timed by one button on arrival.

import { $, setText, toast } from "./dom.js";
import { toCentimetres } from "./draft.js";
import { feed, quietS } from "./feed.js";
import { count } from "./format.js";
import { get } from "./hub.js";
import { liveScene } from "./live.js";
import { camera, redraw } from "./map.js";
import { drawWaypoints, pointOf } from "./marks.js";
import { enqueue, outbox } from "./outbox.js";
import { recordings } from "./recordings.js";
import { recall, remember } from "./tab-memory.js";

const DOUBLE_TAP_MS = 400;
const OFFERED_CLIENTS = 100;

const ahead = recall("route");
let recordingId = null;
let stored = []; // The waypoints that the hub has.
let steps = []; // What undo takes back: "placed", "arrived" or "stayed".
let arrivedMs = 0;

export const walkScene = {
  ...liveScene,
  draw(pen) {
    liveScene.draw(pen);
    drawWaypoints(pen, reached().map(pointOf), ahead);
  },
  tap(point) {
    ahead.push(toCentimetres(point));
    steps.push("placed");
    update();
  },
  grab(pixel) {
    const point = camera.pick(ahead, (p) => p, pixel, 20);
    const move = (to) => {
      Object.assign(point, toCentimetres(camera.toWorld(to)));
      redraw();
    };
    return point && { move, drop: update };
  },
};

const unsent = () => outbox.changes.filter((change) => change.recording === recordingId);

/** The walker's waypoints, as they will be once the outbox is empty. */
function reached() {
  const byKey = new Map(stored.map((waypoint) => [waypoint.key, waypoint]));
  for (const change of unsent()) {
    if (change.tappedMs) byKey.set(change.key, change);
    else byKey.delete(change.key);
  }
  const isWalker = ({ client }) => !client || !$("walker").value || client === $("walker").value;
  return [...byKey.values()].filter(isWalker);
}

function arrive() {
  if (Date.now() - arrivedMs < DOUBLE_TAP_MS) return;
  arrivedMs = Date.now();
  steps.push("arrived");
  mark(ahead.shift());
}

/** The last point again, so that a pause there is not taken for slow walking. */
function stay() {
  steps.push("stayed");
  mark(pointOf(reached().at(-1)));
}

function mark([x, y]) {
  const key = crypto.getRandomValues(new Uint32Array(2)).join("-");
  const client = $("walker").value || null;
  enqueue({ recording: recordingId, key, x, y, client, tappedMs: Date.now() });
  navigator.vibrate?.(30);
  update();
}

function undo() {
  const step = steps.pop() ?? (ahead.length ? "placed" : "arrived");
  const last = reached().at(-1);
  if (step === "placed") ahead.pop();
  else if (last) {
    if (step === "arrived") ahead.unshift(pointOf(last));
    enqueue({ recording: recordingId, key: last.key });
    toast("The last waypoint is taken back.");
  }
  update();
}

function update() {
  const [on, done] = [recordingId !== null, reached().length];
  remember("route", ahead);
  $("arrive").hidden = $("stay").hidden = !on;
  $("arrive").disabled = !ahead.length;
  setText($("arrive"), ahead.length ? `I am here: ${done + 1}` : "I am here");
  $("stay").disabled = !done;
  $("undo-step").disabled = !ahead.length && !done;
  setText($("walk-hint"), hint(on, done));
  const waiting = feed.link === "lost" ? outbox.changes.length : 0;
  const news = [`${count(done, "waypoint")} reached`, waiting && `${waiting} waiting to be sent`];
  setText($("walk-state"), on ? news.filter(Boolean).join(", ") : "");
  redraw();
}

function hint(on, done) {
  if (ahead.length) return "";
  if (!on) return "Tap the plan to lay out your route.";
  return done ? "Tap the plan where you will go next." : "Tap the plan where you stand.";
}

/** The choice is only offered among several clients, and does not change by itself. */
function showWalkers() {
  const select = $("walker");
  const listed = new Set([...select.options].map((option) => option.value));
  const present = [...feed.clients.values()].filter((client) => !quietS(client));
  for (const { id } of present.slice(0, OFFERED_CLIENTS)) {
    if (!listed.has(id)) select.add(new Option(id, id));
  }
  $("walker-field").hidden = select.length < 2;
}

recordings.addEventListener("change", async () => {
  const id = recordings.current?.id ?? null;
  if (id === recordingId) return;
  if (recordingId !== null) steps = [];
  [recordingId, stored] = [id, []];
  update();
  const known = stored;
  const waypoints = id === null ? [] : await get(`recordings/${id}/waypoints`).catch(() => []);
  if (stored === known) stored = waypoints;
  update();
});

outbox.addEventListener("sent", ({ detail }) => {
  if (detail.recording === recordingId && detail.waypoints) stored = detail.waypoints;
  update();
});

feed.addEventListener("poll", () => {
  showWalkers();
  update();
});

$("arrive").onclick = arrive;
$("stay").onclick = stay;
$("undo-step").onclick = undo;
$("walker").onchange = update;
update();
