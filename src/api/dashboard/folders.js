// Listing keys as folders, at a cost that does not depend on how many keys the folders have.

import { readableParts } from "./access.js";
import { covers, overlap, prefixSpan } from "./bytes.js";
import { list } from "./store.js";

/** @import { Bytes } from "./bytes.js" */
/** @import { Item, Page, Range } from "./store.js" */

/**
 * A key, or a folder if it has no item.
 * @typedef {{path: Bytes, item: ?Item}} Entry
 */

/**
 * `next` is where the next page starts. `reads` are the ranges that were enough to find the entries.
 * @typedef {{entries: Entry[], next: ?Bytes, isLocal: boolean, reads: Range[]}} Listing
 */

const PAGE_ENTRIES = 50;
const READ_KEYS = 100;

/** @type {(path: Bytes) => Bytes} */
export const folderOf = (path) => path.slice(0, path.lastIndexOf("/") + 1);

/**
 * Reads a few keys, skips the rest of the folder in which they end, and so on.
 * @param {Bytes} prefix
 * @param {Bytes} from The least key of the page.
 * @param {Range[]} earlier The `reads` of the last listing of this page. They are repeated in one
 *   request, which is the only one unless entries have come or gone.
 * @param {(partial: Listing) => void} progress It is called before each further request.
 * @returns {Promise<Listing>}
 */
export async function listFolder(prefix, from, earlier, progress) {
  const parts = readableParts(prefixSpan(prefix));
  /** @type {Listing} */
  const listing = { entries: [], next: null, isLocal: false, reads: [] };
  /** @type {Map<Bytes, {page: Page, end: ?Bytes}>} */
  const fetched = new Map();
  /** @type {(ranges: Range[]) => Promise<Page>} */
  const fetchPages = async (ranges) => {
    if (listing.entries.length) progress(listing);
    const { pages, isLocal } = await list(ranges);
    ranges.forEach(({ start, end }, index) => fetched.set(start, { page: pages[index], end }));
    listing.isLocal ||= isLocal;
    return pages[0];
  };
  /** @type {(key: Bytes) => ?Bytes} */
  const subfolder = (key) => key.slice(0, key.indexOf("/", prefix.length) + 1) || null;
  /** Adds an entry, and moves on past it. @type {(entry: Entry) => void} */
  const add = (entry) => {
    if (listing.entries.length === PAGE_ENTRIES) listing.next = from;
    else listing.entries.push(entry);
    from = entry.item ? `${entry.path}\0` : /** @type {Bytes} */ (prefixSpan(entry.path).end);
  };

  const repeated = earlier.filter((range) => parts.some((part) => covers(part, range)));
  if (repeated.length) await fetchPages(repeated);
  for (const part of parts) {
    while (listing.next === null) {
      const rest = overlap(part, { start: from, end: null });
      if (rest === null) break;
      // A folder that leads to a user's keys shows even while it is empty.
      const granted = subfolder(part.start);
      if (granted !== null && covers(prefixSpan(granted), part)) {
        add({ path: granted, item: null });
        break;
      }
      const known = fetched.get(rest.start);
      const { items, more } = known?.end === rest.end ? known.page : await fetchPages([{ ...rest, limit: READ_KEYS }]);
      let needed = 0;
      for (const [index, item] of items.entries()) {
        if (item.key < from || listing.next !== null) continue;
        const folder = subfolder(item.key);
        add(folder === null ? { path: item.key, item } : { path: folder, item: null });
        needed = index + 1;
      }
      listing.reads.push({ ...rest, limit: more ? Math.max(1, needed) : READ_KEYS });
      if (!more) break;
    }
  }
  return listing;
}
