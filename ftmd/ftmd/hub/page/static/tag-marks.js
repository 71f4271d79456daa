// How zones, clusters, tags and a tag's history look on the map.

import { isHere } from "./feed.js";
import { tagName } from "./format.js";
import { drawEllipse, pointOf } from "./marks.js";
import { LONGEST_LABEL } from "./pen.js";

const LABELLED_TAGS = 40;
const MOST_HISTORY_POINTS = 2000;
const SHORT = new Intl.NumberFormat("en", { notation: "compact" });

export function drawZones(pen, zones, chosenName) {
  for (const { name, corners } of zones) {
    const points = corners.map((corner) => pen.camera.toScreen(corner));
    const trace = (path) => [...points, points[0]].forEach((point) => path.lineTo(...point));
    const chosen = name === chosenName;
    pen.shape(trace, { fill: "zone", alpha: chosen ? 0.2 : 0.08 });
    pen.shape(trace, { stroke: "zone", width: chosen ? 2.5 : 1.5, alpha: 0.7 });
  }
}

/** Above each zone's top left corner, where the tags in it do not hide the name. */
export function labelZones(pen, zones) {
  for (const { name, corners } of zones) {
    const points = corners.map((corner) => pen.camera.toScreen(corner));
    const [x, y] = points.reduce((a, b) => (b[1] + b[0] / 100 < a[1] + a[0] / 100 ? b : a));
    const widthPx = Math.max(...points.map((point) => point[0])) - x;
    if (widthPx > 40) pen.text(name, [x + 2, y - 9], { fill: "zone", align: "left" });
  }
}

/** They fade while one tag is selected, so that its history can be seen. */
export function drawCrowd(pen, { tags, clusters }, selectedId) {
  const alpha = selectedId === undefined ? 1 : 0.3;
  const others = tags.filter((tag) => tag.id !== selectedId);
  for (const tag of others) {
    const at = pen.camera.toScreen(pointOf(tag));
    const [fill, stroke] = tag.state === "tracking" ? ["tag", "panel"] : ["panel", "tag"];
    pen.disc(at, 5.5, { fill, stroke, width: 2, alpha });
  }
  for (const cluster of clusters) {
    const at = pen.camera.toScreen(pointOf(cluster));
    const radius = 8 + 4 * Math.log10(cluster.count);
    pen.disc(at, radius + 3, { fill: "tag", alpha: 0.2 * alpha });
    if (alpha < 1) continue;
    pen.disc(at, radius, { fill: "tag" });
    pen.text(SHORT.format(cluster.count), [at[0], at[1] + 0.5], { fill: "panel", size: 11, halo: false });
  }
  if (alpha === 1 && tags.length + clusters.length <= LABELLED_TAGS) labelTags(pen, tags);
}

/** A label that would lie on an earlier one is left out. */
function labelTags(pen, tags) {
  const taken = [];
  for (const tag of tags) {
    const [x, y] = pen.camera.toScreen(pointOf(tag));
    const half = 4 * Math.min(tagName(tag).length, LONGEST_LABEL);
    if (taken.some((t) => Math.abs(t.y - y) < 14 && Math.abs(t.x - x) < t.half + half)) continue;
    taken.push({ x, y, half });
    pen.text(tagName(tag), [x, y - 16], { fill: "tag" });
  }
}

/** Its history on this floor, without the guesses, and its newest fix if that is here. */
export function drawSelected(pen, { tag, history }) {
  const stride = Math.ceil(history.length / MOST_HISTORY_POINTS);
  const fixes = history.filter((fix, i) => i % stride === 0 && fix.state !== "searching");
  const trace = (path) =>
    fixes.forEach((fix, i) => {
      if (!isHere(fix)) return;
      path[i > 0 && isHere(fixes[i - 1]) ? "lineTo" : "moveTo"](...pen.camera.toScreen(pointOf(fix)));
    });
  pen.shape(trace, { stroke: "chosen", width: 2.5, alpha: 0.85 });
  if (!isHere(tag)) return;
  const [at, colour] = [pen.camera.toScreen(pointOf(tag)), tag.idle ? "muted" : "chosen"];
  drawEllipse(pen, tag, colour, tag.state === "tracking" && !tag.idle);
  pen.disc(at, 8.5, { fill: colour, stroke: "panel", width: 2.5 });
  pen.text(tagName(tag), [at[0], at[1] - 22], { fill: colour, size: 13 });
}
