// The status's problems. Their advice is written for the terminal: where this page can do the same, it offers that instead.

import { el, pill, prose } from "./dom.js";

const REPLAY = /`relay replay --to (?!NEW_NAME)(\S+) --since ([^\s`]+)(?: --until ([^\s`]+))?(?: --(only-\w+))?`/;

const muted = (...children) => el("p", { class: "muted" }, children);
const link = (name, words) => el("a", { href: `#dead?destination=${encodeURIComponent(name)}` }, words);

/** The button takes the command's place, and the rest of the advice stays. A token that only reads gets no button. */
function button(advice, command, label, data) {
  const rest = advice === `Run ${command}.` ? "" : advice.replace(`Run ${command}`, label).replace(`run ${command}`, label.toLowerCase());
  return [
    rest && el("p", { class: "muted writes" }, prose(rest)),
    el("p", { class: "writes" }, el("button", { type: "button", class: "small", ...data }, label)),
    el("p", { class: "muted only-reads" }, prose(advice)),
  ];
}

function replay(_, advice) {
  const [command, to, since, until = "", which = ""] = advice.match(REPLAY) ?? [];
  if (!command) return null;
  const data = { "data-to": to, "data-since": since, "data-until": until, "data-which": which.replace("-", "_") };
  return button(advice, command, "Replay them", { "data-action": "replay", "aria-haspopup": "dialog", ...data });
}

/** By the problem's code. The text of each starts with the destination's name. */
const REMEDIES = {
  destination_paused: (name, advice) =>
    button(advice, `\`relay resume ${name}\``, "Resume delivery",
      { "data-action": "hold", "data-name": name, "data-verb": "Resume", "aria-label": `Resume delivery to ${name}` }),
  dead_letters: (name) => muted(link(name, "See why"), ", then redrive or purge."),
  events_suspect: (name) =>
    muted("The relay keeps retrying these. ", link(name, "See why they fail"),
      prose(", then fix the cause, or make dead letters of them with `relay suspects reject`.")),
  events_skipped: replay,
  events_missed: replay,
};

/** The key keeps the focus from passing to another destination's button when a problem ends. */
export function problemItem({ code, level, text, advice }) {
  const [name] = text.split(" ");
  const remedy = REMEDIES[code]?.(name, advice) ?? (advice && muted(prose(advice)));
  return el("li", { "data-key": `${code} ${name}` }, pill(level, level), el("p", {}, text), remedy);
}
