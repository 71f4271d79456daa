// The tags' search, their list a page at a time, and the zones that filter it.

import { $, fill, setText, showRows } from "./dom.js";
import { feed, isHere } from "./feed.js";
import { count, floorName, place, span, tagName } from "./format.js";
import { bringIntoView } from "./map.js";
import { STATE_TONES, pointOf } from "./marks.js";
import { PAGE_TAGS, browse, select, tags } from "./tags.js";

export function showBadge(badge, tag) {
  setText(badge, tag.idle ? `idle ${span(tag.age_s)}` : tag.state);
  badge.dataset.tone = tag.idle ? "muted" : STATE_TONES[tag.state];
}

function update() {
  const { afters, zones, text, zone } = tags;
  const page = tags.page ?? { total: 0, next: null };
  $("tags-tab").hidden = !tags.any && document.body.dataset.view !== "tags";
  if (tags.any && !tags.page) return;
  const listed = tags.any ? page.tags : [];
  if (tags.any && !listed.length && afters.length) return browse({}); // Its page has emptied.
  setText($("tag-count"), tags.any ? count(page.total, "tag") + (zone ? ` in ${zone}` : "") : "");
  showRows($("tag-list"), "tag-row", listed, showTag);
  const none = text || zone ? "No tag matches." : "No tag is on this floor.";
  setText($("no-tags"), listed.length ? "" : tags.any ? none : "The hub has heard no tag.");
  $("tag-pages").hidden = !listed.length || (!afters.length && page.next === null);
  $("earlier-tags").disabled = !afters.length;
  $("later-tags").disabled = page.next === null;
  setText($("tag-page"), `${afters.length + 1} of ${Math.ceil(page.total / PAGE_TAGS)}`);
  $("zone-section").hidden = !tags.any || !zones.length || Boolean(text && !zone);
  showRows($("zones"), "zone-row", zones.map((z) => ({ ...z, id: z.name })), showZone);
}

function showTag(row, tag) {
  const where = isHere(tag) ? tag.zones.join(", ") || place(tag.x, tag.y) : floorName(tag, feed.floors);
  fill(row, { name: tagName(tag), where, id: tag.name ? tag.id : "" });
  showBadge(row.querySelector(".badge"), tag);
  row.querySelector("button").onclick = () => {
    if (isHere(tag)) bringIntoView(pointOf(tag));
    select(tag);
    $("close-tag").focus();
  };
}

function showZone(row, zone) {
  fill(row, { name: zone.name, length: zone.tags.toLocaleString("en") });
  const button = row.querySelector("button");
  button.setAttribute("aria-pressed", zone.name === tags.zone);
  button.onclick = () => browse({ zone: zone.name === tags.zone ? null : zone.name });
}

function turnTo(afters) {
  browse({ afters });
  $("tag-count").scrollIntoView({ block: "nearest" });
}

$("tag-search").oninput = () => browse({ text: $("tag-search").value.trim() });
$("earlier-tags").onclick = () => turnTo(tags.afters.slice(0, -1));
$("later-tags").onclick = () => turnTo([...new Set([...tags.afters, tags.page.next])]);
$("zone-section").open = matchMedia("(min-width: 721px) and (min-height: 500px)").matches;
tags.addEventListener("change", update);
