// Dead letters: the list, its export, and redrive.

import { post, request } from "./api.js";
import { $, el, onAction, onSubmit, show, toast } from "./dom.js";
import { count } from "./format.js";
import { Listing, traceRow } from "./listing.js";

const listing = new Listing("dead-list", {
  path: "dead",
  key: "letters",
  titles: ["Died (UTC)", "Id", "Destination", "Type", "Reason"],
  row: (item) =>
    traceRow(item, item.dead_at, el("td", {}, item.destination), el("td", {}, item.event_type),
      el("td", { class: "wide" }, [item.reason, item.reply].filter(Boolean).join(": "))),
  nothing: () =>
    $("dead-form").hidden
      ? "None. An event that a destination rejects waits here, with the reason, until it is redriven or purged."
      : "No dead letter matches.",
});
let listedAt;

function filter() {
  const parameters = { destination: $("dead-destination").value || null, reason: $("dead-reason").value || null };
  show($("redrive"), parameters.destination || parameters.reason ? "Redrive these" : "Redrive all");
  listing.ask(parameters);
}

export async function followDeadLetters(status) {
  const destinations = Object.entries(status.destinations);
  const total = destinations.reduce((sum, [, one]) => sum + one.dead, 0);
  if (!total && $("dead-form").matches(":focus-within")) $("dead-title").focus({ preventScroll: true });
  $("dead-form").hidden = !total;
  const options = destinations.map(([name]) => el("option", { value: name, "data-key": name }, name));
  show($("dead-destination"), el("option", { value: "" }, "All destinations"), options);
  const counts = destinations.map(([, one]) => [one.dead, one.redriven]).join();
  if (counts !== listedAt && (await listing.refresh(!total))) listedAt = counts;
}

export async function redrive(choice) {
  const { redriven, warnings } = await post("dead/redrive", choice);
  toast([`Redrove ${count(redriven, "event")}`, ...warnings].join("; "));
  listing.refresh(true);
}

onSubmit("dead-form", filter);
$("dead-destination").addEventListener("change", filter);
onAction("redrive", () => redrive(listing.parameters));
onAction("export", async () => {
  const href = URL.createObjectURL(await (await request("dead/export", listing.parameters)).blob());
  el("a", { href, download: "dead-letters.ndjson" }).click();
  URL.revokeObjectURL(href);
});
