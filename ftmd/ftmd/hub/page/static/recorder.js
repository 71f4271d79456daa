// The recording panel: start and stop, and the list of recordings.

import { $, attempt, fill, onSubmit, setText, showRows } from "./dom.js";
import { feed } from "./feed.js";
import { clock, count } from "./format.js";
import { elapsedS, recordings, remove, start, stop } from "./recordings.js";
import { loadReplay, play } from "./replay.js";
import { hideReport, showReport } from "./report.js";
import { openView } from "./views.js";

const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

let opened = null;

function open(recording) {
  opened = recording;
  if (recording) showReport(recording);
  else hideReport();
  if (document.body.dataset.view === "replay") openView("record");
  update();
}

function update() {
  const { current, all } = recordings;
  $("start-form").hidden = $("start").hidden = current !== null;
  $("running").hidden = $("on-air").hidden = current === null;
  if (current) {
    setText($("running-name"), current.name);
    for (const id of ["running-time", "on-air"]) setText($(id), clock(elapsedS(current)));
  }
  const roles = [...feed.nodes.values()].filter((n) => n.health !== "offline").map((n) => n.status.role);
  const online = (role, noun) => count(roles.filter((r) => r === role).length, noun);
  setText($("readiness"), `${online("bsta", "station")} and ${online("csta", "client")} are connected.`);
  const finished = all.filter((recording) => recording !== current);
  $("no-recordings").hidden = finished.length > 0;
  showRows($("recordings"), "recording-row", finished, showRecording);
}

function showRecording(row, recording) {
  const when = WHEN.format(recording.start * 1000);
  fill(row, { name: recording.name, when, length: clock(elapsedS(recording)) });
  const button = row.querySelector("button");
  button.setAttribute("aria-pressed", recording.id === opened?.id);
  button.onclick = () => open(recording.id === opened?.id ? null : recording);
}

onSubmit(
  $("start-form"),
  attempt(async () => {
    await start($("recording-name").value.trim());
    $("recording-name").value = "";
    open(null);
    openView("record");
  }),
);

$("stop").onclick = attempt(async () => open(await stop(recordings.current)));

$("replay").onclick = attempt(async () => {
  await loadReplay(opened);
  openView("replay");
  play();
  $("play").focus();
});

$("close-replay").onclick = () => openView("record");

$("delete-recording").onclick = attempt(async () => {
  if (!confirm(`Delete “${opened.name}” and its waypoints from the hub?`)) return;
  await remove(opened);
  open(null);
});

recordings.addEventListener("change", update);
