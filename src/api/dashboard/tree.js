// The spanning tree, from the root on the left to the leaves on the right.

import { byId, html, show, svg } from "./dom.js";
import { advertisedTime, distance, time } from "./format.js";

/** @import { Peer, Status } from "./api.js" */
/** @typedef {{peer: Peer, depth: number, row: number, children: Place[]}} Place */

/** With more rows than this, they are packed close, and the charts move to their side. */
const ROOMY_ROWS_MAX = 8;
const LINK_WIDTH_MIN = 66;
const CHARACTER_WIDTH = 7.6;
/** What the ring and the cards' padding take of the tree's row. */
const RING_WIDTH = 446;
/** Names up to this long are never cut short. */
const NAME_LENGTH_KEPT = 10;
/** A tree that would have to shrink further scrolls instead. */
const SCALE_MIN = 0.7;

/**
 * Gives each leaf a row, and puts each parent in the middle of its children.
 * @param {Peer[]} peers
 * @returns {{places: Place[], rows: number}}
 */
function arrange(peers) {
  const unplaced = new Set(peers.toSorted((a, b) => a.name.localeCompare(b.name, "en", { numeric: true })));
  /** @type {Place[]} */
  const places = [];
  let rows = 0;
  /** @type {(peer: Peer, depth: number) => Place} */
  const place = (peer, depth) => {
    unplaced.delete(peer);
    const children = [...unplaced].filter((other) => other.parent === peer.name).map((child) => place(child, depth + 1));
    const row = children.length ? (children[0].row + children[children.length - 1].row) / 2 : rows++;
    places.push({ peer, depth, row, children });
    return places[places.length - 1];
  };
  // While the tree is being repaired it may have several tops.
  while (unplaced.size) place([...unplaced].find((peer) => peer.parent === null) ?? [...unplaced][0], 0);
  return { places, rows };
}

/** @type {(status: Status, peer: Peer) => string} */
function describe(status, peer) {
  const facts = [
    peer.name === status.name && "this peer",
    peer.connected ? peer.name === status.root && "root" : "unreachable",
    peer.state.replace("_", " "),
    peer.disk_stalled && "disk stalled",
    `weight ${peer.weight}`,
    peer.witness ? "witness" : `${peer.slots} slots`,
    peer.slots_incoming > 0 && `copying ${peer.slots_incoming} more`,
    peer.zone !== null && `zone ${peer.zone}`,
    distance(peer),
    ...peer.addresses,
  ];
  return `${peer.name}: ${facts.filter(Boolean).join(" · ")}`;
}

/**
 * What this peer measures itself is fresher than what the others advertise.
 * @type {(status: Status, parent: Peer, child: Peer) => string}
 */
function roundTrip(status, parent, child) {
  const other = parent.name === status.name ? child : child.name === status.name ? parent : null;
  if (other?.link && other.round_trip_ms) return time(other.round_trip_ms);
  return child.parent_round_trip_ms === null ? "" : advertisedTime(child.parent_round_trip_ms);
}

/**
 * @param {Status} status
 * @param {?string} chosen The name of the peer to tell more of.
 */
export function drawTree(status, chosen) {
  const { places, rows } = arrange(status.peers.filter((peer) => peer.connected));
  const isRoomy = rows <= ROOMY_ROWS_MAX;
  byId("cluster").classList.toggle("tall", !isRoomy);
  const [rowHeight, height] = isRoomy ? [Math.min(84, 280 / rows), 30] : [24, 20];
  const columns = 1 + Math.max(0, ...places.map(({ depth }) => depth));
  const longest = Math.max(...places.map(({ peer }) => peer.name.length), 6);
  const [narrowest, widest] = [Math.min(longest, NAME_LENGTH_KEPT), longest].map((length) => height + 12 + CHARACTER_WIDTH * length);
  const needed = columns * (narrowest + LINK_WIDTH_MIN) - LINK_WIDTH_MIN;
  byId("cluster").classList.toggle("deep", needed > byId("cluster").clientWidth - RING_WIDTH);
  const available = byId("tree").clientWidth;
  const columnWidth = Math.min(280, (available - 4 + LINK_WIDTH_MIN) / columns);
  const width = Math.max(narrowest, Math.min(columnWidth - LINK_WIDTH_MIN, widest));
  const step = Math.max(columnWidth, width + LINK_WIDTH_MIN);
  /** @type {(place: Place) => [number, number]} */
  const at = ({ depth, row }) => [2 + depth * step, (row + 0.5) * rowHeight];

  const links = places.flatMap((parent) => parent.children.flatMap((child) => {
    const [[left, from], [right, to]] = [at(parent), at(child)];
    const fork = left + width + 12;
    return [
      svg("path", { class: "link", d: `M${left + width} ${from}H${fork}V${to}H${right}` }),
      svg("text", { class: "trip faint end", x: right - 5, y: to - 8 }, roundTrip(status, parent.peer, child.peer)),
    ];
  }));
  const boxes = places.map((place) => {
    const [{ peer }, [x, y]] = [place, at(place)];
    const tone = !status.primary ? "warning" : peer.state === "ready" ? "good" : "moving";
    const roles = Object.entries({ root: status.root, own: status.name, chosen }).filter(([, name]) => name === peer.name);
    const [characters, room] = [[...peer.name], Math.floor((width - height - 6) / CHARACTER_WIDTH)];
    const name = characters.length > room ? `${characters.slice(0, room - 4).join("")}…${characters.slice(-3).join("")}` : peer.name;
    const notes = [peer.name === status.root && "root", peer.name === status.name && "this peer", peer.zone];
    return svg("g", { class: ["peer", tone, ...roles.map(([role]) => role)].join(" "), "data-choice": peer.name },
      svg("title", {}, peer.name),
      svg("rect", { x, y: y - height / 2, width, height, rx: height / 2 }),
      svg("circle", { cx: x + height / 2, cy: y, r: height / 2 - 3 }),
      svg("text", { class: "weight middle", x: x + height / 2, y }, peer.weight < 100 ? String(peer.weight) : "99+"),
      svg("text", { class: "name", x: x + height + 2, y }, name),
      svg("text", { class: "faint", x: x + 8, y: y + height / 2 + 10 }, rowHeight > 55 ? notes.filter(Boolean).join(" · ").slice(0, 32) : ""));
  });
  const [across, down] = [(columns - 1) * step + width + 4, rows * rowHeight];
  const scale = Math.max(SCALE_MIN, Math.min(1, available / across));
  const size = { viewBox: `0 0 ${across} ${down}`, width: Math.floor(across * scale), height: down * scale, overflow: "visible" };
  show("tree", svg("svg", { ...size, role: "img", "aria-label": `A tree of ${places.length} peers` }, ...links, ...boxes));

  show("absent", ...status.peers.filter((peer) => !peer.connected).map(({ name, weight }) =>
    html("li", {}, html("button", { "data-choice": name }, `${name} · weight ${weight} · unreachable`))));
  const peer = status.peers.find(({ name }) => name === chosen);
  const colours = status.primary ? "Green peers are ready; blue ones are catching up or leaving." : "Amber peers reach each other, but cannot commit writes.";
  show("chosen", peer ? describe(status, peer) : `${colours} Click one for its details and its slots.`);
}
