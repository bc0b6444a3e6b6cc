// A table that loads from the API, grows on request, and says how old it is.

import { go, modified } from "./address.js";
import { get } from "./api.js";
import { $, cell, el, empty, note, onAction, show, table } from "./dom.js";
import { clock, field, moment, number } from "./format.js";
import { relayNow } from "./timeline.js";

const [FIRST_ROWS, MOST_ROWS] = [10, 1000];
/** A list that took a second to load waits this many before it loads by itself again. */
export const REST = 8;

/** A row that opens the event's trace. */
export function traceRow(section, item, time, ...cells) {
  const link = { href: `#${section}?ref=${item.ref}`, "aria-label": `Trace ${field(item.id ?? item.ref)}` };
  const key = `${item.ref} ${item.destination ?? ""}`;
  return el("tr", { "data-section": section, "data-ref": item.ref, "data-key": key },
    cell("time", moment(time)), cell("id", el("a", link, field(item.id ?? "no id", 40))), cells);
}

document.addEventListener("click", (event) => {
  const row = event.target.closest("tr[data-section]");
  if (!row || modified(event) || (!event.target.closest("a") && !getSelection().isCollapsed)) return;
  event.preventDefault();
  row.querySelector("a").focus({ preventScroll: true });
  go({ section: row.dataset.section, ref: row.dataset.ref, trace: "" });
});

export class Listing {
  parameters = {};
  items = [];
  /** The last load failed, and another try may succeed. */
  failed = false;
  #limit = FIRST_ROWS;
  #loading = null;
  #restUntil = 0;
  #version;
  #keptVersion;

  /**
   * `view` has the API's `path`, the reply's `key`, `titles`, `row(item)` and `nothing()`.
   * With `same(items)`, the parameters that find these very rows again, they stay current while they stay put.
   */
  constructor(id, view) {
    this.element = $(id);
    this.view = view;
    onAction(`more-${view.key}`, async () => {
      const shown = this.items.length;
      await this.#load(Math.min(this.#limit * 5, MOST_ROWS));
      const next = this.element.querySelector(`tbody tr:nth-child(${shown + 1}) a`);
      (next ?? this.element.querySelector("button") ?? this.element.closest("section")).focus({ preventScroll: true });
    });
  }

  async ask(parameters) {
    this.parameters = parameters;
    this.element.ariaBusy = "true";
    await this.#load(FIRST_ROWS);
  }

  /** Loads again if `version` has changed, or if the last try failed. Rows stay put while someone is among them. */
  async follow(version) {
    if (this.#loading || performance.now() < this.#restUntil || (version === this.#version && !this.failed)) return;
    if (!this.#inUse()) {
      if (await this.#load(this.#limit)) this.#version = version;
    } else if (this.view.same && version !== this.#keptVersion) {
      if (await this.#load(this.#limit, this.items)) this.#keptVersion = version;
    }
  }

  reload() {
    return this.#load(this.#limit);
  }

  #inUse() {
    const pointed = matchMedia("(hover: hover)").matches && this.element.querySelector("tr[data-ref]:hover");
    return this.items.length && (pointed || this.element.querySelector("tbody :focus-visible") || $("trace").open);
  }

  async #load(limit, kept = null) {
    this.#loading?.abort();
    const [loading, began] = [(this.#loading = new AbortController()), performance.now()];
    const parameters = { ...this.parameters, ...this.view.always, ...(kept && this.view.same(kept)), limit };
    const reply = await get(this.view.path, parameters, loading.signal).catch((error) => error);
    if (loading.signal.aborted) return false;
    [this.#limit, this.#loading, this.element.ariaBusy] = [limit, null, "false"];
    const failed = reply instanceof Error;
    this.failed = failed && reply.status !== 400;
    this.#restUntil = failed ? 0 : performance.now() + (performance.now() - began) * REST;
    this.items = failed ? [] : reply[this.view.key];
    const focused = this.element.contains(document.activeElement);
    show(this.element, failed ? el("p", { class: "empty failing", role: "alert" }, reply.message) : this.#content(reply, kept));
    if (focused && !this.element.contains(document.activeElement)) this.element.closest("section").focus({ preventScroll: true });
    return !failed;
  }

  #content(reply, kept) {
    const { key, titles, row, nothing } = this.view;
    const warnings = (reply.warnings ?? []).filter((warning) => warning !== "the history is empty").map(note);
    const read = `of ${clock(relayNow())} UTC.`;
    if (!this.items.length) return [empty(nothing()), el("p", { class: "footnote" }, `As ${read}`), warnings];
    const more = el("button", { type: "button", class: "link", "data-action": `more-${key}` }, "Show more");
    return [
      table(titles, this.items.map(row)),
      el("p", { class: "footnote" },
        el("span", {}, reply.more && !kept ? `The newest ${number(this.items.length)}, as` : "As", ` ${read}`),
        reply.more && this.#limit < MOST_ROWS && more,
        kept && el("span", {}, "Newer events show when you leave the list.")),
      warnings,
    ];
  }
}
