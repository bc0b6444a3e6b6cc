// A table of events that loads from the API, grows on request, and opens a row's trace.

import { get } from "./api.js";
import { $, el, empty, onAction, show, table } from "./dom.js";
import { moment, number } from "./format.js";

const [FIRST_ROWS, MOST_ROWS] = [10, 1000];

export function traceRow(item, time, ...cells) {
  const open = el("button", { type: "button", class: "link", "aria-label": `Trace ${item.id ?? item.ref}` }, item.id ?? "no id");
  return el("tr", { "data-action": "trace", "data-ref": item.ref, "data-key": item.ref },
    el("td", { class: "muted" }, moment(time)), el("td", {}, open), cells);
}

export class Listing {
  parameters = {};
  #limit = FIRST_ROWS;
  #loading = null;

  /** `view` has the API's `path`, the reply's `key`, `titles`, `row(item)` and `nothing()`. */
  constructor(id, view) {
    this.element = $(id);
    this.view = view;
    onAction(`more-${view.key}`, () => this.#load(Math.min(this.#limit * 5, MOST_ROWS)));
  }

  async ask(parameters) {
    this.parameters = parameters;
    this.element.ariaBusy = "true";
    await this.#load(FIRST_ROWS);
  }

  /** Rows stay put while someone is among them, unless `force`. Returns whether it loaded. */
  async refresh(force = false) {
    const inUse = this.element.querySelector("tbody:hover, tbody :focus-visible") || $("trace").open;
    return (force || !(this.#loading || inUse)) && this.#load(this.#limit);
  }

  async #load(limit) {
    this.#loading?.abort();
    const loading = (this.#loading = new AbortController());
    const reply = await get(this.view.path, { ...this.parameters, limit }, loading.signal).catch((error) => error);
    if (loading.signal.aborted) return false;
    [this.#limit, this.#loading, this.element.ariaBusy] = [limit, null, "false"];
    const failed = reply instanceof Error;
    show(this.element, failed ? el("p", { class: "empty failing", role: "alert" }, reply.message) : this.#content(reply));
    return !failed;
  }

  #content(reply) {
    const { key, titles, row, nothing } = this.view;
    const items = reply[key];
    if (!items.length) return empty(nothing());
    const more = el("button", { type: "button", class: "link", "data-action": `more-${key}` }, "Show more");
    return [
      table(titles, items.map(row)),
      reply.more && el("p", { class: "footnote" }, `The newest ${number(items.length)}.`, this.#limit < MOST_ROWS && more),
      reply.warnings?.map((warning) => el("p", { class: "footnote" }, `Note: ${warning}.`)),
    ];
  }
}
