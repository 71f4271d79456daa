// The live scene with the tags and zones in it. Without tags it is the live scene.

import { toast } from "./dom.js";
import { feed } from "./feed.js";
import { liveScene } from "./live.js";
import { camera, redraw, zoomInto } from "./map.js";
import { pointOf } from "./marks.js";
import { drawCrowd, drawSelected, drawZones, labelZones } from "./tag-marks.js";
import { refreshMap, select, tags } from "./tags.js";

let drawnView = "";

export const tagScene = {
  ...liveScene,
  draw(pen) {
    if (!tags.any) return liveScene.draw(pen);
    const [zones, view] = [feed.venue?.zone ?? [], JSON.stringify(camera)];
    if (view !== drawnView) refreshMap();
    drawnView = view;
    drawZones(pen, zones, document.body.dataset.view === "tags" && tags.zone);
    drawCrowd(pen, tags.map, tags.selected?.id);
    labelZones(pen, zones);
    liveScene.draw(pen);
    if (tags.selected) drawSelected(pen, tags.selected);
  },
  tap(point, pixel) {
    const marks = tags.any ? [...tags.map.tags, ...tags.map.clusters] : [];
    const mark = camera.pick([...marks, ...liveScene.marks()], pointOf, pixel);
    if (mark?.box) {
      if (!zoomInto(mark.box)) toast(`These ${mark.count} tags lie at one place.`);
    } else if (marks.includes(mark)) {
      select(mark);
      location.hash = "#tags";
    } else {
      if (tags.selected) select(null);
      liveScene.tap(point, pixel);
    }
  },
};

tags.addEventListener("change", () => tags.any && redraw());
