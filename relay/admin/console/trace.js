// The side panel that tells what became of an event at each destination, and what each gets of it.

import { follow, go, place } from "./address.js";
import { get, post } from "./api.js";
import { reloadDeadLetters } from "./dead.js";
import { $, el, facts, note, onAction, onSubmit, pill, show } from "./dom.js";
import { clock, duration, indented, instant } from "./format.js";
import { REST } from "./listing.js";
import { toneOf } from "./states.js";
import { relayNow } from "./timeline.js";

const LONGEST_REST_MS = 20_000;
const REF = /^[0-9a-f]{16}$/;

let current = null;
let found = null;
let [version, restUntil] = ["", 0];
/** The open previews, by ref and destination: the API's reply, an Error, or null while it loads. */
const previews = new Map();

/** A trace is a pass over the history, so it runs again only while it is not all delivered and something has moved. */
export function followTrace({ destinations, sources }) {
  if (!$("trace").open || !found || performance.now() < restUntil) return;
  const states = found.events.flatMap((one) => Object.values(one.destinations).map(({ state }) => state));
  if (found.events.length && states.every((state) => state === "delivered" || state === "summarized")) return;
  const counts = Object.values(destinations).map((one) => [one.state, one.delivered, one.dead, one.backlog, one.suspects]);
  const before = version;
  version = `${counts} ${Object.values(sources).map((source) => source.received)}`;
  if (version !== before || (found.error && found.error.status !== 400)) trace();
}

/** An id may look like a ref, so what is typed can be either. */
async function lookUp({ ref, trace: id }, signal) {
  const ask = (parameters) => get("trace", { ...parameters, as_text: true }, signal);
  const byRef = (ref || REF.test(id)) && (await ask({ ref: ref || id }));
  return ref || byRef.events?.length ? byRef : ask({ id });
}

async function trace() {
  current?.abort();
  const { signal } = (current = new AbortController());
  const began = performance.now();
  restUntil = Infinity;
  const reply = await lookUp(place(), signal).catch((error) => ({ events: [], notes: [], error }));
  if (signal.aborted) return;
  restUntil = performance.now() + Math.min((performance.now() - began) * REST, LONGEST_REST_MS);
  found = { ...reply, by: place().ref ? "ref" : "id or ref" };
  show($("trace-time"), !found.error && `as of ${clock(relayNow())} UTC`);
  draw();
  for (const key of previews.keys()) loadPreview(key);
}

/** A preview's notes depend on the event's state, so each trace drops those on their way, and loads them anew. */
async function loadPreview(key) {
  const [[ref, destination], { signal }] = [key.split(" "), current];
  const reply = await get("preview", { ref, destination }, signal).catch((error) => error);
  if (signal.aborted || !previews.has(key)) return;
  previews.set(key, reply);
  draw();
}

function draw() {
  if (!found) return show($("trace-body"), el("p", { class: "empty" }, "Searching…"));
  const nothing = found.error
    ? el("p", { class: "empty failing" }, found.error.message)
    : el("p", { class: "empty" }, `No stored event has this ${found.by}.`);
  show($("trace-body"), found.events.length ? found.events.map(traced) : nothing, found.notes.map(note));
}

function traced(item) {
  const times = new Map(Object.entries(item.times ?? {}));
  const fates = Object.entries(item.destinations).map(([name, outcome]) => fate(item, name, { ...outcome, at: times.get(name) }));
  return el("article", { class: "traced", "data-key": item.ref },
    el("h3", {}, item.event_type),
    facts("facts", [["Id", item.id ?? "none"], ...origin(item), ["Ref", item.ref]]),
    fates.length ? el("ul", { class: "panel fates" }, fates) : null,
    item.behind && el("p", {}, el("a", { href: `#events?${new URLSearchParams(item.behind)}` }, `Find its events in ${item.behind.archive}`)),
    el("h4", {}, `As ${item.made_as ? "made" : "received"}, before any redaction`),
    el("pre", { "aria-live": "off" }, indented(item.event)),
  );
}

