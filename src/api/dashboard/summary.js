// The headline figures and the problems.

import { html, show } from "./dom.js";
import { whole } from "./format.js";

/** @import { Status } from "./api.js" */

/** @param {Status} status */
export function drawSummary(status) {
  const { primary, peers, failures_tolerated: spare } = status;
  const reached = peers.filter((peer) => peer.connected).length;
  const tiles = [
    ["Peers reachable", `${reached} of ${peers.length}`, reached < peers.length ? "warning" : ""],
    ["Weight reachable", `${status.weight_connected} of ${status.weight_total}`, primary ? "" : "error"],
    ["More failures it can take", primary ? String(spare) : "–", spare > 0 ? "good" : "warning"],
    ["Keys on this peer", whole(status.keys), ""],
    ["Revision", String(status.revision), ""],
  ];
  show("tiles", ...tiles.map(([label, figure, tone]) => html("div", { class: tone }, html("dt", {}, label), html("dd", {}, figure))));
  show("problems", ...status.problems.map(({ severity, message, advice }) =>
    html("p", { class: `problem ${severity}` }, html("strong", {}, message), " ", html("span", {}, ...withCode(advice)))));
}

/** @type {(text: string) => (Node | string)[]} */
const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));
