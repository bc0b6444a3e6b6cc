// Dead letters: the list, its export, and redrive.

import { follow, go, place } from "./address.js";
import { download, get, post } from "./api.js";
import { confirmFirst, warningsOf } from "./confirm.js";
import { $, cell, el, facts, onAction, onSubmit, show, toast } from "./dom.js";
import { count, field, number } from "./format.js";
import { Listing, traceRow } from "./listing.js";

const MOST_COUNTED = 1000;
const TITLES = ["Id", "Destination", "Type", "Reason"];

const row = (item) =>
  traceRow("dead", item, item.dead_at ?? item.failed_at, cell("text", item.destination), cell("text", field(item.event_type)),
    cell("text wide", field([item.reason, item.reply].filter(Boolean).join(": "), 300)));

const listing = new Listing("dead-list", {
  path: "dead",
  key: "letters",
  titles: ["Rejected (UTC)", ...TITLES],
  row,
  nothing: () =>
    filtering()
      ? "No dead letter matches."
      : "None. An event that a destination rejects waits here, with the reason, until it is redriven or purged.",
});
// On a quiet relay nothing passes beside a bad event, so the list also takes those that have only failed alone.
const suspects = new Listing("suspect-list", {
  path: "suspects",
  key: "suspects",
  always: { all: true },
  titles: ["Last failed (UTC)", ...TITLES],
  row,
  nothing: () => (filtering() ? "No suspect matches." : "No event has failed by itself."),
});
let [names, total] = [[], 0];

const filtering = () => Object.values(listing.parameters).some(Boolean);

function drawForm() {
  const { destination } = place();
  const hidden = !total && !filtering();
  if (hidden && $("dead-form").matches(":focus-within")) $("dead").focus({ preventScroll: true });
  $("dead-form").hidden = hidden;
  const options = [...new Set(["", ...names, destination])];
  show($("dead-destination"), options.map((name) => el("option", { value: name }, field(name || "All destinations"))));
  $("dead-destination").value = destination;
  show($("redrive"), filtering() ? "Redrive these" : "Redrive all");
}

export function followDeadLetters(status) {
  const destinations = Object.values(status.destinations);
  const before = total;
  [names, total] = [Object.keys(status.destinations), destinations.reduce((sum, one) => sum + one.dead, 0)];
  drawForm();
  if (before && !total) listing.reload();
  else listing.follow(destinations.map((one) => [one.dead, one.redriven, one.dead_purged]).join());
  const failing = destinations.filter((one) => one.suspects || (one.backlog && ["retrying", "misconfigured"].includes(one.state)));
  $("suspects").hidden = !failing.length;
  if (failing.length) suspects.follow(JSON.stringify([listing.parameters, failing.map((one) => [one.suspects, one.backlog, one.last_error_at])]));
}

export const reloadDeadLetters = () => listing.reload();

/** For each destination, how many of its dead letters the filter takes. `more` if they were too many to count. */
async function tally({ destination, reason }) {
  const { destinations } = await get("status");
  const chosen = Object.entries(destinations).filter(([name, one]) => one.dead && (!destination || name === destination));
  const counted = await Promise.all(chosen.map(async ([name, { state, dead }]) => {
    const found = reason && (await get("dead", { destination: name, reason, limit: MOST_COUNTED }));
    return { name, state, dead, events: found ? found.letters.length : dead, more: found?.more };
  }));
  return counted.filter((one) => one.events);
}

async function offerRedrive() {
  filter();
  const { reason } = listing.parameters;
  const counted = await tally(listing.parameters);
  const going = counted.filter((one) => one.state !== "removed");
  const staying = warningsOf(counted.filter((one) => !going.includes(one))
    .map(({ name }) => `${name} is not configured, so its dead letters stay`));
  if (!going.length) return confirmFirst({ title: "There is nothing to redrive", body: staying });
  const sum = going.reduce((all, one) => all + one.events, 0);
  const amount = `${going.some((one) => one.more) ? "over " : ""}${count(sum, "dead letter")}`;
  const share = ({ name, state, events, more, dead }) =>
    [`To ${name}${state === "healthy" ? "" : ` (${state})`}`, more ? `over ${number(events)}, at most ${number(dead)}` : number(events)];
  confirmFirst({
    title: `Redrive ${amount}?`,
    body: [
      facts("facts", going.map(share)),
      reason && el("p", {}, `Only those whose reason contains “${field(reason)}”.`),
      el("p", { class: "muted" }, "The relay queues them again. Any that become dead letters there before you confirm go too. "
        + "An event that fails again is retried, and shows under Suspects until the relay is sure that it is at fault. "
        + "On a quiet relay that can take long."),
      staying,
    ],
    verb: `Redrive ${amount}`,
    // One destination at a time, so that none is reached that the question did not name.
    async run(signal) {
      const replies = [];
      for (const { name } of going) replies.push(await post("dead/redrive", { destination: name, reason }, signal));
      const redriven = replies.reduce((all, reply) => all + reply.redriven, 0);
      return { done: `Redrove ${count(redriven, "event")}.`, warnings: replies.flatMap((reply) => reply.warnings) };
    },
  });
}

/** Export and Redrive call this first, so that they follow what the form shows. */
function filter() {
  go({ section: "dead", destination: $("dead-destination").value, reason: $("dead-reason").value.trim() });
}

follow(["destination", "reason"], ({ destination, reason }) => {
  $("dead-reason").value = reason;
  listing.ask((suspects.parameters = { destination: destination || null, reason: reason || null }));
  drawForm();
});
onSubmit("dead-form", filter);
$("dead-destination").addEventListener("change", filter);
$("dead-reason").addEventListener("input", () => $("dead-reason").value || filter());
onAction("redrive", offerRedrive);
onAction("export", async () => {
  filter();
  const { lines } = await download("dead/export", listing.parameters, "dead-letters");
  toast(lines ? `Exported ${count(lines, "dead letter")}.` : "No dead letter matches, so nothing was exported.");
});
