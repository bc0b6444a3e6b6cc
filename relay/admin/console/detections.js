// Each detection, and its latest findings. Each finding links to a search for its events.

import { $, cell, el, empty, pill, show, table } from "./dom.js";
import { count, field, moment, number } from "./format.js";

export function drawDetections({ detections = [] }) {
  if (!detections.length) return show($("detection-list"), empty("There is no detection. `detections` counts events, to notice mass cloning or password spraying."));
  const latest = detections.flatMap((one) => one.latest).sort((a, b) => b.last_at.localeCompare(a.last_at));
  show($("detection-list"), table(["Detection", "Destinations", "Matched", "Findings"], detections.map(detectionRow)),
    latest.length > 0 && table(["Latest findings (UTC)", "Detection", "Group", "Counted"], latest.map(findingRow)));
}

const detectionRow = ({ name, to, matched, findings }) =>
  el("tr", { "data-key": name }, cell("lead text", name), cell("text", to.join(", ")), cell("", number(matched)), cell("", number(findings)));

function findingRow(finding) {
  const group = Object.entries(finding.group).map(([path, value]) => `${path}: ${field(value)}`).join(", ");
  const search = new URLSearchParams({ q: finding.query, since: finding.since });
  const counted = count(finding.count, finding.distinct ? `${finding.distinct} value` : "event");
  return el("tr", { "data-key": finding.id },
    cell("lead", moment(finding.last_at)),
    cell("text", finding.name, " ", pill(finding.severity)),
    cell("text", group || "all events"),
    cell("text", el("a", { href: `#events?${search}`, title: "Show the events" }, counted)));
}
