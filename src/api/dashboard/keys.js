// The list of one folder's keys. It is polled without values, which a watch would send with every change.

import { mayEditSome, readableParts } from "./access.js";
import { LOCAL_NOTE, explain } from "./api.js";
import { fromText, label, prefixSpan, toText } from "./bytes.js";
import { byId, display, html, inputById, nothing, onClick, onSubmit, show, table } from "./dom.js";
import { editNew } from "./editor.js";
import { folderOf, listFolder } from "./folders.js";
import { whole } from "./format.js";
import { keysLink, place } from "./place.js";

/** @import { Bytes } from "./bytes.js" */
/** @import { Entry, Listing } from "./folders.js" */

/**
 * `starts` has the start of each page up to the one that is shown.
 * @typedef {{prefix: Bytes, starts: Bytes[], listing: ?Listing, isBusy: boolean}} Shown
 */

/** @type {?Shown} */
let shown = null;

/** @type {(folder: Bytes) => HTMLElement[]} */
function crumbs(folder) {
  const paths = [...folder.matchAll(/[^/]*\//g)].map(({ 0: name, index }) => [label(name), folder.slice(0, index + name.length)]);
  return [["All keys", ""], ...paths].map(([name, path]) => html("a", { href: keysLink(path) }, name));
}

/** @type {(prefix: Bytes, entry: Entry) => (Node | string)[]} */
function row(prefix, { path, item }) {
  // A key may have the very name of its folder.
  const name = label(path.slice(folderOf(prefix).length) || path);
  if (item === null) return [html("a", { class: "folder", href: keysLink(path), title: name }, name), "", ""];
  const link = html("a", { class: "key", href: keysLink(prefix, path), title: name, "aria-current": String(path === place().key) }, name);
  if (item.lease !== undefined) link.append(html("small", {}, " leased"));
  return [link, whole(item.version), String(item.mod_revision)];
}

/** @param {Shown} shown */
function draw({ prefix, starts, listing }) {
  show("crumbs", ...crumbs(folderOf(prefix)));
  display({ new: mayEditSome(prefixSpan(folderOf(prefix))), pages: starts.length > 1 || listing?.next });
  inputById("previous").disabled = starts.length === 1;
  inputById("next").disabled = !listing?.next;
  const lack = readableParts(prefixSpan(prefix)).length ? "There are no keys here." : "You may not read any keys here.";
  show("keys", listing?.entries.length
    ? table(["Name", "Version", "Revision"], listing.entries.map((entry) => row(prefix, entry)))
    : nothing(listing ? lack : "…"));
}

export async function refreshKeys() {
  const { prefix } = place();
  if (shown?.prefix !== prefix) {
    shown = { prefix, starts: [""], listing: null, isBusy: false };
    inputById("prefix").value = toText(prefix.slice(folderOf(prefix).length)) ?? "";
  }
  const own = shown;
  // A first listing that is under way draws itself as it grows.
  if (own.listing || !own.isBusy) draw(own);
  if (own.isBusy) return;
  own.isBusy = true;
  /** @param {Listing} listing */
  const progress = (listing) => shown === own && own.listing === null && draw({ ...own, listing });
  try {
    own.listing = await listFolder(prefix, own.starts[own.starts.length - 1], own.listing?.reads ?? [], progress);
    if (shown !== own) return;
    show("keys-note", own.listing.isLocal ? LOCAL_NOTE : "Live");
    draw(own);
  } catch (error) {
    if (shown === own) show("keys-note", `Cannot list them now: ${explain(error)}`);
  } finally {
    own.isBusy = false;
  }
}

/** @param {Bytes[]} starts */
function turnTo(starts) {
  shown = { prefix: place().prefix, starts, listing: null, isBusy: false };
  byId("keys").scrollTop = 0;
  void refreshKeys();
}

onClick("next", () => shown?.listing?.next && turnTo([...shown.starts, shown.listing.next]));
onClick("previous", () => shown && turnTo(shown.starts.slice(0, -1)));
onClick("new", () => editNew(folderOf(place().prefix)));
onSubmit("search", () => {
  location.hash = keysLink(folderOf(place().prefix) + fromText(inputById("prefix").value));
});
