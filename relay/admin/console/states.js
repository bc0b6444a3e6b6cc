// What became of an event at a destination. Only "delivered" looks good, and a state that is new here looks bad.

const TONES = { delivered: "ok", waiting: "warning", "not checked": "warning", purged: "", moved: "", summarized: "" };

export const toneOf = (state) => TONES[state] ?? "failing";
