// Calls the API with the admin token, which lives only as long as this tab.

import { el } from "./dom.js";

const NEWLINE = 10;
const [KEY, NAME_KEY] = ["relay-admin-token", "relay-operator"];

export const session = {
  get token() {
    return sessionStorage.getItem(KEY);
  },
  get name() {
    return sessionStorage.getItem(NAME_KEY) ?? "";
  },
  begin(token, name) {
    sessionStorage.setItem(KEY, token);
    sessionStorage.setItem(NAME_KEY, name);
  },
  end() {
    sessionStorage.removeItem(KEY);
    sessionStorage.removeItem(NAME_KEY);
  },
};

// An id can have more digits than a JavaScript number keeps.
const exactly = (_, value, context) =>
  Number.isInteger(value) && !Number.isSafeInteger(value) && context ? JSON.rawJSON(context.source) : value;

export class ApiError extends Error {}

function unanswered() {
  throw new ApiError("The relay does not answer.");
}

const read = async (response) => JSON.parse(await response.text().catch(unanswered), exactly);

/** Throws an ApiError with the cause, and with `status` and `body` if the relay answered. */
export async function request(path, parameters = {}, options = {}) {
  const pairs = Object.entries(parameters).flatMap(([key, value]) => [value].flat().map((one) => [key, one]));
  const query = new URLSearchParams(pairs.filter(([, value]) => value));
  const headers = { Authorization: `Bearer ${session.token}` };
  if (options.method === "POST" && session.name) headers["X-Relay-Operator"] = encodeURIComponent(session.name);
  const response = await fetch(`api/${path}${query.size ? `?${query}` : ""}`, { headers, ...options }).catch(unanswered);
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new ApiError(body.error ?? `HTTP ${response.status}`), { status: response.status, body });
}

export const get = async (path, parameters, signal) => read(await request(path, parameters, { signal }));

/** Saves NDJSON, but only once all of it has come. If its last line tells of gaps, so does the file's name. */
export async function download(path, parameters, name) {
  const file = await (await request(path, parameters)).blob().catch(() => {
    throw new ApiError("The export broke off, so nothing was saved.");
  });
  const last = (await file.slice(-2000).text()).match(/(?:^|\n)(\{"incomplete":\["[^"]*"(?:,"[^"]*")*\]\})\n$/);
  const incomplete = last && JSON.parse(last[1]).incomplete.join("; ");
  let lines = last ? -1 : 0;
  for (let reader = file.stream().getReader(), part; (part = (await reader.read()).value); ) {
    lines += part.filter((byte) => byte === NEWLINE).length;
  }
  if (lines) {
    const href = URL.createObjectURL(file);
    el("a", { href, download: `${name}${incomplete ? "-incomplete" : ""}.ndjson` }).click();
    URL.revokeObjectURL(href);
  }
  return { lines, incomplete };
}

/** Changes something, and has the page look again: also after a failure, which may have come halfway. */
export async function post(path, body = {}, signal = undefined) {
  try {
    return await read(await request(path, {}, { method: "POST", body: JSON.stringify(body), signal }));
  } finally {
    if (!body.dry_run) document.dispatchEvent(new Event("relay-changed"));
  }
}
