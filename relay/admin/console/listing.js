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
  /** For each page after the first, the parameters that find it. */
  #pages = [];
  #next;
  #counted = {};

  /**
   * `view` has the API's `path`, the reply's `key`, `titles`, `row(item)`, `nothing()` and perhaps `notes()`.
   * With `same(items)`, the parameters that find these very rows again, they stay current while they stay put.
   * With `total(parameters, signal)` too, a list that is cut short says of how many, and has pages.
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
    onAction(`turn-${view.key}`, async ({ older }) => {
      const first = this.#pages[0] ?? view.same(this.items);
      this.#pages = older ? [...this.#pages, { ...first, before: this.#next }] : this.#pages.slice(0, -1);
      this.element.closest("section").focus({ preventScroll: true });
      this.element.closest("section").scrollIntoView();
      await this.reload();
    });
  }

  async ask(parameters) {
    [this.parameters, this.#pages, this.#counted] = [parameters, [], {}];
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

  /** The rows come first, since counting can take long. Rows that are newer than the first page do not count. */
  async #count(signal) {
    const parameters = { ...this.parameters, ...(this.#pages[0] ?? this.view.same(this.items)), before: null };
    const key = JSON.stringify(parameters);
    if (key === this.#counted.key && !this.#counted.rough) return;
    const counted = await Promise.resolve(this.view.total(parameters, signal))
      .then((reply) => ({ ...reply, key }), (error) => ({ warnings: [`the events could not be counted: ${error.message}`] }));
    if (!signal.aborted) this.#counted = counted;
  }

  async #load(limit, kept = null) {
    this.#loading?.abort();
    const [loading, began] = [(this.#loading = new AbortController()), performance.now()];
    const parameters = { ...this.parameters, ...this.view.always, ...this.#pages.at(-1), ...(kept && this.view.same(kept)), limit };
    const reply = await get(this.view.path, parameters, loading.signal).catch((error) => error);
    if (loading.signal.aborted) return false;
    const failed = reply instanceof Error;
    [this.#limit, this.#next, this.element.ariaBusy] = [limit, reply.next, "false"];
    this.failed = failed && reply.status !== 400;
    this.items = failed ? [] : reply[this.view.key];
    this.#draw(reply, kept);
    Promise.resolve(this.view.total && reply.more && this.#count(loading.signal)).then(() => {
      if (loading.signal.aborted) return;
      if (reply.more) this.#draw(reply, kept);
      this.#loading = null;
      this.#restUntil = failed ? 0 : performance.now() + (performance.now() - began) * REST;
    });
    return !failed;
  }

  #draw(reply, kept) {
    const focused = this.element.contains(document.activeElement);
    show(this.element, reply instanceof Error ? el("p", { class: "empty failing", role: "alert" }, reply.message) : this.#content(reply, kept));
    if (focused && !this.element.contains(document.activeElement)) this.element.closest("section").focus({ preventScroll: true });
  }

  /** Which of the rows these are. Only a list that has them all may leave that open. */
  #extent(more) {
    const [skipped, shown, { total, rough }] = [this.#pages.length * MOST_ROWS, this.items.length, this.#counted];
    if (!more && !skipped) return this.view.total ? `${number(shown)} in all, as` : "As";
    const rows = skipped ? `Rows ${number(skipped + 1)} to ${number(skipped + shown)}` : `The newest ${number(shown)}`;
    if (!more) return `${rows}, the oldest that ${this.parameters.archive || "the history still"} has, as`;
    return total > skipped + shown ? `${rows} of ${rough ? "about " : ""}${number(total)}, as` : `${rows}, with more behind them, as`;
  }

  #content(reply, kept) {
    const { key, titles, row, nothing } = this.view;
    const all = new Set([...(reply.warnings ?? []), ...((reply.more && this.#counted.warnings) || []), ...(this.view.notes?.() ?? [])]);
    const warnings = [...all].filter((warning) => warning !== "the history is empty").map(note);
    const read = `of ${clock(relayNow())} UTC.`;
    const button = (words, action, older) => el("button", { type: "button", class: "link", "data-action": `${action}-${key}`, "data-older": older, "data-key": words }, words);
    const newer = this.#pages.length > 0 && button("Newer", "turn");
    if (!this.items.length) return [empty(newer ? "The history no longer has these events." : nothing()), el("p", { class: "footnote" }, `As ${read}`, newer), warnings];
    return [
      table(typeof titles === "function" ? titles() : titles, this.items.map(row)),
      el("p", { class: "footnote" },
        el("span", {}, `${this.#extent(reply.more)} ${read}`),
        newer,
        reply.more && (this.#limit < MOST_ROWS ? button("Show more", "more") : reply.next && button("Older", "turn", "yes")),
        kept && !newer && el("span", {}, "Newer events show when you leave the list.")),
      warnings,
    ];
  }
}
