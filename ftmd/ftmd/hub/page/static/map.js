// The map: a floor plan under a canvas, showing one scene at a time.
//
// A scene has plan() -> { src, x, y } or null, points() to fit, and draw(pen). It may have
// tap(point, pixel), grab(pixel), and followed() -> a point to keep in the middle, with letGo().

import { Camera } from "./camera.js";
import { $, setText, toast } from "./dom.js";
import { listenForGestures } from "./gestures.js";
import { drawCrosshair, drawGrid } from "./ground.js";
import { Pen } from "./pen.js";

const canvas = $("map");
const image = $("plan");
export const camera = new Camera();
const pen = new Pen(canvas, camera);

let scene = null;
let fitted = true; // Until the user moves the map, it refits when its size changes.
let frame = 0;

export function show(next) {
  scene = next;
  refit();
}

export function redraw() {
  frame ||= requestAnimationFrame(draw);
}

export function fit() {
  fitted = true;
  refit();
}

/** Fits the scene, unless the user has chosen a view. */
export function refit() {
  if (scene && fitted) {
    const plan = scene.plan();
    const corners = plan ? [0, 1].map((end) => [plan.x[end], plan.y[end]]) : [];
    const { offsetWidth, offsetHeight } = $("fit").parentElement; // On a phone, a row at the foot.
    camera.fit([...corners, ...scene.points()], offsetWidth > offsetHeight ? offsetHeight : 0);
  }
  redraw();
}

/** Two to eight times closer, around a box of x0, y0, x1 and y1. False if it is at its closest. */
export function zoomInto([x0, y0, x1, y1]) {
  const before = camera.scale;
  const filling = (0.6 * Math.min(camera.width / (x1 - x0), camera.height / (y1 - y0))) / before;
  scene.letGo?.();
  camera.centre = [(x0 + x1) / 2, (y0 + y1) / 2];
  gestures.zoom(Math.min(Math.max(filling, 2), 8));
  return camera.scale > before;
}

export function bringIntoView(point) {
  const [x, y] = camera.toScreen(point);
  if (x > 0 && y > 0 && x < camera.width && y < camera.height) return;
  scene.letGo?.();
  camera.centre = point;
  moved();
}

function draw() {
  frame = 0;
  if (!scene) return;
  camera.centre = scene.followed?.() ?? camera.centre;
  const ratio = devicePixelRatio;
  const [width, height] = [camera.width, camera.height].map((size) => Math.round(size * ratio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  pen.context.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.context.clearRect(0, 0, camera.width, camera.height);
  placePlan(scene.plan());
  if (image.hidden) drawGrid(pen);
  scene.draw(pen);
  if (canvas.matches(":focus-visible")) drawCrosshair(pen, camera.middle, "text");
  const length = camera.roundLength(60);
  $("scale").style.width = `${length * camera.scale}px`;
  setText($("scale"), `${Number(length.toPrecision(1))} m`);
}

/** The plan is an element of its own, so that a new fix does not repaint a large picture. */
function placePlan(plan) {
  if (plan && image.getAttribute("src") !== plan.src) image.src = plan.src;
  image.hidden = !plan || !image.naturalWidth;
  if (image.hidden) return;
  const [left, top] = camera.toScreen([plan.x[0], plan.y[1]]);
  const [right, bottom] = camera.toScreen([plan.x[1], plan.y[0]]);
  const [sx, sy] = [(right - left) / image.naturalWidth, (bottom - top) / image.naturalHeight];
  image.style.transform = `matrix(${sx}, 0, 0, ${sy}, ${left}, ${top})`;
}

function moved() {
  fitted = false;
  redraw();
}

const gestures = {
  pan(by) {
    scene.letGo?.();
    camera.pan(by);
    moved();
  },
  zoom(factor, at = camera.middle) {
    camera.zoom(factor, at);
    moved();
  },
  fit() {
    scene.letGo?.();
    fit();
  },
  tap: (at = camera.middle) => scene.tap?.(camera.toWorld(at), at),
  grab: (at) => scene.grab?.(at),
};

listenForGestures(canvas, gestures);
$("zoom-in").onclick = () => gestures.zoom(1.5);
$("zoom-out").onclick = () => gestures.zoom(1 / 1.5);
$("fit").onclick = gestures.fit;
canvas.onfocus = canvas.onblur = image.onload = redraw;
image.onerror = () => toast("The floor plan cannot be shown. Check [map] in the venue.", "bad");

new ResizeObserver(([{ contentRect }]) => {
  Object.assign(camera, { width: contentRect.width, height: contentRect.height });
  refit();
}).observe(canvas);

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  pen.forgetColours();
  redraw();
});
