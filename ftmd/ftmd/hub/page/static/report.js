// A finished recording's quality report.

import { $, fill, setText, showRows } from "./dom.js";
import { sentence } from "./format.js";
import { get, url } from "./hub.js";
import { flush } from "./outbox.js";

const BUILD_S = 600;
const AGAIN_MS = 5000;
const VERDICTS = {
  good: { title: "Good", tone: "good" },
  usable: { title: "Usable", tone: "warn" },
  redo: { title: "Redo the walk", tone: "bad" },
  incomplete: { title: "Waiting for uploads", tone: "warn" },
};
const LEVEL_TONES = { redo: "bad", incomplete: "warn", warning: "warn", note: "muted" };

let turn = 0;

export function hideReport() {
  turn += 1;
  $("report").hidden = true;
}

export function showReport(recording) {
  $("report").hidden = false;
  setText($("report-name"), recording.name);
  $("download-dataset").href = url(`recordings/${recording.id}/dataset.zip`);
  showVerdict({ title: "Checking…", tone: "muted" }, "Collecting the nodes' logs.", [], true);
  $("report").scrollIntoView({ block: "nearest" });
  load(recording, ++turn);
}

async function load(recording, mine) {
  if (mine !== turn) return;
  await flush(); // The verdict must count the last waypoint.
  let again;
  try {
    const { verdict, summary, findings } = await get(`recordings/${recording.id}/report`, BUILD_S);
    if (mine === turn) showVerdict(VERDICTS[verdict], withoutVerdict(summary), findings);
    again = verdict === "incomplete";
  } catch (error) {
    if (mine === turn) showVerdict({ title: "No report", tone: "bad" }, error.message, []);
    again = error.status === 0;
  }
  if (again) setTimeout(load, AGAIN_MS, recording, mine);
}

/** The summary is "Verdict: reason", and the title has said the first half. */
const withoutVerdict = (summary) => summary.replace(/^[^:]*: (.)/, (_, first) => first.toUpperCase());

function showVerdict({ title, tone }, summary, findings, busy = false) {
  $("report").dataset.tone = tone;
  $("report").classList.toggle("busy", busy);
  setText($("verdict"), title);
  setText($("summary"), summary);
  showRows($("findings"), "finding-row", findings.map((f, id) => ({ ...f, id })), (row, finding) => {
    row.dataset.tone = LEVEL_TONES[finding.level];
    fill(row, { cause: sentence(finding.cause), cure: finding.cure });
  });
}
