// What gives the map its measure: the metre grid, the origin and the crosshair.

import { fixed } from "./format.js";

export function drawGrid(pen) {
  const { camera } = pen;
  const step = camera.roundLength(48);
  const digits = Math.max(0, -Math.floor(Math.log10(step)));
  const [left, top] = camera.toWorld([0, 0]);
  const [right, bottom] = camera.toWorld([camera.width, camera.height]);
  const label = { fill: "muted", size: 11, align: "left" };
  for (const x of multiples(step, left, right)) {
    const across = Math.round(camera.toScreen([x, 0])[0]) + 0.5;
    pen.line([[across, 0], [across, camera.height]], { stroke: x ? "line" : "edge" });
    if (across > 40) pen.text(fixed(x, digits), [across + 4, 12], label);
  }
  for (const y of multiples(step, bottom, top)) {
    const down = Math.round(camera.toScreen([0, y])[1]) + 0.5;
    pen.line([[0, down], [camera.width, down]], { stroke: y ? "line" : "edge" });
    pen.text(fixed(y, digits), [6, down - 9], label);
  }
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

export function drawOrigin(pen) {
  const [x, y] = pen.camera.toScreen([0, 0]);
  const style = { stroke: "accent", width: 2 };
  pen.line([[x, y - 36], [x, y], [x + 36, y]], style);
  pen.line([[x - 4, y - 30], [x, y - 36], [x + 4, y - 30]], style);
  pen.line([[x + 30, y - 4], [x + 36, y], [x + 30, y + 4]], style);
  pen.disc([x, y], 3.5, { fill: "accent" });
  pen.text("x", [x + 45, y], { fill: "accent" });
  pen.text("y", [x, y - 47], { fill: "accent" });
}

export function drawCrosshair(pen, [x, y], stroke) {
  for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    pen.line([[x + 4 * dx, y + 4 * dy], [x + 13 * dx, y + 13 * dy]], { stroke, width: 2 });
  }
}
