// Sources, the relay and the destinations, with a wire between each; and the processes behind them.

import { post } from "./api.js";
import { $, cell, el, empty, facts, onAction, pill, show, table, toast } from "./dom.js";
import { age, count, duration, number, perSecond, size } from "./format.js";
import { gitlabPill } from "./gitlab.js";
import { currentRate } from "./timeline.js";

const TONES = { healthy: "ok", misconfigured: "failing" };
const toneOf = (state) => TONES[state] ?? "warning";
export const statePill = ({ state }) => pill(state, toneOf(state));

/** The requests that no worker has routed. Their events are in no other count. */
export const inInbox = ({ requests, spooled }) => requests + spooled;

export function drawFlow(status) {
  show($("sources"), Object.entries(status.sources).map(([name, source]) => sourceNode(name, source, status)));
  show($("hub"), hubNode(status));
  show($("destinations"), Object.entries(status.destinations).map(([name, one]) => destinationNode(name, one)));
  drawWires();
  const rows = status.processes.map((process) => processRow(process, status));
  const titles = ["Name", "State", "Roles", "Version", "Spool"];
  show($("process-list"), rows.length ? table(titles, rows) : empty("No process has reported."));
}

function node(name, tone, heading, ...body) {
  return el("article", { class: `panel node ${tone}`, "data-key": name, "aria-label": name },
    el("header", {}, el("h3", {}, name), heading), body);
}

function sourceNode(name, source, status) {
  const { gitlab } = source;
  const trouble = ["warning", "failing"].find((state) => state === gitlab?.state);
  const health = gitlab && ["GitLab", gitlabPill(gitlab)];
  if (!source.last_event_at) {
    const advice = gitlab?.streams === false ? "The relay polls GitLab's API." : "Point GitLab's audit streaming at /logs.";
    const words = inInbox(status.inbox) ? "No event routed yet. Requests wait in the inbox." : `No event yet. ${advice}`;
    const hint = el("p", { class: "muted" }, words);
    return node(name, trouble ?? "", null, hint, health && facts("facts", [health]));
  }
  return node(name, trouble ?? (source.configured ? "ok" : ""), !source.configured && pill("removed"), facts("facts", [
    health,
    ["Rate", perSecond(currentRate("received", name))],
    ["Last event", `${age(source.last_event_at, status)} ago`],
    ["Received", number(source.received)],
    source.unrouted && ["Unrouted", number(source.unrouted)],
    source.repeated && ["Repeats", number(source.repeated)],
    source.unparsed && ["Unparsed", number(source.unparsed)],
  ]));
}

function hubNode(status) {
  const { inbox, memory, history } = status;
  const live = (role) => status.processes.filter((process) => process.alive && process.roles.includes(role)).length;
  const [workers, ingresses] = [live("worker"), live("ingress")];
  const refused = Object.values(status.refused).reduce((sum, one) => sum + one.requests, 0);
  const bar = (bytes, style) => el("rect", { class: style, width: `${(100 * bytes) / memory.limit}%` });
  return node(workers ? count(workers, "worker") : "No worker", workers && ingresses ? "" : "failing", null,
    facts("facts", [
      ["Ingresses", number(ingresses), ingresses ? "" : "failing"],
      ["Inbox", count(inInbox(inbox), "request")],
      ["Refused", count(refused, "request")],
      ["History", history.since ? `${number(history.events)} in ${age(history.since, status)}` : "empty"],
      ["Memory", `${size(memory.queued + memory.history)} of ${size(memory.limit)}`],
    ]),
    el("svg", { class: "meter", "aria-hidden": "true" }, bar(memory.queued + memory.history, "history"), bar(memory.queued)),
  );
}

function destinationNode(name, one) {
  const [tone, verb] = [toneOf(one.state), one.state === "paused" ? "Resume" : "Pause"];
  const toggle = { "data-action": "hold", "data-name": name, "data-verb": verb, "aria-label": `${verb} ${name}` };
  const heading = el("div", {},
    el("span", { class: "muted" }, one.type),
    statePill(one),
    one.state !== "removed" && el("button", { type: "button", class: "small writes", ...toggle }, verb),
  );
  return node(name, tone, heading, facts("stats", [
    ["Rate", perSecond(currentRate("delivered", name))],
    ["Delivered", number(one.delivered)],
    one.already_there && ["Already there", number(one.already_there)],
    ["Backlog", number(one.backlog), one.backlog && tone !== "ok" ? tone : ""],
    ["Oldest", one.backlog ? duration(one.oldest_seconds) : "–"],
    ["Dead", number(one.dead), one.dead ? "warning" : ""],
    one.unenriched && ["Not enriched", number(one.unenriched)],
    one.summarized && ["Events saved", number(one.summarized.saved_events)],
    one.summarized && ["Bytes saved", size(Math.max(one.summarized.saved_bytes, 0))],
    one.suspects && ["Suspects", number(one.suspects), "warning"],
  ]));
}

function processRow(process, status) {
  const { spool } = process;
  const silent = !process.alive && !process.stopped;
  const state = process.alive
    ? [pill("alive", "ok"), ` for ${age(process.started_at, status)}`]
    : [pill(silent ? "silent" : "gone", spool.bytes ? "failing" : ""), ` seen ${age(process.seen_at, status)} ago`];
  const held = `${count(spool.requests, "request")}, ${count(spool.events, "event")} (${size(spool.bytes)})`;
  const none = silent ? "unknown" : "empty";
  const cells = [process.name, state, process.roles.join(", "), process.version, spool.bytes ? held : none];
  return el("tr", {}, cells.map((content, n) => cell(n ? "" : "lead", content)));
}

function drawWires() {
  const hub = $("hub").firstChild;
  if (!hub) return;
  const origin = $("flow").getBoundingClientRect();
  const port = (element, side) => {
    const box = element.getBoundingClientRect();
    return [box[side] - origin.left, box.top + box.height / 2 - origin.top];
  };
  const wire = (end, [x1, y1], [x2, y2]) => {
    const [middle, tone] = [(x1 + x2) / 2, ["ok", "warning", "failing"].find((t) => end.classList.contains(t))];
    return el("path", { class: tone, d: `M${x1},${y1}C${middle},${y1} ${middle},${y2} ${x2},${y2}` });
  };
  show(
    $("wires"),
    [...$("sources").children].map((source) => wire(source, port(source, "right"), port(hub, "left"))),
    [...$("destinations").children].map((target) => wire(target, port(hub, "right"), port(target, "left"))),
  );
}

new ResizeObserver(drawWires).observe($("flow"));

onAction("hold", async ({ name, verb }) => {
  const { paused } = await post(`destinations/${encodeURIComponent(name)}/${verb.toLowerCase()}`);
  toast(paused ? `Paused ${name}. Its events wait until it is resumed.` : `Resumed ${name}.`);
});
