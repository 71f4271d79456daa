// The venue editor: its tools on the map, and its panel.

import { distance } from "./camera.js";
import { $, attempt, fill, onSubmit, setText, showRows, toast } from "./dom.js";
import { download, hubDraft, withPlanFile } from "./draft-files.js";
import { commit, markClean, restore, undo, work } from "./draft-history.js";
import * as drafts from "./draft.js";
import { feed } from "./feed.js";
import { count, fixed, place, stationName } from "./format.js";
import { drawCrosshair, drawOrigin } from "./ground.js";
import { camera, fit, redraw } from "./map.js";
import { drawStation } from "./marks.js";
import { onStationChange, showStationForm } from "./station-form.js";

const HINTS = {
  scale: "Tap two points whose distance you know. Far apart is best.",
  origin: "Tap the point that you measure from.",
  station: "Tap to place a station. Drag one to move it.",
};

let tool = null; // A key of HINTS.
let selectedId = null;
let ruler = [];
let dragged = null; // The draft while a station is being dragged.
let picture = { blob: null, src: "" };

const selected = () => work.draft.station.find((station) => station.id === selectedId);
const stationAt = (pixel) => camera.pick(work.draft.station, (s) => s.position, pixel, 20);

export const editorScene = {
  plan() {
    const { map } = work.draft;
    if (map && map.blob !== picture.blob) {
      URL.revokeObjectURL(picture.src);
      picture = { blob: map.blob, src: URL.createObjectURL(map.blob) };
    }
    return map && { ...map, src: picture.src };
  },
  points: () => work.draft.station.map((station) => station.position),
  draw(pen) {
    drawOrigin(pen);
    for (const s of (dragged ?? work.draft).station) drawStation(pen, s, "accent", s.id === selectedId);
    const ends = ruler.map((point) => camera.toScreen(point));
    pen.line(ends, { stroke: "truth", width: 2, dash: [6, 5] });
    for (const end of ends) drawCrosshair(pen, end, "truth");
  },
  tap(point, pixel) {
    if (tool === "scale") return extendRuler(point);
    if (tool === "origin") return movePlan(drafts.withOriginAt(work.draft, point));
    const station = stationAt(pixel);
    if (station || tool !== "station") return select(station?.id ?? null);
    commit(drafts.withStationAt(work.draft, point));
    select(work.draft.station.at(-1).id);
  },
  grab(pixel) {
    document.activeElement.closest("input")?.blur(); // What was typed goes to the right station.
    const id = tool === "scale" || tool === "origin" ? undefined : stationAt(pixel)?.id;
    if (id === undefined) return null;
    return {
      move(to) {
        const height = work.draft.station.find((station) => station.id === id).position[2];
        const position = [...drafts.toCentimetres(camera.toWorld(to)), height];
        dragged = drafts.withStationChanged(work.draft, id, { position, measured: false });
        select(id);
      },
      drop() {
        commit(dragged);
        dragged = null;
      },
    };
  },
};

function useTool(next) {
  [tool, ruler] = [next, []];
  update();
}

function select(id) {
  selectedId = id;
  update();
  $("station-form").scrollIntoView({ block: "nearest" });
}

function extendRuler(point) {
  ruler = ruler.length === 1 && distance(ruler[0], point) > 0 ? [ruler[0], point] : [point];
  update();
  if (ruler.length === 2) $("distance").focus();
}

/** Commits a draft whose plan lies elsewhere, and shows it whole. */
function movePlan(draft, nextTool = null) {
  commit(draft);
  useTool(nextTool);
  fit();
}

function replace(draft) {
  const question = "Replace the draft? Its changes have not been downloaded.";
  if (work.draft !== work.clean && !confirm(question)) return;
  selectedId = null;
  movePlan(draft);
  markClean(draft);
}

