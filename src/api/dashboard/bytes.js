// Keys and values, which are bytes and need not be text.

import { printable } from "./format.js";

/**
 * A string with one character for each byte, so that it compares as the store's keys do.
 * @typedef {string} Bytes
 */

/**
 * The keys from `start` up to `end`, which is excluded. An `end` of null means no end.
 * @typedef {{start: Bytes, end: ?Bytes}} Span
 */

const CHUNK_BYTES = 8192;

/** @type {(text: string) => Bytes} */
export function fromText(text) {
  const array = new TextEncoder().encode(text);
  let bytes = "";
  for (let at = 0; at < array.length; at += CHUNK_BYTES) bytes += String.fromCharCode(...array.subarray(at, at + CHUNK_BYTES));
  return bytes;
}

/**
 * Gives null unless the bytes are UTF-8.
 * @type {(bytes: Bytes) => ?string}
 */
export function toText(bytes) {
  const array = new Uint8Array(bytes.length).map((_, index) => bytes.charCodeAt(index));
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(array);
  } catch {
    return null;
  }
}

/**
 * Reads a pair of twin fields, such as `key` and `key_base64`.
 * @type {(object: Record<string, any>, name: string) => ?Bytes}
 */
export function fromField(object, name) {
  const [text, base64] = [object[name], object[`${name}_base64`]];
  return text !== undefined ? fromText(text) : base64 !== undefined ? atob(base64) : null;
}

/**
 * Base64 carries any bytes, and grows them by only a third, whereas JSON's escapes may double a text.
 * @type {(name: string, bytes: Bytes) => Record<string, string>}
 */
export const toField = (name, bytes) => ({ [`${name}_base64`]: btoa(bytes) });

/** @type {(bytes: Bytes, mark: string) => string} */
export const inHex = (bytes, mark) => bytes.replace(/./gs, (byte) => mark + byte.charCodeAt(0).toString(16).padStart(2, "0"));

/** @type {(text: string) => Bytes} */
export const fromHex = (text) => String.fromCharCode(parseInt(text, 16));

/**
 * A key on one line.
 * @type {(bytes: Bytes) => string}
 */
export const label = (bytes) => printable(toText(bytes) ?? bytes.replace(/[^ -~]/g, (byte) => inHex(byte, "\\x")));

/** @type {(key: Bytes) => Span} */
export const keySpan = (key) => ({ start: key, end: `${key}\0` });

/** @type {(prefix: Bytes) => Span} */
export function prefixSpan(prefix) {
  const stem = prefix.replace(/\xff+$/, "");
  return { start: prefix, end: stem ? stem.slice(0, -1) + String.fromCharCode(stem.charCodeAt(stem.length - 1) + 1) : null };
}

/** @type {(outer: Span, inner: Span) => boolean} */
export const covers = (outer, inner) =>
  outer.start <= inner.start && (outer.end === null || (inner.end !== null && inner.end <= outer.end));

/** @type {(one: Span, other: Span) => ?Span} */
export function overlap(one, other) {
  const start = one.start > other.start ? one.start : other.start;
  const end = one.end === null || (other.end !== null && other.end < one.end) ? other.end : one.end;
  return end === null || start < end ? { start, end } : null;
}
