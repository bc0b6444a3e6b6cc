// Rate and backlog over time. The legend gives the latest values, or those under the pointer.

import { $, el, show } from "./dom.js";
import { clock, number, perSecond, short } from "./format.js";
import { points, rateAt } from "./timeline.js";

const [HEIGHT, LEFT, BOTTOM, COLORS] = [150, 38, 20, 6];
const LEAST_SMOOTHING_MS = 10_000;

let names = [];
let pointerX = null;

export function drawCharts(destinations = names) {
  names = destinations;
  const spanMs = $("span").value * 1000;
  const rate = (total) => (n) => rateAt(n, total, Math.max(spanMs / 60, LEAST_SMOOTHING_MS));
  const each = (at) => names.map((name, n) => ({ name, style: `series-${n % COLORS}`, dashes: dashes(n), at: at(name) }));
  const sum = (point) => Object.values(point.received).reduce((a, b) => a + b, 0);
  const received = { name: "received", style: "received", at: rate(sum), filled: true };
  const delivered = each((name) => rate((point) => point.delivered[name]));
  draw($("rate"), "Events a second", spanMs, [received, ...delivered], perSecond);
  const backlog = each((name) => (n) => points[n]?.backlog[name]);
  draw($("backlog"), "Backlog", spanMs, backlog, (value) => (value === undefined ? "–" : number(value)));
}

/** Each round of the colours has its own pattern: solid, dashed, and then dashed with ever more dots. */
const dashes = (n) => (n < COLORS ? undefined : `5 4${" 0 4".repeat(Math.floor(n / COLORS) - 1)}`);

/** The runs of [point's index, value] that may be joined by a line. */
function runs(shown, at) {
  const found = [[]];
  for (const n of shown) {
    const value = at(n);
    if (value === undefined || points[n].after_gap) found.push([]);
    if (value !== undefined) found.at(-1).push([n, value]);
  }
  return found.filter((run) => run.length);
}

/** The top of the axis: a round number whose half is whole. */
function ceiling(most) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return [2, 4, 6, 8, 10].find((step) => step * power >= most) * power;
}

function draw(figure, title, spanMs, series, format) {
  const [width, floor] = [figure.clientWidth, HEIGHT - BOTTOM];
  const startMs = (points.at(-1)?.at_ms ?? Date.now()) - spanMs;
  const shown = [...points.keys()].filter((n) => points[n].at_ms >= startMs);
  const x = (ms) => +(LEFT + ((ms - startMs) / spanMs) * (width - LEFT)).toFixed(1);
  const lines = series.map((one) => runs(shown, one.at));
  const top = ceiling(Math.max(0, ...lines.map((line) => Math.max(0, ...line.flat().map(([, value]) => value)))));
  const y = (value) => +(floor - (value / top) * (floor - 6)).toFixed(1);

  const path = (one, d) => el("path", { class: one.style, "stroke-dasharray": one.dashes, d });
  const paths = series.map((one, which) => lines[which].map((run) => {
    const edge = run.map(([n, value]) => `${x(points[n].at_ms)},${y(value)}`).join("L");
    return path(one, `M${edge}${one.filled ? `V${floor}H${x(points[run[0][0]].at_ms)}Z` : "h0"}`);
  }));
  const levels = [0, top / 2, top].map((value) => [
    el("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
    el("text", { x: LEFT - 7, y: y(value) + 4, "text-anchor": "end" }, short(value)),
  ]);
  const stepMs = spanMs / (spanMs > 900_000 ? 4 : 5);
  const ticks = [1, 2, 3, 4, 5]
    .map((n) => (Math.floor(startMs / stepMs) + n) * stepMs)
    .filter((ms) => x(ms) < width - 14)
    .map((ms) => el("text", { x: x(ms), y: HEIGHT - 4, "text-anchor": "middle" }, clock(ms, 5)));

  const pointed = pointerX === null ? undefined : (shown.findLast((n) => x(points[n].at_ms) <= pointerX) ?? shown[0]);
  const at = pointed === undefined ? null : points[pointed].at_ms;
  const legend = series.map((one) =>
    el("li", {}, el("svg", { "aria-hidden": "true" }, path(one, one.filled ? "M0,0H26V10H0Z" : "M1,5H25")),
      el("span", {}, one.name, el("strong", {}, format(one.at(pointed ?? points.length - 1))))),
  );
  show(
    figure,
    el("figcaption", {}, el("strong", {}, title), at && el("span", { class: "muted" }, ` at ${clock(at)} UTC`)),
    el("svg", { "aria-hidden": "true" }, levels, ticks, paths,
      at && el("line", { class: "cursor", x1: x(at), x2: x(at), y1: 0, y2: floor })),
    el("ul", { class: "legend" }, legend),
  );
}

for (const figure of [$("rate"), $("backlog")]) {
  for (const type of ["pointermove", "pointerleave"]) {
    figure.addEventListener(type, (event) => {
      pointerX = type === "pointermove" ? event.clientX - figure.getBoundingClientRect().left : null;
      drawCharts();
    });
  }
}
$("span").addEventListener("change", () => drawCharts());
addEventListener("resize", () => drawCharts());
