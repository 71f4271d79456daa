// The editor's form for one station.

import { $ } from "./dom.js";

const form = $("station-form");
const AXES = ["x", "y", "z"];

let shown = null;
let others = [];

export function showStationForm(station, stations) {
  form.hidden = !station;
  const unchanged = station === shown;
  const typing = station?.id === shown?.id && document.activeElement;
  [shown, others] = [station, stations.filter((other) => other !== station)];
  if (!station || unchanged) return;
  for (const input of form.querySelectorAll("[data-key]")) {
    const { key } = input.dataset;
    if (input === typing && input.dataset.edited) continue;
    input.value = (AXES.includes(key) ? station.position[AXES.indexOf(key)] : station[key]) ?? "";
    input.setCustomValidity("");
    delete input.dataset.edited;
  }
}

/** Calls `change` with the fields that the user has set to something valid. */
export function onStationChange(change) {
  form.onsubmit = (event) => event.preventDefault();
  form.oninput = ({ target }) => {
    target.dataset.edited = "yes";
    target.setCustomValidity("");
  };
  form.onchange = ({ target: input }) => {
    if (input.checkValidity()) input.setCustomValidity(clash(input));
    if (!input.reportValidity()) return;
    delete input.dataset.edited;
    change(changes(input));
  };
}

const macDigits = (mac) => mac?.toLowerCase().replace(/[^0-9a-f]/g, "");

function clash(input) {
  const { id, mac } = changes(input);
  if (id === "-1") return "−1 stands for the client. Choose another id.";
  if (others.some((other) => other.id === id)) return "Another station has this id.";
  const taken = mac && others.some((other) => macDigits(other.mac) === macDigits(mac));
  return taken ? "Another station has this MAC address." : "";
}

function changes({ dataset: { key }, value }) {
  if (AXES.includes(key)) {
    const position = shown.position.map((old, axis) => (AXES[axis] === key ? Number(value) : old));
    return { position, measured: shown.measured || key !== "z" };
  }
  if (value === "") return { [key]: null };
  if (key === "id") return { id: String(BigInt(value)) };
  return { [key]: ["frequency", "width"].includes(key) ? Number(value) : value };
}