function origin({ made_as: kind, received_at: at, source, backfilled, routes }) {
  if (kind) {
    const made = ["Made", `${instant(at)}, by the relay, as a ${kind} of events from ${source}`];
    return routes?.length ? [made, ["Detection", routes.join(", ")]] : [made];
  }
  return [
    ["Received", `${instant(at)}, from ${source}${backfilled ? ", by backfill" : ""}`],
    ["Routes", routes ? routes.join(", ") || "none matched" : "not known: it is not in the history"],
  ];
}

function timing(item, { state, at }) {
  if (!at) return state === "delivered" && "The time was not recorded.";
  const seconds = (Date.parse(at) - Date.parse(item.received_at)) / 1000;
  const later = seconds < 1 ? `${Math.round(seconds * 1000)} ms` : seconds < 60 ? `${seconds.toFixed(1)} s` : duration(seconds);
  return `${instant(at)}${seconds < 0 ? "" : `, ${later} after it was ${item.made_as ? "made" : "received"}`}`;
}

function fate(item, name, outcome) {
  const { state, at, replayed } = outcome;
  const detail = outcome.detail.replace(` (at ${at})`, ""); // That time has its own line.
  const about = { type: "button", "data-destination": name, "data-ref": item.ref };
  const remarks = [replayed && "by a replay", detail].filter(Boolean).join("; ");
  const [key, time] = [`${item.ref} ${name}`, timing(item, outcome)];
  const again = { ...about, class: "small writes", "data-action": "redrive-one", "aria-label": `Redrive to ${name}` };
  const toggle = { ...about, class: "link", "data-action": "preview", "aria-expanded": previews.has(key) };
  return el("li", { "data-key": name },
    el("header", {}, el("strong", {}, name), pill(state, toneOf(state)), state === "dead" && el("button", again, "Redrive")),
    el("div", { class: "muted" }, time && el("p", {}, time), remarks && el("p", {}, remarks)),
    el("button", toggle, `What ${name} gets`),
    previews.has(key) && preview(previews.get(key)),
  );
}

function preview(reply) {
  if (!reply) return el("p", { class: "muted" }, "Loading…");
  if (reply instanceof Error) return el("p", { class: "failing" }, reply.message);
  return el("div", { class: "preview", "aria-live": "off" },
    reply.text !== null && [el("pre", {}, indented(reply.text)), el("p", { class: "muted hint" }, `Format: ${reply.format}.`)],
    reply.notes.map(note),
  );
}

follow(["trace", "ref"], ({ trace: id, ref }) => {
  current?.abort();
  if (!id && !ref) return $("trace").close();
  found = null;
  previews.clear();
  show($("trace-error"));
  show($("trace-time"));
  draw();
  if (!$("trace").open) $("trace").showModal();
  trace();
});
onSubmit("trace-form", () => go({ section: "events", trace: $("trace-id").value.trim(), ref: "" }));
onAction("trace-again", () => trace());
$("trace-body").addEventListener("click", (event) => {
  const { action, destination, ref } = event.target.dataset;
  if (action !== "preview") return;
  const key = `${ref} ${destination}`;
  if (previews.delete(key)) return draw();
  previews.set(key, null);
  draw();
  loadPreview(key);
});
onAction("redrive-one", async ({ destination, ref }) => {
  const { warnings } = await post("dead/redrive", { destination, ref }).catch((error) => ({ warnings: [error.message] }));
  show($("trace-error"), warnings.join("; "));
  $("trace-close").focus();
  reloadDeadLetters();
  if ($("trace").open) await trace();
});
$("trace").addEventListener("close", () => {
  // The event comes late. By then the address may have opened the panel again, or the token may have been refused.
  if ($("trace").open) return;
  current?.abort();
  if (document.querySelector("main").hidden) return;
  go({ trace: "", ref: "" });
  if (!document.activeElement.closest("main")) $(place().section)?.focus({ preventScroll: true });
});
$("trace").addEventListener("click", (event) => {
  if (event.target === $("trace") && event.offsetX < 0) $("trace").close();
});
