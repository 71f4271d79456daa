// Plays a recording back: the fixes as they were shown live, and the waypoints.

import { $, setText } from "./dom.js";
import { TRAIL_S, feed, nowS } from "./feed.js";
import { clock, place } from "./format.js";
import { get } from "./hub.js";
import { liveScene } from "./live.js";
import { redraw } from "./map.js";
import * as marks from "./marks.js";

const LOAD_S = 120;
const QUIET_S = 5;
const OVERVIEW_FIXES = 1500;

// Times here are seconds from the recording's start.
let replay = { lengthS: 0, tracks: [], waypoints: [] };
let timeS = 0;
let frame = 0;

export const replayScene = {
  plan: liveScene.plan,
  points: () => (feed.venue ? liveScene.points() : replay.tracks.flatMap((t) => t.overview.map(marks.pointOf))),
  draw(pen) {
    for (const station of feed.venue?.station ?? []) marks.drawStation(pen, station, "muted", false);
    replay.tracks.forEach(({ overview }, index) => {
      const points = overview.map((fix) => pen.camera.toScreen(marks.pointOf(fix)));
      pen.line(points, { stroke: marks.clientColour(index), alpha: 0.25, width: 1.5 });
    });
    const passed = countUntil(replay.waypoints, timeS);
    const points = replay.waypoints.map(marks.pointOf);
    marks.drawWaypoints(pen, points.slice(0, passed), points.slice(passed));
    marks.drawClients(pen, clientsNow());
  },
};

export async function loadReplay(recording) {
  const { start, stop, clients, waypoints } = await get(`recordings/${recording.id}/replay`, LOAD_S);
  const since = (originS) => (item) => ({ ...item, time: item.time - originS });
  const tracks = clients
    .filter((client) => client.fixes.length)
    .map(({ id, fixes, clock_offset_s }) => {
      const stride = Math.ceil(fixes.length / OVERVIEW_FIXES);
      const overview = fixes.filter((_, i) => i % stride === 0);
      return { id, overview, fixes: fixes.map(since(start + clock_offset_s)) };
    });
  if (!tracks.length) throw new Error("No client had a fix during this recording.");
  replay = { lengthS: stop - start, tracks, waypoints: waypoints.map(since(start)) };
  $("scrub").max = replay.lengthS;
  seek(0);
}

/** How many of the items, which are in time order, are no later than `untilS`. */
function countUntil(items, untilS) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle].time <= untilS) low = middle + 1;
    else high = middle;
  }
  return low;
}

function clientsNow() {
  return replay.tracks.map(({ id, fixes }) => {
    const end = Math.max(countUntil(fixes, timeS), 1);
    const fix = fixes[end - 1];
    const trail = fixes.slice(countUntil(fixes, timeS - TRAIL_S), end);
    return { id, fix, trail, quiet: Math.abs(timeS - fix.time) > QUIET_S };
  });
}

function seek(toS) {
  timeS = Math.min(toS, replay.lengthS);
  const text = `${clock(timeS)} / ${clock(replay.lengthS)}`;
  $("scrub").value = timeS;
  $("scrub").setAttribute("aria-valuetext", text);
  setText($("replay-time"), text);
  const lines = clientsNow().map(({ id, fix }) => `${id}: ${place(fix.x, fix.y)}`);
  setText($("replay-where"), lines.slice(0, 10).join("\n"));
  redraw();
}

export function play() {
  if (timeS >= replay.lengthS) seek(0);
  let lastS = nowS();
  const step = () => {
    const passedS = nowS() - lastS;
    lastS += passedS;
    seek(timeS + passedS * Number($("speed").value));
    if (timeS < replay.lengthS) frame = requestAnimationFrame(step);
    else pause();
  };
  pause();
  showPlaying(true);
  frame = requestAnimationFrame(step);
}

export function pause() {
  cancelAnimationFrame(frame);
  frame = 0;
  showPlaying(false);
}

function showPlaying(playing) {
  $("play").setAttribute("aria-label", playing ? "Pause" : "Play");
  $("play").querySelector("use").setAttribute("href", playing ? "#i-pause" : "#i-play");
}

$("play").onclick = () => (frame ? pause() : play());
$("scrub").oninput = ({ target }) => seek(target.valueAsNumber);
