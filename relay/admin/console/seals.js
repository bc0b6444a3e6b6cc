// The newest digest of each sealed archive, and what its scheduled verification has found.

import { $, el, empty, facts, pill, prose, show } from "./dom.js";
import { statePill } from "./flow.js";
import { age, count, moment, number } from "./format.js";

export function drawSeals(status) {
  const sealed = Object.entries(status.destinations).filter(([, one]) => one.seal);
  if (!sealed.length) return show($("seal-list"), empty("No worker has reported one. An `archive` or `s3` destination with `seal` makes one."));
  show($("seal-list"), sealed.map(([name, one]) => entry(name, one, status)),
    el("p", { class: "footnote" }, el("span", {}, prose("The console does not check an archive. `relay verify` does, and `seal.verify_every` runs that on a schedule."))));
}

function entry(name, { seal, state, backlog }, status) {
  const problems = [...status.problems, ...status.notes].filter(({ code, text }) => code?.startsWith("seal_") && text.includes(` of ${name} `));
  const failing = problems.some(({ level }) => level === "failing");
  const check = seal.verification;
  return el("article", { class: "entry", "data-key": name },
    el("header", {}, el("h3", {}, name), failing ? pill("failing", "failing") : state !== "healthy" && statePill({ state })),
    problems.map(({ level, text }) => el("p", { class: level }, text)),
    facts("facts", [
      ["Newest digest", seal.number === null ? "none yet" : `number ${number(seal.number)}`],
      seal.at && ["Signed", `${moment(seal.at)} UTC`],
      seal.at && ["Age", age(seal.at, status)],
      seal.counted_from && [`Sealed from digest ${number(seal.counted_from)} on`, `${count(seal.events, "event")} in ${count(seal.objects, "file")}`],
      ["Waiting for a digest", count(seal.waiting, "file")],
      backlog && ["Not in the archive yet", count(backlog, "event"), state === "healthy" ? "" : "warning"],
      seal.head && ["Head", el("code", { class: "hash" }, seal.head)],
      ["Verification", check ? `${check.state}: ${check.text}` : "not scheduled", check && check.state !== "verified" ? "warning" : ""],
      check?.at && ["Verification ended", `${moment(check.at)} UTC`],
    ]));
}
