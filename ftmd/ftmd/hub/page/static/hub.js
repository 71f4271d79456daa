// Requests to the hub. A failure is a HubError whose message gives the cause and the cure.

import { sentence } from "./format.js";

export class HubError extends Error {
  /** `status` is 0 if the hub did not answer. */
  constructor(status, cause, cure = "") {
    super(`${sentence(cause)} ${cure}`.trim());
    this.status = status;
  }
}

/** Relative, so that the page also works under a proxy's sub-path. */
export const url = (path) => `api/v1/${path}`;

/** Values that are null or undefined are left out. */
export function withQuery(path, values) {
  const query = new URLSearchParams(Object.entries(values).filter(([, value]) => value != null));
  return String(query) ? `${path}?${query}` : path;
}

export async function request(method, path, { body, token, timeoutS = 10 } = {}) {
  let response, content;
  try {
    response = await fetch(url(path), {
      method,
      headers: {
        ...(body !== undefined && { "Content-Type": "application/json" }),
        ...(token && { Authorization: `Bearer ${token}` }),
      },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(timeoutS * 1000),
    });
    content = await response.blob();
  } catch {
    throw new HubError(0, "the hub does not answer", "Check that it runs, and the network.");
  }
  if (response.ok) return content;
  const problem = await parse(content).catch(() => null);
  const cause = problem?.cause ?? `the hub answered ${response.status}`;
  throw new HubError(response.status, cause, problem?.cure);
}

export const get = async (path, timeoutS) => parse(await request("GET", path, { timeoutS }));

export const send = async (method, path, body, timeoutS) =>
  parse(await request(method, path, { body, timeoutS }));

async function parse(content) {
  return content.size ? JSON.parse(await content.text(), keepLongIds) : null;
}

/** A station's id has 64 bits. Beyond 53 it stays text, so that no digit changes. */
function keepLongIds(key, value, context) {
  const isLong = typeof value === "number" && !Number.isSafeInteger(value);
  return isLong && ["id", "sender", "receiver"].includes(key) ? (context?.source ?? value) : value;
}
