// How stations, links, clients and waypoints look on the map.

import { ellipse95 } from "./ellipse.js";
import { percent } from "./format.js";

const CLIENT_COLOURS = 5;
const TRAIL_SHADES = 8;
const TRAIL_GAP_S = 5;
const DETAILED_CLIENTS = 100; // Beyond this, trails and labels would hide the map.

export const HEALTH_TONES = { ok: "good", degraded: "warn", offline: "bad", unknown: "muted" };
export const STATE_TONES = { tracking: "good", coasting: "warn", searching: "warn" };
export const linkTone = (delivery) => (delivery >= 0.8 ? "good" : delivery >= 0.5 ? "warn" : "bad");
export const clientColour = (index) => `client-${index % CLIENT_COLOURS}`;
export const pointOf = (fix) => [fix.x, fix.y];

export function drawStation(pen, station, tone, selected) {
  const [x, y] = pen.camera.toScreen(station.position);
  const id = String(station.id);
  const half = pen.camera.scale < 18 ? 9 : 12;
  const square = (r) => (path) => path.roundRect(x - r, y - r, 2 * r, 2 * r, r / 2);
  if (selected) pen.shape(square(half + 7), { fill: tone, alpha: 0.25 });
  pen.shape(square(half + 1), { fill: tone, stroke: "panel", width: 2 });
  if (id.length <= 3) {
    const size = id.length < 3 ? half + 1 : half - 2;
    pen.text(id, [x, y + 0.5], { fill: "panel", size, halo: false });
  }
  const named = station.name && station.name !== `station-${id}`; // A node's default says nothing.
  const name = named ? station.name : id.length > 3 ? id : "";
  const trouble = ["degraded", "offline"].includes(station.health) ? station.health : "";
  if (name) pen.text(name, [x, y + half + 12]);
  if (trouble) pen.text(trouble, [x, y - half - 11], { fill: tone });
}

export function drawLink(pen, from, to, delivery) {
  const ends = [from, to].map((point) => pen.camera.toScreen(point));
  const tone = linkTone(delivery);
  pen.line(ends, { stroke: tone, width: 1 + 1.5 * delivery, alpha: 0.7, dash: [1, 6] });
  const middle = [0, 1].map((axis) => (ends[0][axis] + ends[1][axis]) / 2);
  pen.text(percent(delivery), middle, { fill: tone });
}

/** Each client is { id, fix, trail, quiet }. */
export function drawClients(pen, clients) {
  const detailed = clients.length <= DETAILED_CLIENTS;
  clients.forEach((client, index) => {
    const colour = client.quiet ? "muted" : clientColour(index);
    const at = pen.camera.toScreen(pointOf(client.fix));
    if (!detailed) return pen.disc(at, 3, { fill: colour });
    const state = client.quiet ? "quiet" : client.fix.state;
    drawTrail(pen, client.trail, colour);
    drawEllipse(pen, client.fix, colour, state === "tracking");
    pen.disc(at, 10, { fill: "panel" });
    if (state === "tracking") pen.disc(at, 7.5, { fill: colour });
    else pen.disc(at, 6, { stroke: colour, width: 3 });
    pen.text(client.id, [at[0], at[1] - 22], { fill: colour, size: 13 });
    if (state !== "tracking") pen.text(state, [at[0], at[1] + 22], { fill: "muted" });
  });
}

export function drawEllipse(pen, fix, colour, sure) {
  const { major, minor, angle } = ellipse95(fix);
  const at = pen.camera.toScreen(pointOf(fix));
  const radii = [major, minor].map((metres) => Math.min(metres * pen.camera.scale, 1e5));
  const trace = (path) => path.ellipse(...at, ...radii, -angle, 0, 2 * Math.PI);
  pen.shape(trace, { fill: colour, alpha: 0.16 });
  pen.shape(trace, { stroke: colour, width: 1.5, alpha: 0.8, dash: sure ? [] : [5, 5] });
}

/** It fades with age. */
function drawTrail(pen, trail, colour) {
  const size = Math.ceil(trail.length / TRAIL_SHADES);
  for (let first = 0; first < trail.length - 1; first += size) {
    const alpha = Math.min(1, 0.1 + (0.85 * (first + size)) / trail.length);
    const part = trail.slice(first, first + size + 1);
    drawTrack(pen, part, { stroke: colour, width: 3, alpha, cap: "butt" });
  }
}

/** A line through fixes, broken where the client was silent. */
function drawTrack(pen, fixes, style) {
  const trace = (path) =>
    fixes.forEach((fix, i) => {
      const joined = i > 0 && fix.time - fixes[i - 1].time < TRAIL_GAP_S;
      path[joined ? "lineTo" : "moveTo"](...pen.camera.toScreen(pointOf(fix)));
    });
  pen.shape(trace, style);
}

/** The points that were reached, numbered, and then those still to come. */
export function drawWaypoints(pen, reached, ahead = []) {
  const points = [...reached, ...ahead].map((point) => pen.camera.toScreen(point));
  const style = { stroke: "truth", width: 2 };
  pen.line(points.slice(0, reached.length), style);
  pen.line(points.slice(Math.max(reached.length - 1, 0)), { ...style, dash: [2, 6] });
  points.forEach((at, i) => {
    const done = i < reached.length;
    if (i === reached.length) pen.disc(at, 19, { fill: "truth", alpha: 0.25 });
    pen.disc(at, 10, { fill: done ? "truth" : "panel", stroke: done ? "panel" : "truth", width: 2 });
    pen.text(String(i + 1), at, { fill: done ? "panel" : "truth", size: 11, halo: false });
  });
}
