// The leases and their keys. Each lease's keys take a request, so they are read a few at a time.

import { readableParts } from "./access.js";
import { LOCAL_NOTE, ask, explain, isRefusal, read } from "./api.js";
import { fromField, label, prefixSpan } from "./bytes.js";
import { display, faint, html, inputById, nothing, onClick, show, table } from "./dom.js";
import { folderOf } from "./folders.js";
import { counted, duration, whole } from "./format.js";
import { queueOf, refreshLocks } from "./locks.js";
import { keysLink } from "./place.js";

/** @import { Long } from "./api.js" */
/** @import { Bytes } from "./bytes.js" */
/** @typedef {{id: Long, ttl: number, remaining_ms: number}} Lease */

/**
 * The first `keys` of a lease's `count`, the locks among them all, and when to read them again.
 * @typedef {{keys: Bytes[], count: number, queues: Bytes[], lack: string, due: number}} Contents
 */

const PAGE_LEASES = 25;
const KEYS_NAMED = 3;
const READS_AT_ONCE = 4;
/** One refresh starts reads for this long, and reads this many leases again that are not on the page. */
const [READING_MS, REREADS_MAX] = [1000, 15];
const REST_MIN_MS = 2000;
/** A lease's keys are read again after this many times as long as they took. */
const REST_FACTOR = 30;
const DENIED = "Some are not yours to read";

/** @type {Lease[]} */
let leases = [];
/** @type {Map<Long, Contents>} */
const contents = new Map();
let [first, isRefreshing] = [0, false];
/** What the user could read when the contents were read. */
let reach = "";

/** @param {Long} id */
async function readContents(id) {
  const started = performance.now();
  const [keys, lack] = await ask(`v1/leases/${id}/keys`).then(
    (/** @type {{keys: object[]}} */ answer) => /** @type {const} */ ([answer.keys.map((it) => fromField(it, "key") ?? ""), "none"]),
    (error) => /** @type {const} */ ([[], isRefusal(error, "permission_denied") ? DENIED : explain(error)]));
  const [queues, now] = [keys.flatMap((key) => queueOf(key, id) ?? []), performance.now()];
  // The peer logs each refusal.
  const due = lack === DENIED ? Infinity : now + Math.max(REST_MIN_MS, REST_FACTOR * (now - started));
  contents.set(id, { keys: keys.slice(0, KEYS_NAMED), count: keys.length, queues, lack, due });
}

/** Those on the page go first, and then those that have waited longest. */
async function readSomeContents() {
  /** @type {(lease: Lease) => number} */
  const due = ({ id }) => contents.get(id)?.due ?? 0;
  const now = performance.now();
  const page = leases.slice(first, first + PAGE_LEASES).filter((lease) => due(lease) <= now);
  const unread = leases.filter(({ id }) => !contents.has(id));
  const old = leases.filter((lease) => contents.has(lease.id) && due(lease) <= now).sort((a, b) => due(a) - due(b));
  const queue = new Set([...page, ...unread, ...old.slice(0, REREADS_MAX)]).values();
  await Promise.all(Array.from({ length: READS_AT_ONCE }, async () => {
    for (const { id } of queue) if (performance.now() - now < READING_MS) await readContents(id);
  }));
}

/** @type {(known?: Contents) => HTMLElement} */
function keysCell(known) {
  if (!known?.count) return faint(known?.lack ?? "…");
  const links = known.keys.map((key) => html("a", { href: keysLink(folderOf(key), key) }, label(key)));
  return html("div", { class: "several" }, ...links, known.count > KEYS_NAMED ? faint(`and ${whole(known.count - KEYS_NAMED)} more`) : "");
}

function draw() {
  if (first >= leases.length) first = 0;
  const rows = leases.slice(first, first + PAGE_LEASES).map(({ id, ttl, remaining_ms }) => [
    String(id),
    html("span", {}, html("meter", { max: 1000 * ttl, value: remaining_ms }), `${duration(remaining_ms)} of ${duration(1000 * ttl)}`),
    keysCell(contents.get(id)),
  ]);
  show("leases", rows.length ? table(["Lease", "Time left", "Keys"], rows) : nothing("There are no leases."));
  display({ "lease-pages": leases.length > PAGE_LEASES });
  inputById("previous-leases").disabled = first === 0;
  inputById("next-leases").disabled = first + PAGE_LEASES >= leases.length;
}

export async function refreshLeases() {
  if (isRefreshing) return;
  isRefreshing = true;
  try {
    /** @type {{leases: Lease[], isLocal: boolean}} */
    const answer = await read("v1/leases");
    leases = answer.leases;
    const readable = JSON.stringify(readableParts(prefixSpan("")));
    if (readable !== reach) contents.clear();
    reach = readable;
    const ids = new Set(leases.map(({ id }) => id));
    for (const id of contents.keys()) if (!ids.has(id)) contents.delete(id);
    show("leases-note", answer.isLocal ? LOCAL_NOTE : counted(leases.length, "lease"));
    draw();
    // Only a majority can list a lease's keys.
    if (!answer.isLocal) await readSomeContents();
    draw();
    const searched = contents.size < leases.length ? `${whole(contents.size)} of ${counted(leases.length, "lease")} searched so far` : "";
    await refreshLocks([...contents.values()].flatMap(({ queues }) => queues), leases, answer.isLocal ? LOCAL_NOTE : searched);
  } catch (error) {
    for (const id of ["leases-note", "locks-note"]) show(id, `Cannot list them now: ${explain(error)}`);
  } finally {
    isRefreshing = false;
  }
}

/** @param {number} pages */
function turn(pages) {
  first += pages * PAGE_LEASES;
  draw();
  void refreshLeases();
}

onClick("previous-leases", () => turn(-1));
onClick("next-leases", () => turn(1));
