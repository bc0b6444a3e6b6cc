// Builds and updates elements. Text only ever becomes a text node, never markup.

const SVG_TAGS = new Set(["svg", "path", "line", "rect", "text"]);
// Control characters and bidirectional overrides, which could disguise a stranger's text.
const ACTIVE = /[\x00-\x09\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;
const TOAST_MS = 6000;

export const $ = (id) => document.getElementById(id);

const inert = (text) => text.replace(ACTIVE, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);
const toNode = (child) => (child instanceof Node ? child : document.createTextNode(inert(String(child))));

export function el(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...present(children).map(toNode));
  return element;
}

/** Makes `parent` hold `children`, changing only what differs, so that focus and selection survive. */
export function show(parent, ...children) {
  const wanted = present(children).map(toNode);
  wanted.forEach((next, n) => {
    const current = parent.childNodes[n];
    if (!current) parent.append(next);
    else if (current.nodeName !== next.nodeName || current.dataset?.key !== next.dataset?.key) current.replaceWith(next);
    else if (next.nodeType !== Node.TEXT_NODE) update(current, next);
    else if (current.data !== next.data) current.data = next.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(current, next) {
  for (const name of current.getAttributeNames()) {
    if (!next.hasAttribute(name) && name !== "aria-disabled") current.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (current.getAttribute(name) !== value) current.setAttribute(name, value);
  }
  show(current, [...next.childNodes]);
}

export const pill = (word, tone = "") => el("span", { class: `pill ${tone}` }, word);
export const cell = (kind, ...children) => el("td", { class: kind || undefined }, children);
export const note = (text) => el("p", { class: "footnote" }, el("span", {}, "Note: ", prose(text.replace(/\.?$/, "."))));
export const empty = (text) => el("p", { class: "empty" }, prose(text));

/** The relay's own sentences put commands in backticks. */
export const prose = (text) => text.split("`").map((part, n) => (n % 2 ? el("code", {}, part) : part));

/** `pairs` are [term, value, tone]. */
export function facts(kind, pairs) {
  const row = ([term, value, tone]) => el("div", {}, el("dt", {}, term), el("dd", { class: tone }, value));
  return el("dl", { class: kind }, pairs.filter(Boolean).map(row));
}

/** `rows` are `tr` elements. Each cell learns its title, which a narrow screen shows beside it. */
export function table(titles, rows) {
  for (const row of rows) [...row.cells].forEach((cell, n) => (cell.dataset.label = titles[n]));
  const head = el("tr", {}, titles.map((title) => el("th", { scope: "col" }, title)));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, rows));
}

let toastTimer;
export function toast(text, tone = "") {
  $("toast").className = tone;
  show($("toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show($("toast")), TOAST_MS);
}

/**
 * Runs `handler(dataset)` on a click inside an element with this `data-action`, one run at a time.
 * The second half of a double click is ignored: by then the button may say the opposite, or be another one.
 */
export function onAction(action, handler) {
  document.addEventListener("click", async (event) => {
    const target = event.target.closest("[data-action]");
    if (target?.dataset.action !== action || target.hasAttribute("aria-disabled") || event.detail > 1) return;
    target.setAttribute("aria-disabled", "true");
    try {
      await handler({ ...target.dataset });
    } catch (error) {
      toast(error.message, "failing");
    } finally {
      target.removeAttribute("aria-disabled");
    }
  });
}

export function onSubmit(id, handler) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handler();
  });
}
