// Asks before events are queued in bulk, then queues them and tells how it ended.

import { $, el, onAction, prose, show, toast } from "./dom.js";

const [dialog, yes, no] = [$("confirm"), $("confirm-yes"), $("confirm-no")];

let offered = null;
let running = null;

export const busy = () => running !== null;

export const warningsOf = (texts) =>
  texts.map((text) => el("p", { class: "warning" }, prose(`Note: ${text.replace(/\.?$/, ".")}`)));

function present(title, body, noLabel, yesLabel = null) {
  show($("confirm-title"), title);
  show($("confirm-body"), body);
  show(no, noLabel);
  show(yes, yesLabel);
  yes.hidden = !yesLabel;
}

/**
 * `job` has a `title`, a `body` and the button's `verb`. Without a verb there is nothing to confirm.
 * `job.run(signal)` gives `{done, warnings}`. While one job runs, the dialog shows that one instead.
 * A count can end late, so a job never replaces what the operator is reading.
 */
export function confirmFirst(job) {
  if (dialog.open) return;
  if (running) {
    presentRunning(warningsOf(["what you have just asked for has not started. Ask again when this has ended"]));
  } else {
    offered = job;
    present(job.title, job.body, job.verb ? "Cancel" : "Close", job.verb);
  }
  dialog.showModal();
}

function presentRunning(remarks = []) {
  present("Queueing…", [
    el("p", {}, `Under way: ${offered.title.replace(/\?$/, ".")}`),
    el("p", {}, "Live events go first, so this can take a while. It stops if you close this tab."),
    remarks,
    el("button", { type: "button", class: "small", "data-action": "stop" }, "Stop"),
  ], "Hide");
}

/** Bad news waits until it is read. Good news may pass. */
function report(title, remarks) {
  if (remarks.length) {
    present(title, remarks, "Close");
    if (!dialog.open) dialog.showModal();
    no.focus();
  } else {
    dialog.close();
    toast(title);
  }
}

yes.addEventListener("click", async (event) => {
  if (event.detail > 1) return; // The first half of this double click has opened the question.
  running = new AbortController();
  presentRunning();
  no.focus();
  try {
    const { done, warnings } = await offered.run(running.signal);
    report(done, warningsOf(warnings));
  } catch (error) {
    const partly = el("p", {}, "If any events were queued before that, Actions says how many.");
    if (running.signal.aborted) report("Stopped", [partly]);
    else report("That failed", [el("p", { class: "failing" }, error.message), partly]);
  } finally {
    running = null;
  }
});
onAction("stop", () => running?.abort());
no.addEventListener("click", () => dialog.close());
addEventListener("beforeunload", (event) => running && event.preventDefault());
