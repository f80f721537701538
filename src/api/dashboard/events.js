// What has happened to the cluster lately, as this peer saw it.

import { html, show } from "./dom.js";
import { duration, printable } from "./format.js";

/** @typedef {{age_ms: number, severity: string, message: string}} ClusterEvent */

/** @param {ClusterEvent[]} events The oldest first. */
export function drawEvents(events) {
  show("events", ...events.toReversed().map(({ age_ms, severity, message }) =>
    html("li", { class: severity }, html("span", {}, printable(message)), html("small", {}, `${duration(age_ms)} ago`))));
}
