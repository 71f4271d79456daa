// One tag: where it is, its zone entries and exits, and naming and erasing it.

import { $, attempt, fill, onSubmit, setText, showRows, toast } from "./dom.js";
import { ellipse95 } from "./ellipse.js";
import { feed, isHere } from "./feed.js";
import { count, fixed, floorName, place, span, tagName } from "./format.js";
import { request, send } from "./hub.js";
import { showBadge } from "./tag-list.js";
import { refresh, select, setHistory, tagPath, tags } from "./tags.js";

const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "short", timeStyle: "medium" });
const ERASE_TIMEOUT_S = 600; // The hub rewrites its store.

let shownId = null;
let doomed = null; // The tag that the dialog names, whatever is selected meanwhile.

function update() {
  const { selected } = tags;
  $("tag-detail").hidden = !selected;
  $("tag-browser").hidden = Boolean(selected);
  if (selected && selected.id !== shownId) {
    $("tag-name").value = selected.tag.name ?? "";
    if (document.body.dataset.view === "tags") $("panel").scrollTop = 0;
  }
  shownId = selected?.id ?? null;
  if (!selected) return;
  const { tag, events } = selected;
  const facts = [
    tag.name && `Id ${tag.id}`,
    `${place(tag.x, tag.y)} ± ${fixed(ellipse95(tag).major, 1)} m, by ${count(tag.stations, "station")}`,
    feed.floors.length > 1 && floorName(tag, feed.floors),
    tag.zones.length && `In ${tag.zones.join(", ")}`,
    `Fixed ${span(tag.age_s)} ago`,
  ];
  fill($("tag-detail"), { name: tagName(tag), facts: facts.filter(Boolean).join("\n") });
  showBadge($("tag-detail").querySelector(".badge"), tag);
  $("show-floor").hidden = isHere(tag);
  $("no-events").hidden = events?.length !== 0;
  showRows($("tag-events"), "event-row", events ?? [], (row, event) => {
    const zone = isHere(event) ? event.zone : `${event.zone} (${floorName(event, feed.floors)})`;
    const verb = event.kind === "entry" ? "Entered" : "Left";
    fill(row, { badge: verb, name: zone, when: WHEN.format(event.time * 1000) });
    row.dataset.tone = event.kind === "entry" ? "good" : "muted";
  });
}

$("close-tag").onclick = () => {
  const id = shownId;
  select(null);
  [...$("tag-list").children].find((row) => row.dataset.id === id)?.firstElementChild.focus();
};
$("show-floor").onclick = () => select(tags.selected.tag);
$("history").onchange = () => setHistory(Number($("history").value));

onSubmit(
  $("name-form"),
  attempt(async () => {
    const name = $("tag-name").value.trim() || null;
    await send("PUT", tagPath(shownId), { name });
    toast(name ? "The name is saved." : "The name is removed.");
    refresh();
  }),
);

$("erase-tag").onclick = () => {
  doomed = tags.selected.tag;
  setText($("erase-name"), tagName(doomed));
  setText($("erase-problem"), "");
  $("admin-field").hidden = $("sign-out").hidden;
  $("erase").showModal();
};

$("keep-tag").onclick = () => $("erase").close();
$("erase").onclose = () => ($("admin-token").value = "");

onSubmit($("erase-form"), async () => {
  const [tag, token] = [doomed, $("admin-token").value.trim()];
  $("confirm-erase").disabled = true;
  try {
    await request("DELETE", tagPath(tag.id), { token, timeoutS: ERASE_TIMEOUT_S });
    $("erase").close();
    toast(`Erased ${tagName(tag)}.`);
    if (shownId === tag.id) select(null);
    refresh();
  } catch (error) {
    if ([401, 403].includes(error.status)) $("admin-field").hidden = false;
    if ($("erase").open) setText($("erase-problem"), error.message);
    else toast(error.message, "bad");
  }
  $("confirm-erase").disabled = false;
});

tags.addEventListener("change", update);
