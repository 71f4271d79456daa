// Turns mouse, touch and keys on an element into pan, zoom, tap and drag, all in pixels.

import { distance } from "./camera.js";

const TAP_SLOP_PX = 8;
const STEPS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

/** `on.grab(at)` may return { move(at), drop() } to take a drag that would else pan. */
export function listenForGestures(node, on) {
  const pointers = new Map();
  let press = null; // The first pointer: { start, moved, held }.

  const where = (event) => {
    const box = node.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };

  node.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    node.setPointerCapture(event.pointerId);
    const at = where(event);
    pointers.set(event.pointerId, at);
    if (press?.moved) press.held?.drop();
    press = pointers.size === 1 ? { start: at, moved: false, held: on.grab(at) } : { moved: true };
  });

  node.addEventListener("pointermove", (event) => {
    const from = pointers.get(event.pointerId);
    const to = where(event);
    if (!from || (!press.moved && distance(to, press.start) < TAP_SLOP_PX)) return;
    press.moved = true;
    pointers.set(event.pointerId, to);
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) pinch(on, from, to, other);
    else if (press.held) press.held.move(to);
    else on.pan([to[0] - from[0], to[1] - from[1]]);
  });

  const release = (event) => {
    if (!pointers.delete(event.pointerId) || pointers.size) return;
    if (press.moved) press.held?.drop();
    else if (event.type === "pointerup") on.tap(press.start);
    press = null;
  };
  node.addEventListener("pointerup", release);
  node.addEventListener("pointercancel", release);

  const wheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    on.zoom(Math.exp(-pixels / (event.ctrlKey ? 120 : 500)), where(event)); // Ctrl: a touchpad's pinch.
  };
  node.addEventListener("wheel", wheel, { passive: false });
  node.addEventListener("keydown", (event) => pressKey(event, on));
}

function pinch(on, from, to, other) {
  const factor = Math.max(distance(to, other), 1) / Math.max(distance(from, other), 1);
  on.pan([(to[0] - from[0]) / 2, (to[1] - from[1]) / 2]);
  on.zoom(factor, [(to[0] + other[0]) / 2, (to[1] + other[1]) / 2]);
}

function pressKey(event, on) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const { key } = event;
  if (key in STEPS) on.pan(STEPS[key].map((step) => step * (event.shiftKey ? 4 : 40)));
  else if (key === "+" || key === "=") on.zoom(1.5);
  else if (key === "-") on.zoom(1 / 1.5);
  else if (key === "0") on.fit();
  else if (key === "Enter") on.tap();
  else return;
  event.preventDefault();
}
