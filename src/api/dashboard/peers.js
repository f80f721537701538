// The table of peers.

import { faint, html, pill, show, table } from "./dom.js";
import { counted, distance, size, whole } from "./format.js";

/** @import { Peer, Status } from "./api.js" */
/** @typedef {{name: string, version: string, disk_taken_bytes: number, disk_free_bytes: number, lag: number}} Vitals */

/** @type {(status: Status, peer: Peer) => HTMLElement} */
function state(status, peer) {
  if (!peer.connected) return pill("error", "unreachable");
  if (peer.disk_stalled) return pill("error", "disk stalled");
  if (!status.primary) return pill("warning", "cannot write");
  if (peer.disk_full) return pill("warning", "disk nearly full");
  return pill(peer.state === "ready" ? "good" : "moving", peer.state.replace("_", " "));
}

/** @type {(status: Status, vitals?: Vitals) => (Node | string)[]} */
function figures(status, vitals) {
  if (vitals === undefined) return [faint("–"), faint("–"), faint("–")];
  const { version, disk_taken_bytes: taken, disk_free_bytes: free, lag } = vitals;
  return [
    version === status.version ? version : pill("warning", version),
    html("span", {}, html("meter", { max: taken + Number(free), value: taken }), `${size(taken)} used, ${size(Number(free))} free`),
    lag ? counted(lag, "revision") : "none",
  ];
}

/** @type {(status: Status, vitals: Vitals[]) => void} */
export function drawPeers(status, vitals) {
  const rows = status.peers.toSorted((a, b) => a.name.localeCompare(b.name, "en", { numeric: true })).map((peer) => {
    const notes = [peer.name === status.root && "root", peer.name === status.name && "this peer", peer.witness && "witness", peer.zone];
    return [
      html("span", {}, html("strong", {}, peer.name), " ", faint(notes.filter(Boolean).join(" · "))),
      state(status, peer),
      ...figures(status, vitals.find(({ name }) => peer.connected && name === peer.name)),
      distance(peer) || faint("–"),
      whole(peer.weight),
      whole(peer.slots),
    ];
  });
  show("peers", table(["Peer", "State", "Version", "Disk", "Lag", "Round trip", "Weight", "Slots"], rows));
}
