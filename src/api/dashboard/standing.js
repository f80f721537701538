// The header's badge, which says in plain words how the cluster is.

import { Refusal, ask } from "./api.js";
import { byId, show } from "./dom.js";
import { counted } from "./format.js";

/** @import { Status } from "./api.js" */

/** @type {(tone: string, text: string) => void} */
export function drawStanding(tone, text) {
  byId("standing").className = `pill ${tone}`;
  show("standing", text);
  const name = byId("name").textContent;
  document.title = `${["warning", "error"].includes(tone) ? "⚠ " : ""}${name ? `${name} · ` : ""}pulsetree`;
}

/** @type {(status: Status) => [tone: string, text: string]} */
function judge({ name, primary, peers, problems, weight_connected, weight_total }) {
  if (!peers.some((peer) => peer.name === name)) return ["warning", "Joining the cluster"];
  if (!primary) return ["error", 2 * weight_connected > weight_total ? "Cannot write: choosing a root" : "Cannot write: no majority"];
  if (problems.some(({ severity }) => severity === "error")) return ["error", "Some requests fail"];
  const down = peers.filter((peer) => !peer.connected).length;
  if (down) return ["warning", `Working, with ${counted(down, "peer")} down`];
  const warnings = problems.filter(({ severity }) => severity === "warning").length;
  return warnings ? ["warning", `Working, with ${counted(warnings, "warning")}`] : ["good", "Healthy"];
}

/** @param {Status} status */
export function drawStatus(status) {
  show("name", status.name);
  show("identity", `cluster ${status.cluster_id.slice(0, 8)} · epoch ${status.epoch}`);
  drawStanding(...judge(status));
}

/** For a user who may not see the status. The badge is never green, since a peer may be down. */
export async function refreshHealth() {
  try {
    await ask("health");
    drawStanding("plain", "Connected");
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    drawStanding("error", error.code === "no_primary" ? "Cannot write: no majority" : "Some requests fail");
  }
}
