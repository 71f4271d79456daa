// The stations' health, link quality and clock drift, as a list.

import { $, fill, setText, showRows } from "./dom.js";
import { fixed, percent, place, ppm, span, stationName } from "./format.js";
import { HEALTH_TONES, linkTone } from "./marks.js";

export function showStations(stations, selectedId, select) {
  const well = stations.filter((station) => station.health === "ok").length;
  setText($("station-count"), stations.length ? `${well} of ${stations.length} ok` : "");
  $("no-stations").hidden = stations.some((station) => station.health !== "unknown");
  $("station-columns").hidden = !stations.length;
  showRows($("stations"), "station-row", stations, (row, station) => {
    const open = station.id === selectedId;
    showSummary(row, station);
    if (open) showDetail(row, station, stations);
    row.querySelector(".detail").hidden = !open;
    const button = row.querySelector("button");
    button.setAttribute("aria-expanded", open);
    button.onclick = () => select(station.id);
  });
}

function showSummary(row, station) {
  const { links, health, drift_ppm } = station;
  const delivery = links.reduce((sum, link) => sum + link.delivery, 0) / links.length;
  fill(row, {
    chip: String(station.id).length <= 3 ? String(station.id) : "",
    name: stationName(station),
    health: health === "unknown" ? "not heard" : health,
    delivery: links.length ? percent(delivery) : "–",
    drift: drift_ppm === null ? "–" : ppm(drift_ppm),
    problem: station.node?.status.errors.join("\n") ?? "",
  });
  row.dataset.tone = HEALTH_TONES[health];
  const meter = row.querySelector(".meter");
  meter.dataset.tone = linkTone(delivery);
  meter.style.setProperty("--share", links.length ? percent(delivery) : "0%");
}

function showDetail(row, station, stations) {
  const { node, position, heard_s } = station;
  const facts = [
    position ? `At ${place(...position)}, ${fixed(position[2])} m high` : "Not in the venue",
    node && [node.name, node.status.mode, node.status.radio].filter(Boolean).join(" · "),
    node ? `Reported ${span(node.age_s)} ago` : "Does not report to the hub",
    heard_s !== null && `Heard on the air ${span(heard_s)} ago`,
  ];
  fill(row, { facts: facts.filter(Boolean).join("\n") });
  row.querySelector("table").hidden = !station.links.length;
  const links = station.links.map((link) => ({ ...link, id: link.sender }));
  showRows(row.querySelector("tbody"), "link-row", links, (line, link) =>
    fill(line, {
      sender: stationName(stations.find(({ id }) => id === link.id) ?? link),
      share: percent(link.delivery),
      signal: link.rssi_dbm === null ? "–" : `${fixed(link.rssi_dbm, 0)} dBm`,
      against: link.drift_ppm === null ? "–" : ppm(link.drift_ppm),
    }),
  );
}
