// Reading and writing keys. All goes through /v1/txn, since a browser would rewrite a path such as /v1/kv/..

import { ask, read } from "./api.js";
import { fromField, keySpan, toField } from "./bytes.js";

/** @import { Long } from "./api.js" */
/** @import { Bytes, Span } from "./bytes.js" */

/**
 * A version of a key, without its value.
 * @typedef {{key: Bytes, mod_revision: Long, create_revision: Long, version: number, lease?: Long}} Item
 */
/** @typedef {Span & {limit: number, revision?: Long}} Range */
/** @typedef {{items: Item[], more: boolean}} Page */
/** @typedef {{succeeded: boolean, revision: Long, results: any[]}} Outcome */

/** @type {(range: Range) => object} */
const rangeOp = ({ start, end, limit, revision }) =>
  ({ range: { ...toField("start", start), ...(end !== null && toField("end", end)), limit, revision, keys_only: true } });

/** @type {(result: any) => Page} */
const pageOf = ({ range: { items, more } }) =>
  ({ items: items.map((/** @type {Item} */ item) => ({ ...item, key: fromField(item, "key") })), more });

/** @type {(ops: object[]) => Promise<Outcome & {isLocal: boolean}>} */
const run = (ops) => read("v1/txn", { then: ops });

/**
 * Reads several ranges in one request, without their values.
 * @type {(ranges: Range[]) => Promise<{pages: Page[], revision: Long, isLocal: boolean}>}
 */
export async function list(ranges) {
  const { results, revision, isLocal } = await run(ranges.map(rangeOp));
  return { pages: results.map(pageOf), revision, isLocal };
}

/** @type {(key: Bytes, revision?: Long) => Promise<?Item>} */
export const readItem = async (key, revision) => (await list([{ ...keySpan(key), limit: 1, revision }])).pages[0].items[0] ?? null;

/** @type {(key: Bytes, revision?: Long) => Promise<?{item: Item, value: Bytes}>} */
export async function readValue(key, revision) {
  const [{ get }] = (await run([{ get: { ...toField("key", key), revision } }])).results;
  if (get === null) return null;
  const { mod_revision, create_revision, version, lease } = get;
  return { item: { key, mod_revision, create_revision, version, lease }, value: fromField(get, "value") ?? "" };
}

/**
 * Sets or deletes a key, but only if it is still as it was seen. The key keeps its lease.
 * @param {Bytes} key
 * @param {?Item} seen It is null if the key was absent.
 * @param {?Bytes} value It is null to delete the key.
 * @returns {Promise<{succeeded: boolean, found: ?Item}>} `found` is what was there instead.
 */
export async function change(key, seen, value) {
  const name = toField("key", key);
  /** @type {Outcome} */
  const { succeeded, results } = await ask("v1/txn", {
    if: [{ ...name, mod_revision: seen?.mod_revision ?? 0 }],
    then: [value === null ? { delete: name } : { put: { ...name, ...toField("value", value), lease: seen?.lease } }],
    else: [rangeOp({ ...keySpan(key), limit: 1 })],
  });
  return { succeeded, found: succeeded ? null : pageOf(results[0]).items[0] ?? null };
}
