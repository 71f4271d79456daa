// Files into and out of the editor.

import { element } from "./dom.js";
import { fromVenue, toVenue, withPlan } from "./draft.js";
import { here } from "./feed.js";
import { get, request, withQuery } from "./hub.js";

const PLAN_BYTES = 16 << 20;
const PLAN_PIXELS = 64e6;
const PLAN_TYPES = ["image/png", "image/jpeg", "image/webp", "image/gif", "image/bmp"];
const TRANSFER_S = 120;

export async function withPlanFile(draft, file) {
  if (!PLAN_TYPES.includes(file.type)) {
    throw new Error(`${file.name} is not a PNG, JPEG, WebP, GIF or BMP picture. Export it as PNG.`);
  }
  checkSize(file, file.name);
  // A copy, so that the draft outlives the file on disk.
  const blob = new Blob([await file.arrayBuffer()], { type: file.type });
  const { naturalWidth: width, naturalHeight: height } = await measure(blob, file.name);
  if (width * height > PLAN_PIXELS) throw tooLarge(file.name, "64 million pixels");
  return withPlan(draft, blob, width, height);
}

const tooLarge = (name, limit) =>
  new Error(`${name} has more than ${limit}. Scale it down; 5 cm a pixel will do.`);

function checkSize(blob, name) {
  if (blob.size > PLAN_BYTES) throw tooLarge(name, "16 MiB");
}

function measure(blob, name) {
  const image = element("img", { src: URL.createObjectURL(blob) });
  return new Promise((resolve, reject) => {
    image.onload = () => resolve(image);
    image.onerror = () => reject(new Error(`${name} is damaged. Export the plan again.`));
  }).finally(() => URL.revokeObjectURL(image.src));
}

/** A venue whose plan the hub cannot find comes without it. */
export async function hubDraft() {
  const [path, image] = ["venue", "venue/image"].map((route) => withQuery(route, here()));
  const venue = await get(path);
  const ifMissing = (error) => (error.status === 404 ? null : Promise.reject(error));
  const options = { timeoutS: TRANSFER_S };
  return fromVenue(venue, venue.map && (await request("GET", image, options).catch(ifMissing)));
}

/** Gives the name under which the browser saves it. */
export async function download(draft) {
  if (draft.map) checkSize(draft.map.blob, "The floor plan");
  const body = { venue: toVenue(draft), image: draft.map && (await base64(draft.map.blob)) };
  const file = await request("POST", "venue/export", { body, timeoutS: TRANSFER_S });
  const name = draft.map ? "venue.zip" : "venue.toml";
  const link = element("a", { href: URL.createObjectURL(file), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  return name;
}

function base64(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1]);
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(blob);
  });
}
