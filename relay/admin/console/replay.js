// Replay from the history: a dry run counts the events, and the replay that is confirmed has the same bounds.

import { get, post } from "./api.js";
import { confirmFirst, warningsOf } from "./confirm.js";
import { $, el, facts, onAction, onSubmit, show } from "./dom.js";
import { inInbox } from "./flow.js";
import { count, field, instant, number, size } from "./format.js";

const UNITS_MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const AGE_PART = /(\d+(?:\.\d+)?) ?(ms|[smhdw]) ?/g;
const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?(?: UTC)?$/;

let counting = null;

/** Milliseconds since 1970, from an age or a time. As for the relay, a time without a zone is UTC. */
function readTime(text, nowMs) {
  if (text === "0" || !text.replace(AGE_PART, "")) {
    const ageMs = [...text.matchAll(AGE_PART)].reduce((sum, [, amount, unit]) => sum + amount * UNITS_MS[unit], 0);
    return Math.max(nowMs - ageMs, 0);
  }
  const [, day, time = "00:00", zone = "Z"] = text.toUpperCase().match(TIME) ?? [];
  const ms = Date.parse(`${day}T${time}${zone}`);
  // A browser takes 31 February for a day in March.
  if (ms >= 0 && new Date(day).toISOString().startsWith(day)) return ms;
  throw new Error(`'${field(text)}' is neither a time such as 2026-03-04T05:06:07Z nor an age such as 2h`);
}

export function offerDestinations(status) {
  const names = Object.keys(status.destinations).filter((name) => status.destinations[name].state !== "removed");
  const options = names.map((name) => el("option", { value: name, "data-key": name }, name));
  show($("replay-to"), names.length !== 1 && el("option", { value: "" }, "Choose one"), options);
}

async function dryRun(signal) {
  const [to, which, query] = [$("replay-to").value, $("replay-which").selectedOptions[0], $("replay-query").value.trim()];
  const [from, upTo] = [$("replay-since").value.trim(), $("replay-until").value.trim()];
  const { at, destinations, inbox } = await get("status", {}, signal);
  // By the moment of the confirmation, an age or an end in the future would cover events that were not counted.
  const nowMs = Date.parse(at);
  const [sinceMs, untilMs] = [from ? readTime(from, nowMs) : 0, Math.min(readTime(upTo || "0", nowMs), nowMs)];
  const [since, until] = [sinceMs, untilMs].map((ms) => new Date(ms).toISOString());
  const choice = { to, since, until, q: query || null, ...(which.value && { [which.value]: true }) };
  const { replayed, left_out: leftOut, summarized, warnings } = await post("replay", { ...choice, dry_run: true }, signal);
  const remarks = [...warnings];
  if (leftOut) remarks.push(`this leaves out ${count(leftOut, "event")} with no route to ${to}. To send them, choose "All, whatever the routes say"`);
  if (inInbox(inbox) && nowMs - inbox.oldest_seconds * 1000 <= untilMs) {
    remarks.push(`the count leaves out ${count(inInbox(inbox), "request")} in the inbox, `
      + "and the replay takes any matching events that are routed by then");
  }
  if (!replayed) return show($("replay-result"), el("p", {}, `${leftOut ? "No route takes the matching events" : "No event matches"}, so there is nothing to replay.`), warningsOf(remarks));
  if (destinations[to].state !== "healthy") remarks.push(`${to} is ${destinations[to].state}, so the events will wait`);
  show($("replay-result"));
  confirmFirst({
    title: `Replay ${count(replayed, "event")} to ${to}?`,
    body: [
      facts("facts", [
        ["Events", which.text],
        ["Since", sinceMs ? instant(since) : "The start of the history"],
        ["Until", instant(until)],
        summarized && ["Saved by summaries", `${count(summarized.saved_events, "event")}, ${size(Math.max(summarized.saved_bytes, 0))}`],
        query && ["Search", field(query, 200)],
      ]),
      el("p", { class: "muted" }, `Replayed events skip the check for repeats, so ${to} may get them twice.`),
      warningsOf(remarks),
    ],
    verb: `Replay ${count(replayed, "event")}`,
    async run(stop) {
      $("replay").close();
      const reply = await post("replay", choice, stop);
      const news = reply.warnings.filter((warning) => !warnings.includes(warning));
      if (reply.replayed !== replayed) news.push(`the count was ${number(replayed)}, and the history has changed since`);
      return { done: `Queued ${count(reply.replayed, "event")} for ${to}.`, warnings: news };
    },
  });
}

function forget() {
  counting?.abort();
  show($("replay-result"));
}

onAction("replay", ({ to, since = $("since").value, until = to ? "" : $("until").value, which = "" }) => {
  const fields = { to: to ?? $("replay-to").value, query: to ? "" : $("query").value, since, until, which };
  for (const [name, value] of Object.entries(fields)) $(`replay-${name}`).value = value;
  $("replay").showModal();
});
onSubmit("replay-form", async () => {
  counting?.abort();
  const { signal } = (counting = new AbortController());
  show($("replay-result"), el("p", { class: "muted" }, "Counting…"));
  await dryRun(signal).catch((error) => signal.aborted || show($("replay-result"), el("p", { class: "failing" }, error.message)));
});
$("replay-form").addEventListener("input", forget);
$("replay").addEventListener("close", forget);
$("replay-cancel").addEventListener("click", () => $("replay").close());
