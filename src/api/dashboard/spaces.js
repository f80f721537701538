// Choosing a space, and the table of all the spaces.

import { ask, space } from "./api.js";
import { byId, display, faint, html, inputById, pill, show, table } from "./dom.js";

/**
 * @typedef {object} Space
 * @property {string} name
 * @property {string[]} peers
 * @property {boolean} primary
 * @property {?string} root
 * @property {number} revision
 * @property {number} failures_tolerated
 * @property {boolean} rebalancing
 * @property {{code: string, severity: string, message: string}[]} problems
 */

/** The list asks a peer of every space, so it is read less often than the status. */
const REST_MS = 3000;

/** @type {string[]} */
let offered = [];
let [isReading, readAt] = [false, -Infinity];

/** @type {(name: string) => string} */
const linkTo = (name) => `?space=${encodeURIComponent(name)}`;

/** @param {string[]} names */
export function offerSpaces(names) {
  const all = [...new Set([...names, space()])];
  if (all.join() === offered.join()) return;
  offered = all;
  show("space", ...all.map((name) => html("option", { value: name }, name)));
  inputById("space").value = space();
  display({ "space-choice": all.length > 1 || space() !== "default" });
}

/** @type {(space: Space) => HTMLElement} */
function health({ primary, rebalancing, problems }) {
  const has = (/** @type {string} */ severity) => problems.some((it) => it.severity === severity);
  if (problems.some(({ code }) => code === "space_unreachable")) return pill("error", "out of reach");
  if (!primary) return pill("error", "cannot write");
  if (has("error")) return pill("error", "some requests fail");
  if (has("warning")) return pill("warning", "working");
  return rebalancing ? pill("moving", "moving") : pill("good", "healthy");
}

/** @param {Space[]} spaces */
function draw(spaces) {
  offerSpaces(["default", ...spaces.map(({ name }) => name)]);
  const rows = spaces.map((it) => [
    html("a", { href: linkTo(it.name) }, html("strong", {}, it.name)),
    health(it),
    it.peers.join(", "),
    it.root ?? faint("–"),
    it.primary ? String(it.failures_tolerated) : faint("–"),
    faint(it.problems[0]?.message ?? ""),
  ]);
  show("spaces", table(["Space", "State", "Peers", "Root", "More failures it can take", "Note"], rows));
  display({ "spaces-card": space() === "default" && spaces.length > 0 });
}

/** It never holds the rest of the page up. If it fails, the header tells why. */
export function refreshSpaces() {
  if (isReading || performance.now() - readAt < REST_MS) return;
  isReading = true;
  ask("v1/spaces").then(({ spaces }) => draw(spaces), () => {}).finally(() => {
    [isReading, readAt] = [false, performance.now()];
  });
}

// A fresh page, so that nothing of one space is ever shown or saved in another.
byId("space").addEventListener("change", () => location.assign(`${linkTo(inputById("space").value)}${/^#\w*/.exec(location.hash)?.[0] ?? ""}`));
