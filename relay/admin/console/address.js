// The page's address holds the section, the searches and the open trace: `#events?q=acme&since=1h&trace=42`.
// All of it stands in the fragment, which a browser sends to no server, so no proxy logs a search.

import { $ } from "./dom.js";

const KEYS = ["q", "archive", "since", "until", "destination", "reason", "trace", "ref"];
const ARRIVAL_MS = 3000;
const links = [...document.querySelectorAll("nav a")].map((link) => [link.hash.slice(1), link]);
const followers = [];

let entered = false;
/** Lists load after the page has gone to a section, and move it. The page follows until the operator takes over. */
let arriving = false;

/** `section`, and each of the keys. What the address lacks is "". */
export function place() {
  const [, section, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const given = new URLSearchParams(query);
  const known = links.some(([name]) => name === section);
  return { section: known ? section : "", ...Object.fromEntries(KEYS.map((key) => [key, given.get(key) ?? ""])) };
}

function href(changes) {
  const next = { ...place(), ...changes };
  const query = new URLSearchParams(KEYS.filter((key) => next[key]).map((key) => [key, next[key]]));
  return `#${next.section}${query.size ? `?${query}` : ""}`;
}

export function go(changes) {
  if (href(changes) === href({})) return;
  history.pushState(null, "", href(changes));
  announce();
}

/** Calls `follower(place)` after signing in, and whenever one of these keys changes. */
export const follow = (keys, follower) => followers.push({ keys, follower });

function announce() {
  if (!entered) return;
  const now = place();
  for (const [section, link] of links) link.href = href({ section, trace: "", ref: "" });
  for (const one of followers) {
    const values = JSON.stringify(one.keys.map((key) => now[key]));
    if (values === one.values) continue;
    one.values = values;
    one.follower(now);
  }
}

function visit(section) {
  $(section)?.focus({ preventScroll: true });
  $(section)?.scrollIntoView();
}

/** Goes where the address says, once the page has something to show. */
export function enter() {
  if (entered) return;
  entered = arriving = true;
  visit(place().section);
  announce();
  setTimeout(() => (arriving = false), ARRIVAL_MS);
}

export function leave() {
  entered = false;
  for (const one of followers) one.values = undefined;
}

/** A click with one of these keys asks the browser for a new tab or window. */
export const modified = (event) => event.ctrlKey || event.metaKey || event.shiftKey || event.altKey;

for (const [section, link] of links) {
  link.addEventListener("click", (event) => {
    if (modified(event)) return;
    event.preventDefault();
    go({ section });
    visit(section);
  });
}

/** The section at the top of the screen. The chosen one wins while it shows: it may have a neighbour, or be the last. */
function markCurrent() {
  const top = document.querySelector("nav").getBoundingClientRect().bottom + 40;
  const box = (section) => $(section).getBoundingClientRect();
  const [first] = links.find(([section]) => box(section).bottom > top) ?? [];
  const { section: chosen } = place();
  const atTheEnd = scrollY + innerHeight >= document.documentElement.scrollHeight - 1;
  const wins = first && chosen && box(chosen).bottom > top && (atTheEnd || box(chosen).top === box(first).top);
  for (const [section, link] of links) link.ariaCurrent = section === (wins ? chosen : first) ? "location" : null;
}

addEventListener("scroll", markCurrent, { passive: true });
follow(["section"], markCurrent);
for (const type of ["keydown", "pointerdown", "wheel", "popstate"]) addEventListener(type, () => (arriving = false), { passive: true });
new ResizeObserver(() => {
  if (arriving) $(place().section)?.scrollIntoView();
  markCurrent();
}).observe(document.querySelector("main"));

let seen = place().section;
follow(["section"], ({ section }) => (seen = section));
history.scrollRestoration = "manual";
addEventListener("popstate", () => {
  const { section } = place();
  if (entered && section !== seen) section ? visit(section) : scrollTo(0, 0);
  announce();
});
