// Where each destination's events are, and the losses that operators have written off.

import { $, cell, el, pill, show, table } from "./dom.js";
import { count, moment, number } from "./format.js";

const TERMS = ["queued", "delivered", "dead", "skipped", "purged", "summarized", "waiting", "lost", "remainder"];
const SOURCE_TERMS = ["received", "repeated", "unrouted", "routed", "remainder"];
const ALARMING = ["lost", "remainder"];

function equation(subject, terms, books) {
  const titles = terms.map((term, n) => `${n ? (n === 1 ? "= " : "+ ") : ""}${term[0].toUpperCase()}${term.slice(1)}`);
  const amount = (term, value) => cell(value && ALARMING.includes(term) ? "number failing" : "number", number(value));
  const rows = Object.entries(books).map(([name, one]) =>
    el("tr", { "data-key": name }, cell("lead", name), terms.map((term) => amount(term, one[term]))));
  return table([subject, ...titles], rows);
}

/** A balance can add up and still hold bad news. */
function verdict(balance) {
  const total = (term) => Object.values(balance.destinations).reduce((sum, one) => sum + one[term], 0);
  if (balance.remainder) return pill(`a remainder of ${count(balance.remainder, "event")}`, "failing");
  if (total("unreported")) return pill(`no spool reports ${count(total("unreported"), "event")}`, "failing");
  if (balance.recounting.length) return pill("recounting", "warning");
  return total("lost") ? pill(`adds up, with ${number(total("lost"))} lost`, "warning") : pill("adds up", "ok");
}

export function drawBalance({ balance, write_offs: writeOffs }) {
  show($("balance-verdict"), verdict(balance));
  show($("source-balance"), equation("Source", SOURCE_TERMS, balance.sources));
  const summarizing = Object.values(balance.destinations).some((one) => one.summarized);
  const terms = TERMS.filter((term) => summarizing || term !== "summarized");
  show($("destination-balance"), equation("Destination", terms, balance.destinations));
  show($("write-offs"), writeOffs.map(({ at, by, loss, reason }) =>
    el("li", { class: "muted" }, `${moment(at)}: ${by} wrote off ${loss}`, reason && ` (${reason})`)));
}
