// Search in the history or an archive. Without a query the list follows new events.

import { follow, go, place } from "./address.js";
import { download, get } from "./api.js";
import { $, cell, el, onAction, onSubmit, show, toast } from "./dom.js";
import { count, field, moment } from "./format.js";
import { Listing, traceRow } from "./listing.js";
import { toneOf } from "./states.js";

const MOST_NAMED = 3;
const SPANS = [["", "All history"], ["15m", "Last 15 minutes"], ["1h", "Last hour"], ["24h", "Last day"]];

const MONTHS_OFFERED = 13;

let inHistory = 0;
let archives = [];

const listing = new Listing("event-list", {
  path: "search",
  key: "events",
  always: { states: true },
  same: (items) => ({ until: items.map((item) => item.received_at).sort().at(-1) }),
  // Counting is a pass over the history, which the list that follows new events cannot afford.
  total(parameters, signal) {
    if (parameters.archive && !parameters.since) return {}; // That could be a pass over years.
    return searching() ? get("search/count", parameters, signal) : { total: inHistory, rough: true };
  },
  titles: () => [inArchive() ? "Created (UTC)" : "Received (UTC)", "Id", "Type", "Author", "Entity", inArchive() ? "Event" : "Destinations"],
  row(item) {
    const named = (key) => field(item.event[key] ?? item.event.details?.[key]);
    const more = item.event?.relay_summary?.count;
    const type = Number.isInteger(more) ? `${more} more: ${item.event_type}` : item.event_type;
    const cells = [cell("text", field(type)), cell("text", named("author_name")), cell("text", named("entity_path"))];
    if (!inArchive()) return traceRow("events", item, item.received_at, cells, cell("", states(item)));
    // Only the history can be traced, so the row shows the event itself.
    const whole = el("details", {}, el("summary", {}, "Show"), el("pre", {}, JSON.stringify(item.event, null, 2)));
    return el("tr", {}, cell("time", moment(item.received_at)), cell("id", field(item.id ?? "no id", 40)), cells, cell("", whole));
  },
  notes: () => (inArchive() ? [`this is what ${inArchive()} holds, after its routes, format and redaction. No signature was checked: for proof, use \`relay export\``] : []),
  nothing: () =>
    searching() ? `No event in ${inArchive() || "the history"} matches.` : "The history is empty. `relay send` posts a few samples, as GitLab would.",
});

const inArchive = () => listing.parameters.archive;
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
const applyForm = () =>
  go({ section: "events", archive: $("archive").value, q: $("query").value.trim(), since: $("since").value, until: $("until").value.trim() });

function search() {
  const before = listing.parameters;
  applyForm();
  if (listing.parameters === before) listing.ask(before);
}

/** A search is a pass over the history, so it runs again only while one of its events is not delivered. */
export function followEvents(status) {
  inHistory = status.history.events;
  const names = Object.keys(status.destinations).filter((name) => ["archive", "s3"].includes(status.destinations[name].type));
  if (`${names}` !== `${archives}`) offerPlaces((archives = names));
  if (inArchive()) return;
  const open = listing.items.some((item) => statesOf(item).some(([, state]) => state !== "delivered"));
  const settled = Object.values(status.destinations).map((one) => [one.delivered, one.dead, one.backlog, one.dead_purged]);
  const received = Object.values(status.sources).map((source) => source.received);
  if (!searching()) listing.follow(`${received} ${settled}`);
  else if (open || listing.failed) listing.follow(`${settled}`);
}

function offerPlaces(names) {
  const { archive } = place();
  const all = [...new Set([...names, archive].filter(Boolean))];
  show($("archive"), el("option", { value: "" }, "History"), all.map((value) => el("option", { value }, `Archive ${field(value, 24)}`)));
  [$("archive").value, $("archive").hidden, $("replay-these").hidden] = [archive, !all.length, Boolean(archive)];
}

function months() {
  const now = new Date();
  const firstDay = (_, back) => new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back)).toISOString().slice(0, 10);
  return [["", "All days"], ...SPANS.slice(1), ...Array.from({ length: MONTHS_OFFERED }, firstDay).map((day) => [day, `Since ${day}`])];
}

follow(["q", "archive", "since", "until"], ({ q, archive, since, until }) => {
  const usual = archive ? months() : SPANS;
  const spans = usual.some(([value]) => value === since) ? usual : [...usual, [since, `Since ${field(since, 24)}`]];
  offerPlaces(archives);
  show($("since"), spans.map(([value, words]) => el("option", { value }, words)));
  [$("query").value, $("since").value, $("until").value] = [q, since, until];
  listing.ask({ q, archive, since, until });
});
onAction("export-events", async () => {
  applyForm();
  const { lines, incomplete } = await download("search/export", listing.parameters, "events");
  if (!lines) toast(`No event matches, so nothing was exported${incomplete ? `: ${incomplete}` : ""}.`);
  else if (incomplete) toast(`Exported ${count(lines, "event")}, but some may be missing: ${incomplete}.`, "failing");
  else toast(`Exported ${count(lines, "event")}.`);
});
onSubmit("search", search);
for (const id of ["archive", "since"]) $(id).addEventListener("change", search);
$("query").addEventListener("search", () => $("query").value || go({ q: "" }));
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input, select") && !document.querySelector("dialog[open]")) {
    event.preventDefault();
    $("query").focus();
  }
});
