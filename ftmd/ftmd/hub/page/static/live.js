// The live view: clients and stations, on the map and as lists.

import { $, fill, setText, showRows } from "./dom.js";
import { ellipse95 } from "./ellipse.js";
import { feed, here, quietS } from "./feed.js";
import { count, fixed, place, span } from "./format.js";
import { url, withQuery } from "./hub.js";
import { camera, fit, redraw, refit } from "./map.js";
import { HEALTH_TONES, STATE_TONES, clientColour, drawClients, drawLink, drawStation, pointOf } from "./marks.js";
import { showStations } from "./station-list.js";

const LISTED_CLIENTS = 100;

let followedId = null;
let selectedId = null;
let shownFloor = null;

const placed = () => feed.stations.filter((station) => station.position);
const clients = () => [...feed.clients.values()].filter(inBuilding).map((c) => ({ ...c, quiet: quietS(c) }));

/** A client tells the hub its venue's name, but no floor. */
function inBuilding({ id }) {
  const name = feed.nodes.get(id)?.status.venue;
  return name === feed.venue?.name || !feed.floors.some((floor) => floor.venue === name);
}

export const liveScene = {
  plan() {
    const map = feed.venue?.map;
    return map ? { ...map, src: url(withQuery("venue/image", here())) } : null;
  },
  points() {
    const stations = (feed.venue?.station ?? []).map((station) => station.position);
    return stations.length ? stations : clients().map((client) => pointOf(client.fix));
  },
  draw(pen) {
    const selected = placed().find((station) => station.id === selectedId);
    for (const link of selected?.links ?? []) {
      const sender = placed().find((station) => station.id === link.sender);
      if (sender) drawLink(pen, sender.position, selected.position, link.delivery);
    }
    for (const station of placed()) {
      drawStation(pen, station, HEALTH_TONES[station.health], station === selected);
    }
    drawClients(pen, clients());
  },
  /** What a tap may pick, each with x and y. */
  marks: () => [...clients().map((c) => c.fix), ...placed().map(({ position: [x, y] }) => ({ x, y }))],
  tap(_, pixel) {
    const client = camera.pick(clients(), ({ fix }) => pointOf(fix), pixel);
    if (client) follow(client.id);
    else select(camera.pick(placed(), (station) => station.position, pixel)?.id ?? null);
  },
  followed: () => (feed.clients.has(followedId) ? pointOf(feed.clients.get(followedId).fix) : null),
  letGo: () => followedId !== null && follow(null),
};

function follow(id) {
  followedId = id === followedId ? null : id;
  update();
}

function select(id) {
  selectedId = id === selectedId ? null : id;
  update();
  $("stations").querySelector("li:has([aria-expanded=true])")?.scrollIntoView({ block: "nearest" });
}

function update() {
  showClients();
  showStations(feed.stations, selectedId, select);
  $("no-venue").hidden = feed.link !== "live" || feed.venue !== null;
  setText($("venue-title"), feed.venue?.name || "Live map");
  document.title = `${feed.venue?.name || "Live map"} · ftmstack`;
  redraw();
}

function showClients() {
  const all = clients();
  setText($("client-count"), all.length > LISTED_CLIENTS ? `${LISTED_CLIENTS} of ${all.length}` : "");
  const listed = all.slice(0, LISTED_CLIENTS).map((client, index) => ({ ...client, index }));
  showRows($("clients"), "client-row", listed, showClient);
  const waiting = [...feed.nodes.values()].filter(
    (node) => node.status.role === "csta" && node.health !== "offline" && !feed.clients.has(node.name),
  );
  $("no-clients").hidden = all.length + waiting.length > 0;
  const troubles = waiting.flatMap((node) => node.status.errors.map((e) => `${node.name}: ${e}`));
  const news = `${count(waiting.length, "client")} connected, with no fix yet.`;
  setText($("waiting-clients"), waiting.length ? [news, ...troubles].join("\n") : "");
}

function showClient(row, { id, fix, quiet, index }) {
  fill(row, {
    name: id,
    badge: quiet ? `quiet ${span(quiet)}` : fix.state,
    where: place(fix.x, fix.y),
    error: `± ${fixed(ellipse95(fix).major, 1)} m`,
    action: id === followedId ? "Following" : "Follow",
    problem: feed.nodes.get(id)?.status.errors.join("\n") ?? "",
  });
  row.querySelector(".badge").dataset.tone = quiet ? "muted" : STATE_TONES[fix.state];
  row.querySelector(".dot").style.color = `var(--${quiet ? "muted" : clientColour(index)})`;
  const button = row.querySelector("button");
  button.setAttribute("aria-pressed", id === followedId);
  button.onclick = () => follow(id);
}

feed.addEventListener("poll", update);
feed.addEventListener("venue", () => {
  const floor = JSON.stringify([feed.venue?.name, feed.venue?.floor]);
  if (shownFloor && floor !== shownFloor && document.body.dataset.view !== "venue") fit();
  else refit();
  shownFloor = floor;
});
feed.addEventListener("positions", () => {
  if (!feed.venue && !$("clients").children.length) refit();
  showClients();
  redraw();
});
