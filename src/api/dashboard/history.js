// The earlier versions of a key, each found by reading just before the next was written.

import { explain, isRefusal } from "./api.js";
import { readItem } from "./store.js";

/** @import { Long } from "./api.js" */
/** @import { Item } from "./store.js" */

/**
 * It can be read at the revision `at`, even if its own has been compacted.
 * @typedef {{item: Item, at: Long}} Version
 */

/**
 * The newest first. `end` says why there are no more, and is empty if there are.
 * @typedef {{versions: Version[], end: string}} History
 */

const CREATED = "Version 1 created the key.";
const COMPACTED = "Earlier versions have been compacted away.";

/**
 * @param {Item} newest
 * @param {number} count How many versions are wanted.
 * @param {History} known What it has is not read again.
 * @returns {Promise<History>}
 */
export async function readHistory(newest, count, known) {
  const versions = [{ item: newest, at: newest.mod_revision }];
  for (;;) {
    const { key, version, mod_revision } = versions[versions.length - 1].item;
    if (version === 1) return { versions, end: CREATED };
    const at = String(BigInt(mod_revision) - 1n);
    if (known.end === COMPACTED && known.versions.at(-1)?.item.mod_revision === mod_revision) return { versions, end: COMPACTED };
    if (versions.length >= count) return { versions, end: "" };
    try {
      const item = known.versions.find((it) => it.at === at)?.item ?? await readItem(key, at);
      // One transaction has both created the key and written it again.
      if (item === null) return { versions, end: `Version ${version} was written as the key was created.` };
      versions.push({ item, at });
    } catch (error) {
      return { versions, end: isRefusal(error, "compacted") ? COMPACTED : `Cannot read earlier versions now: ${explain(error)}.` };
    }
  }
}
