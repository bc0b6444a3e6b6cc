// The routes, in the file's order, with how many events each has matched.

import { $, cell, el, empty, pill, show, table } from "./dom.js";
import { count, moment, number } from "./format.js";

export function drawRoutes({ routes, routes_since: since, routes_uncounted: uncounted, sources }) {
  if (!routes.length) return show($("route-list"), empty("There is no route, so no event goes to a destination."));
  const most = Math.max(1, ...routes.map((route) => route.matched));
  const row = ({ name, to, matched, configured }) =>
    el("tr", { "data-key": name },
      cell("lead text", name, !configured && [" ", pill("removed")]),
      cell("text", to.length ? to.map((one, n) => [el("span", { class: "name" }, one, n < to.length - 1 && ","), " "]) : "–"),
      cell("", el("span", { class: "gauge" }, el("span", { class: matched ? undefined : "muted" }, number(matched)),
        el("svg", { class: "meter", "aria-hidden": "true" }, el("rect", { width: `${(100 * matched) / most}%` })))));
  const unrouted = Object.values(sources).reduce((sum, source) => sum + source.unrouted, 0);
  const remarks = [
    since ? `Counted since ${moment(since)} UTC, or since a route was added.` : "No event has been counted yet.",
    uncounted && `These counts leave out ${count(uncounted, "event")} that an earlier release routed.`,
    "An event counts for every route that matches it.",
    unrouted && `In all, ${count(unrouted, "event")} matched no route.`,
  ];
  show($("route-list"), table(["Route", "Destinations", "Matched"], routes.map(row)),
    el("p", { class: "footnote" }, remarks.filter(Boolean).join(" ")));
}
