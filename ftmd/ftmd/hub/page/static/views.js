// Which view is open. An element with data-in="a b" shows only in the views a and b.

import { $ } from "./dom.js";
import { editorScene } from "./editor.js";
import { show } from "./map.js";
import { pause, replayScene } from "./replay.js";
import { tagScene } from "./tag-scene.js";
import { refresh } from "./tags.js";
import { walkScene } from "./walk.js";

const SCENES = { live: tagScene, tags: tagScene, record: walkScene, replay: replayScene, venue: editorScene };

export function openView(name) {
  pause();
  document.body.dataset.view = name;
  for (const node of document.querySelectorAll("[data-in]")) {
    node.hidden = !node.dataset.in.split(" ").includes(name);
  }
  const tab = `#${name === "replay" ? "record" : name}`;
  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", link.hash === tab ? "page" : "false");
  }
  $("panel").scrollTop = 0;
  show(SCENES[name]);
  refresh();
}

export function openViewOfAddress() {
  const name = location.hash.slice(1);
  openView(["tags", "record", "venue"].includes(name) ? name : "live");
}