function update() {
  const { draft } = work;
  if (!draft.map && tool !== "station") [tool, ruler] = [null, []];
  for (const button of document.querySelectorAll("[data-tool]")) {
    button.setAttribute("aria-pressed", button.dataset.tool === tool);
    button.disabled = button.dataset.tool !== "station" && !draft.map;
  }
  $("map").classList.toggle("aiming", tool !== null);
  $("scale-form").hidden = ruler.length < 2;
  setText($("tool-hint"), ruler.length < 2 ? (HINTS[tool] ?? firstStep(draft)) : "");
  setText($("plan-state"), planState(draft.map));
  setText($("draft-count"), draft.station.length ? count(draft.station.length, "station") : "");
  setText($("draft-state"), draftState());
  $("undo-edit").disabled = !work.past.length;
  showVenueFields(draft);
  showRows($("draft-stations"), "draft-row", draft.station, showStationRow);
  showStationForm(selected(), draft.station);
  redraw();
}

const firstStep = ({ map, station }) =>
  map || station.length ? "" : "Upload a floor plan, or place stations.";

function planState(map) {
  if (!map) return "Optional. A PNG, JPEG or WebP picture of up to 16\u00a0MiB.";
  if (!map.scaled) return "The plan has no scale yet.";
  return `The plan spans ${fixed(map.x[1] - map.x[0])} × ${fixed(map.y[1] - map.y[0])} m.`;
}

function draftState() {
  if (work.draft === work.clean) return "";
  return work.kept ? "Not downloaded yet. This browser keeps the draft." : "Not downloaded yet.";
}

function showVenueFields({ name, client_height }) {
  for (const [id, value] of [["venue-name", name], ["client-height", client_height ?? ""]]) {
    if ($(id) !== document.activeElement) $(id).value = value;
  }
}

function showStationRow(row, station) {
  const chip = station.id.length <= 3 ? station.id : "";
  fill(row, { chip, name: stationName(station), where: place(...station.position) });
  const button = row.querySelector("button");
  button.setAttribute("aria-pressed", station.id === selectedId);
  button.onclick = () => select(station.id === selectedId ? null : station.id);
}

function deleteSelected() {
  if (!selected()) return;
  toast(`Deleted ${stationName(selected())}. Undo brings it back.`);
  commit(drafts.withoutStation(work.draft, selectedId));
}

for (const button of document.querySelectorAll("[data-tool]")) {
  button.onclick = () => useTool(button.dataset.tool === tool ? null : button.dataset.tool);
}

$("choose-plan").onclick = () => $("plan-file").click();
$("plan-file").onchange = attempt(async ({ target }) => {
  const [file] = target.files;
  target.value = "";
  if (file) movePlan(await withPlanFile(work.draft, file), "scale");
});

onSubmit($("scale-form"), () => {
  const first = !work.draft.map.scaled;
  const factor = $("distance").valueAsNumber / distance(...ruler);
  $("distance").value = "";
  movePlan(drafts.scaled(work.draft, factor), first ? "origin" : null);
});

onStationChange((changes) => {
  const id = selectedId;
  selectedId = changes.id ?? id;
  commit(drafts.withStationChanged(work.draft, id, changes));
});

$("add-station").onclick = () => {
  commit(drafts.withStationAt(work.draft, camera.centre));
  select(work.draft.station.at(-1).id);
  $("station-x").select();
};

$("venue-name").onchange = ({ target }) => commit({ ...work.draft, name: target.value });
$("client-height").onchange = ({ target }) => {
  const client_height = target.value === "" ? null : target.valueAsNumber;
  if (target.reportValidity()) commit({ ...work.draft, client_height });
};

$("from-hub").onclick = attempt(async () => replace(await hubDraft()));
$("from-nothing").onclick = () => replace(drafts.EMPTY);
$("delete-station").onclick = deleteSelected;
$("undo-edit").onclick = undo;

$("download-venue").onclick = attempt(async () => {
  const { draft } = work;
  if (selected() && !$("station-form").reportValidity()) return;
  if (draft.map && !draft.map.scaled) throw new Error("The plan has no scale yet. Set it first.");
  toast(`Downloaded ${await download(draft)}.`);
  markClean(draft);
});

addEventListener("keydown", (event) => {
  if (document.body.dataset.view !== "venue" || event.target.matches("input, select")) return;
  if (event.key === "Escape") useTool(null);
  else if (event.key === "Delete") deleteSelected();
  else if (event.key === "z" && (event.ctrlKey || event.metaKey)) undo();
});

feed.addEventListener("venue", () => ($("from-hub").disabled = !feed.venue));
work.addEventListener("change", update);
update();
restore().then(fit);
