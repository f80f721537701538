// Locks, as etcd's clients and `pulsetree lock` make them. Each contender puts the key NAME/LEASE, with
// its lease's id in hexadecimal, and the oldest key under NAME/ holds the lock.

import { mayRead } from "./access.js";
import { label, prefixSpan } from "./bytes.js";
import { faint, html, nothing, show, table } from "./dom.js";
import { folderOf } from "./folders.js";
import { duration, whole } from "./format.js";
import { keysLink } from "./place.js";
import { list } from "./store.js";

/** @import { Long } from "./api.js" */
/** @import { Bytes } from "./bytes.js" */
/** @import { Lease } from "./leases.js" */
/** @import { Page } from "./store.js" */

const LOCKS_MAX = 50;
const QUEUE_MAX = 500;
const WAITERS_NAMED = 3;

/**
 * Gives NAME/ if the key is that of a contender with this lease.
 * @type {(key: Bytes, lease: Long) => ?Bytes}
 */
export function queueOf(key, lease) {
  const [queue, id] = [folderOf(key), BigInt(lease)];
  // Clients differ in how they write a negative id.
  return queue && [id, BigInt.asUintN(64, id)].some((it) => queue + it.toString(16) === key) ? queue : null;
}

/** @type {(queue: Bytes, page: Page | undefined, leases: Lease[]) => (Node | string)[][]} */
function rows(queue, page, leases) {
  const name = html("a", { href: keysLink(queue) }, label(queue.slice(0, -1)));
  if (page === undefined) return [[name, faint("You may not read its whole queue"), "", ""]];
  if (page.more) return [[name, faint("Its queue is too long to read"), "", `${QUEUE_MAX} or more`]];
  const [holder, ...waiters] = page.items.toSorted((a, b) => Number(BigInt(a.create_revision) - BigInt(b.create_revision)));
  if (holder === undefined) return [];
  const lease = leases.find(({ id }) => id === holder.lease);
  const named = waiters.slice(0, WAITERS_NAMED).map((it) => it.lease ?? label(it.key)).join(", ");
  return [[
    name,
    html("a", { href: keysLink(queue, holder.key) }, String(holder.lease ?? label(holder.key))),
    lease ? duration(lease.remaining_ms) : "",
    waiters.length ? `${named}${waiters.length > WAITERS_NAMED ? ` and ${whole(waiters.length - WAITERS_NAMED)} more` : ""}` : faint("nobody"),
  ]];
}

/**
 * @param {Bytes[]} found The queues that the leases have keys in.
 * @param {Lease[]} leases
 * @param {string} note What is missing from `found`.
 */
export async function refreshLocks(found, leases, note) {
  const all = [...new Set(found)].sort();
  const queues = all.slice(0, LOCKS_MAX);
  const readable = queues.filter((queue) => mayRead(prefixSpan(queue)));
  const pages = readable.length ? (await list(readable.map((queue) => ({ ...prefixSpan(queue), limit: QUEUE_MAX })))).pages : [];
  const body = queues.flatMap((queue) => rows(queue, pages[readable.indexOf(queue)], leases));
  show("locks-note", [all.length > LOCKS_MAX && `The first ${LOCKS_MAX} of ${whole(all.length)}`, note].filter(Boolean).join(" · "));
  show("locks", body.length
    ? table(["Lock", "Held by lease", "Time left", "Waiting"], body)
    : nothing(note ? "None found so far." : "No lock is held."));
}
