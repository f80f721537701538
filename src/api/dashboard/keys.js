// The key browser. It only reads.

import { Refusal, explain, getJson } from "./api.js";
import { byId, html, inputById, onChoice, printable, printableLines, show, table } from "./dom.js";

/** @typedef {{key?: string, key_base64?: string, value?: string, value_base64?: string, mod_revision: number, version: number}} Item */
/** @typedef {{revision: number, items: Item[], more: boolean}} Page */

const PAGE_KEYS = 15;
const PREVIEW_CHARACTERS = 200;
const VALUE_CHARACTERS = 100_000;

/** @type {Page} */
let page = { revision: 0, items: [], more: false };
let prefix = "";
/** Numbers the requests, so that a late answer does not replace a newer one. */
let asked = 0;

/** @type {(byte: string) => string} */
const hex = (byte) => byte.charCodeAt(0).toString(16).padStart(2, "0");

/** @type {(text?: string, base64?: string) => string} */
const readable = (text, base64 = "") => text ?? atob(base64).replace(/[^ -~]/g, (byte) => `\\x${hex(byte)}`);

/** @type {(item: Item) => string} */
const inQuery = ({ key, key_base64 = "" }) =>
  key === undefined ? atob(key_base64).replace(/./gs, (byte) => `%${hex(byte)}`) : encodeURIComponent(key);

/**
 * Without a majority, reads what the peer has.
 * @type {(after: string) => Promise<[Page, string]>}
 */
async function read(after) {
  const path = `v1/kv?limit=${PAGE_KEYS}&prefix=${encodeURIComponent(prefix)}${after}`;
  try {
    return [await getJson(path), ""];
  } catch (error) {
    if (!(error instanceof Refusal && error.code === "no_primary")) throw error;
    return [await getJson(`${path}&read=local`), ", read without a majority, so perhaps old"];
  }
}

/** @param {string} after What the query needs for a later page. */
async function list(after) {
  const number = ++asked;
  /** @type {[Page, string]} */
  const [fresh, note] = await read(after).then(
    ([found, remark]) => [found, `${found.items.length ? "At" : "None at"} revision ${found.revision}${remark}`],
    (error) => [{ revision: 0, items: [], more: false }, `Cannot list them: ${explain(error)}`]);
  if (number !== asked) return;
  page = fresh;
  const rows = page.items.map((item, index) => [
    html("button", { "data-choice": index }, printable(readable(item.key, item.key_base64))),
    printable(readable(item.value, item.value_base64).slice(0, PREVIEW_CHARACTERS)),
    String(item.mod_revision),
  ]);
  show("keys-note", note);
  show("keys", rows.length ? table(["Key", "Value", "Revision"], rows) : "");
  inputById("next").disabled = !page.more;
  byId("value").hidden = true;
}

export function listKeys() {
  prefix = inputById("prefix").value;
  void list("");
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  listKeys();
});

byId("next").addEventListener("click", () => {
  void list(`&revision=${page.revision}&after=${inQuery(page.items[page.items.length - 1])}`);
});

onChoice("keys", (index) => {
  const item = page.items[Number(index)];
  const value = readable(item.value, item.value_base64);
  const rest = value.length > VALUE_CHARACTERS ? "\n… `pulsetree get` prints the rest" : "";
  const heading = `${printable(readable(item.key, item.key_base64))} (version ${item.version})`;
  show("value", `${heading}\n\n${printableLines(value.slice(0, VALUE_CHARACTERS))}${rest}`);
  byId("value").hidden = false;
});
