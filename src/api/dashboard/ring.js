// The ring of slots, with the state of each copy.

import { legend, show, svg } from "./dom.js";
import { whole } from "./format.js";

/** @typedef {{name: string, connected: boolean, slots: number[], incoming: number[]}} Holding */
/** @typedef {{slots: number, copies: number, peers: Holding[]}} Ring */

const SIZE = 250;
const BAND = 39;
/** With more copies, each track stands for a share of them. */
const TRACKS_MAX = 8;
/** From the inside out. */
const TONES = ["marked", "held", "error", "moving", "missing"];

/**
 * The tone of each copy of each slot.
 * @type {(ring: Ring, chosen: ?string) => string[][]}
 */
function copiesBySlot({ slots, copies, peers }, chosen) {
  const all = Array.from({ length: slots }, () => /** @type {string[]} */ ([]));
  for (const peer of peers) {
    for (const slot of peer.slots) all[slot].push(peer.name === chosen ? "marked" : peer.connected ? "held" : "error");
    for (const slot of peer.incoming) all[slot].push("moving");
  }
  for (const tones of all) {
    while (tones.length < copies) tones.push("missing");
    tones.sort((a, b) => TONES.indexOf(a) - TONES.indexOf(b));
  }
  return all;
}

/**
 * @param {Ring} ring
 * @param {?string} chosen The name of the peer whose slots are marked.
 */
export function drawRing(ring, chosen) {
  const bySlot = copiesBySlot(ring, chosen);
  const most = Math.max(...bySlot.map((tones) => tones.length));
  const tracks = Math.min(most, TRACKS_MAX);
  const thickness = Math.min(18, BAND / tracks);
  const arcs = [];
  for (let track = 0; track < tracks; track++) {
    const radius = SIZE / 2 - (tracks - track - 0.5) * thickness;
    const copy = tracks === most ? track : Math.round((track * (most - 1)) / (tracks - 1));
    /** @type {(slot: number) => string} */
    const point = (slot) => {
      const angle = (2 * Math.PI * slot) / ring.slots;
      return `${(radius * Math.sin(angle)).toFixed(2)} ${(-radius * Math.cos(angle)).toFixed(2)}`;
    };
    for (const tone of TONES) {
      const pieces = bySlot.map((tones, slot) =>
        tones[copy] !== tone ? "" : `${bySlot[slot - 1]?.[copy] === tone ? "" : `M${point(slot)}`}L${point(slot + 1)}`);
      arcs.push(svg("path", { class: tone, d: pieces.join(""), "stroke-width": thickness - 1.5 }));
    }
  }

  const plain = copiesBySlot(ring, null);
  const sound = plain.filter((tones) => tones.filter((tone) => tone === "held").length >= ring.copies).length;
  const caption = `slots have ${ring.copies === 1 ? "their copy" : `all ${ring.copies} copies`}`;
  const frame = { width: SIZE, height: SIZE, viewBox: `${-SIZE / 2} ${-SIZE / 2} ${SIZE} ${SIZE}` };
  /** @type {(tone: string, words: string) => [string, string]} */
  const entry = (tone, words) => [tone, `${whole(plain.flat().filter((it) => it === tone).length)} ${words}`];
  const entries = [entry("held", "held"), entry("error", "unreachable"), entry("moving", "moving"), entry("missing", "missing")];
  if (chosen !== null) entries.push(["marked", `on ${chosen}`]);
  show("ring",
    svg("svg", { ...frame, role: "img", "aria-label": `${sound} of ${ring.slots} ${caption}` }, ...arcs,
      svg("text", { class: "big middle", y: -10 }, `${sound} of ${ring.slots}`),
      svg("text", { class: "faint middle", y: 16 }, caption)),
    legend(entries));
}
