// Search in the history. Without a query the list follows new events.

import { follow, go } from "./address.js";
import { download, get } from "./api.js";
import { $, cell, el, onAction, onSubmit, show, toast } from "./dom.js";
import { count, field } from "./format.js";
import { Listing, traceRow } from "./listing.js";
import { toneOf } from "./states.js";

const MOST_NAMED = 3;
const SPANS = [["", "All history"], ["15m", "Last 15 minutes"], ["1h", "Last hour"], ["24h", "Last day"]];

let inHistory = 0;

const listing = new Listing("event-list", {
  path: "search",
  key: "events",
  always: { states: true },
  same: (items) => ({ until: items.map((item) => item.received_at).sort().at(-1) }),
  // Counting is a pass over the history, which the list that follows new events cannot afford.
  total: (parameters, signal) => (searching() ? get("search/count", parameters, signal) : { total: inHistory, rough: true }),
  titles: ["Received (UTC)", "Id", "Type", "Author", "Entity", "Destinations"],
  row(item) {
    const named = (key) => field(item.event[key] ?? item.event.details?.[key]);
    return traceRow("events", item, item.received_at, cell("text", field(item.event_type)),
      cell("text", named("author_name")), cell("text", named("entity_path")), cell("", states(item)));
  },
  nothing: () =>
    searching() ? "No event in the history matches." : "The history is empty. `relay send` posts a few samples, as GitLab would.",
});

const searching = () => Object.values(listing.parameters).some((value) => value.length);

/** [name, state] pairs. The API gives no state where it could not check one, and that must not hide the destination. */
const statesOf = ({ to, destinations }) =>
  Object.entries({ ...Object.fromEntries(to.map((name) => [name, "not checked"])), ...destinations });

/** The destinations in one state share a label, so that the odd one stands out. The trace names them all. */
function states(item) {
  const names = new Map();
  for (const [name, state] of statesOf(item).sort()) names.set(state, [...(names.get(state) ?? []), name]);
  if (!names.size) return el("span", { class: "muted" }, "none");
  const label = ([state, some]) =>
    el("li", {}, el("span", { class: `pill ${toneOf(state)}` }, state), " ", some.length > MOST_NAMED ? `${some.length} destinations` : some.join(", "));
  return el("ul", { class: "states" }, [...names].sort().map(label));
}

/** Export calls this first, so that it follows what the form shows. */
const applyForm = () => go({ section: "events", q: $("query").value.trim(), since: $("since").value, until: $("until").value.trim() });

function search() {
  const before = listing.parameters;
  applyForm();
  if (listing.parameters === before) listing.ask(before);
}

/** A search is a pass over the history, so it runs again only while one of its events is not delivered. */
export function followEvents(status) {
  inHistory = status.history.events;
  const open = listing.items.some((item) => statesOf(item).some(([, state]) => state !== "delivered"));
  const settled = Object.values(status.destinations).map((one) => [one.delivered, one.dead, one.backlog, one.dead_purged]);
  const received = Object.values(status.sources).map((source) => source.received);
  if (!searching()) listing.follow(`${received} ${settled}`);
  else if (open || listing.failed) listing.follow(`${settled}`);
}

follow(["q", "since", "until"], ({ q, since, until }) => {
  const spans = SPANS.some(([value]) => value === since) ? SPANS : [...SPANS, [since, `Since ${field(since, 24)}`]];
  show($("since"), spans.map(([value, words]) => el("option", { value }, words)));
  [$("query").value, $("since").value, $("until").value] = [q, since, until];
  listing.ask({ q, since, until });
});
onAction("export-events", async () => {
  applyForm();
  const { lines, incomplete } = await download("search/export", listing.parameters, "events");
  if (!lines) toast(`No event matches, so nothing was exported${incomplete ? `: ${incomplete}` : ""}.`);
  else if (incomplete) toast(`Exported ${count(lines, "event")}, but some may be missing: ${incomplete}.`, "failing");
  else toast(`Exported ${count(lines, "event")}.`);
});
onSubmit("search", search);
$("since").addEventListener("change", search);
$("query").addEventListener("search", () => $("query").value || go({ q: "" }));
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input, select") && !document.querySelector("dialog[open]")) {
    event.preventDefault();
    $("query").focus();
  }
});
