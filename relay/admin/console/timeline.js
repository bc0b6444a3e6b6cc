// The last hour of totals, as the relay has sampled them.

import { get } from "./api.js";

const KEPT_MS = 3_600_000;
const CURRENT_MS = 10_000;

export const points = [];

export async function extend(signal) {
  points.push(...(await get("timeline", { after_ms: points.at(-1)?.at_ms }, signal)).points);
  while (points.length && points[0].at_ms < points.at(-1).at_ms - KEPT_MS) points.shift();
}

/** Events a second at point `n`, over at least `overMs` where the total is known that far back without a gap. */
export function rateAt(n, total, overMs) {
  const joined = (m) => m > 0 && !points[m].after_gap && total(points[m]) >= 0 && total(points[m - 1]) >= 0;
  let earlier = n;
  while (joined(earlier) && points[n].at_ms - points[earlier].at_ms < overMs) earlier -= 1;
  if (earlier === n) return undefined;
  const [from, to] = [points[earlier], points[n]];
  return (Math.max(total(to) - total(from), 0) * 1000) / (to.at_ms - from.at_ms);
}

export const currentRate = (kind, name) => rateAt(points.length - 1, (point) => point[kind][name], CURRENT_MS);

let aheadMs = 0;

/** The relay's clock may differ from the browser's. */
export const setClock = (status) => (aheadMs = Date.parse(status.at) - Date.now());
export const relayNow = () => Date.now() + aheadMs;
