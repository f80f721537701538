// Putting numbers and other people's text into words that are safe and easy to read.

/** @import { Peer } from "./api.js" */

/** Peers advertise a shorter round trip as 0. It is `NEAR` in overlay/src/mesh/link.rs. */
const NEAR_MS = 3;

/** Control characters, and those that reverse the direction of the text after them. */
export const UNPRINTABLE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;

/** @type {(character: string) => string} */
const escaped = (character) => `\\u{${character.charCodeAt(0).toString(16)}}`;

/**
 * For text that must stay on one line.
 * @type {(text: string) => string}
 */
export const printable = (text) => text.replace(UNPRINTABLE, (it) => ({ "\n": "↵", "\r": "\\r", "\t": "\\t" })[it] ?? escaped(it));

/** @type {(text: string) => string} */
export const printableLines = (text) =>
  text.replaceAll("\r\n", "\n").replace(UNPRINTABLE, (it) => ("\n\t".includes(it) ? it : printable(it)));

/** @type {(count: number) => string} */
export const whole = (count) => Math.round(count).toLocaleString("en");

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(milliseconds: number) => string} */
export const time = (milliseconds) =>
  milliseconds < 0.1 ? "< 0.1 ms" : `${milliseconds < 10 ? milliseconds.toFixed(1) : whole(milliseconds)} ms`;

/**
 * A round trip that another peer has measured. Peers pass on only large changes.
 * @type {(milliseconds: number) => string}
 */
export const advertisedTime = (milliseconds) => (milliseconds < NEAR_MS ? `< ${NEAR_MS} ms` : `~${whole(milliseconds)} ms`);

/**
 * The round trip from this peer. That of a relayed route is a sum of advertised ones.
 * @type {(peer: Peer) => string}
 */
export function distance({ connected, link, round_trip_ms: milliseconds }) {
  if (!connected || milliseconds === null) return "";
  if (link) return `${milliseconds ? time(milliseconds) : advertisedTime(0)} by ${link.toUpperCase()}`;
  return `${advertisedTime(milliseconds)}${milliseconds < NEAR_MS ? " a link" : ""}, relayed`;
}

/** @type {(milliseconds: number) => string} */
export function duration(milliseconds) {
  const seconds = Math.round(milliseconds / 1000);
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${whole(seconds / 86_400)} days`;
}

/** @type {(bytes: number) => string} */
export function size(bytes) {
  if (bytes < 1024) return counted(bytes, "byte");
  const power = Math.min(5, Math.floor(Math.log2(bytes) / 10));
  const figure = bytes / 1024 ** power;
  return `${figure < 10 ? figure.toFixed(1) : whole(figure)} ${"KMGTP"[power - 1]}iB`;
}
