// What the signed-in user may do, so that the console asks for nothing that would be refused.

import { space } from "./api.js";
import { covers, fromField, keySpan, overlap, prefixSpan } from "./bytes.js";

/** @import { Bytes, Span } from "./bytes.js" */
/** @typedef {Record<string, string>} Permission */
/** @typedef {{user: ?string, full_access: boolean, grants: {permissions?: Permission[], rights?: string[], spaces?: string[]}}} Identity */

let allowed = { readable: /** @type {Span[]} */ ([]), writable: /** @type {Span[]} */ ([]), monitor: false, listSpaces: false };

/** @type {(permission: Permission) => Span} */
function spanOf(permission) {
  const [key, prefix, start, end] = ["key", "prefix", "start", "end"].map((name) => fromField(permission, name));
  if (key !== null) return keySpan(key);
  // No key is empty, so a range from the least key has them all.
  return prefix !== null ? prefixSpan(prefix) : { start: start === null || start === "\0" ? "" : start, end };
}

/**
 * Puts spans in order, and joins those that touch.
 * @type {(spans: Span[]) => Span[]}
 */
function join(spans) {
  /** @type {Span[]} */
  const joined = [];
  for (const span of spans.toSorted((a, b) => Number(a.start > b.start) - Number(a.start < b.start))) {
    const last = joined.at(-1);
    if (last === undefined || (last.end !== null && last.end < span.start)) joined.push(span);
    else if (!covers(last, span)) last.end = span.end;
  }
  return joined;
}

/** @param {Identity} identity */
export function noteIdentity({ full_access: isFull, grants: { permissions = [], rights = [], spaces = [] } }) {
  // The permissions of a user without spaces are about default alone.
  const held = (spaces.length ? spaces : ["default"]).includes(space()) ? permissions : [];
  const monitor = isFull || rights.includes("monitor") || rights.includes("administer");
  /** @type {(access: string) => Span[]} */
  const except = (access) => join(held.filter((it) => it.access !== access).map(spanOf));
  allowed = {
    readable: isFull || rights.includes("backup") ? [prefixSpan("")] : except("write"),
    writable: isFull ? [prefixSpan("")] : except("read"),
    monitor,
    listSpaces: monitor && spaces.length === 0,
  };
}

export const mayMonitor = () => allowed.monitor;

export const mayListSpaces = () => allowed.listSpaces;

/** @type {(span: Span) => Span[]} */
export const readableParts = (span) => allowed.readable.flatMap((it) => overlap(it, span) ?? []);

/** @type {(span: Span) => boolean} */
export const mayRead = (span) => allowed.readable.some((it) => covers(it, span));

/**
 * An edit is guarded, and a guard reads. So the right to write is not enough.
 * @type {(span: Span) => boolean}
 */
export const mayEditSome = (span) => readableParts(span).some((part) => allowed.writable.some((it) => overlap(it, part)));

/** @type {(key: Bytes) => boolean} */
export const mayEdit = (key) => mayEditSome(keySpan(key));
