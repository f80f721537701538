// The chosen key: its facts, its history, and its value, which is not even fetched until it is asked for.

import { mayEdit, mayRead } from "./access.js";
import { explain } from "./api.js";
import { keySpan, label, toText } from "./bytes.js";
import { byId, display, faint, html, onChoice, onClick, show, table } from "./dom.js";
import { edit, editedKey, explainFailure, isEditing } from "./editor.js";
import { printableLines, size, whole } from "./format.js";
import { readHistory } from "./history.js";
import { write } from "./notation.js";
import { place } from "./place.js";
import { change, readItem, readValue } from "./store.js";

/** @import { Long } from "./api.js" */
/** @import { Bytes } from "./bytes.js" */
/** @import { History } from "./history.js" */
/** @import { Item } from "./store.js" */

/**
 * @typedef {object} Chosen
 * @property {Bytes} key
 * @property {?Item} [item] It is null if the key is absent, and undefined until that is known.
 * @property {History} history
 * @property {number} depth How many versions to list.
 * @property {?{at?: Long}} wanted The value to show: that at a revision, or else the latest.
 * @property {?{item: Item, value: Bytes, text: string, kind: string}} revealed
 * @property {?Item} doomed The version that the user is asked about deleting.
 * @property {string} failure Why the user's last action failed.
 * @property {string} trouble Why the last refresh failed.
 * @property {number} asked
 */

const VERSIONS_STEP = 8;
const VALUE_CHARACTERS = 100_000;

/** @type {?Chosen} */
let chosen = null;

/** @type {(value: Bytes) => {text: string, kind: string}} */
function present(value) {
  const plain = toText(value);
  const text = plain === null ? write(value.slice(0, VALUE_CHARACTERS)).text : printableLines(plain.slice(0, VALUE_CHARACTERS));
  const notes = [
    size(value.length),
    plain === null ? "not UTF-8, so bytes show as \\xNN" : plain.includes("\r\n") && "has CRLF line ends",
    (plain ?? value).length > VALUE_CHARACTERS && "only its start is shown",
  ];
  return { text, kind: notes.filter(Boolean).join(" · ") };
}

/** @type {(item: Item) => HTMLElement[]} */
function facts({ version, mod_revision, create_revision, lease }) {
  const pairs = [["Version", whole(version)], ["Changed at revision", mod_revision], ["Created at revision", create_revision]];
  if (lease !== undefined) pairs.push(["Lease", lease]);
  return pairs.map(([name, figure]) => html("div", {}, html("dt", {}, String(name)), html("dd", {}, String(figure))));
}

function draw() {
  display({ key: chosen, "no-key": !chosen && !isEditing() });
  show("value", chosen?.revealed?.text ?? "");
  if (chosen === null) return;
  const { key, item, history, wanted, revealed, doomed } = chosen;
  const [isOld, isFree] = [revealed !== null && revealed.item.mod_revision !== item?.mod_revision, mayEdit(key) && editedKey() !== key];
  const complaint = chosen.failure || chosen.trouble;
  show("key-name", label(key));
  show("facts", ...(item ? facts(item) : []));
  show("key-trouble", complaint);
  show("value-note", revealed ? `Version ${whole(revealed.item.version)}${isOld ? ", no longer current" : ""} · ${revealed.kind}` : "");
  show("doom-note", doomed ? `Delete version ${whole(doomed.version)} of this key?` : "");
  display({
    "key-trouble": complaint, gone: item === null, value: revealed, masked: item && !revealed, doom: doomed,
    reveal: item && (!wanted || wanted.at !== undefined), conceal: wanted, "read-only": item && !mayEdit(key),
    edit: item && isFree, delete: item && isFree && !doomed, restore: isOld && isFree,
    past: history.versions.length, earlier: !history.end,
  });
  show("history", table(["Version", "Revision", ""], history.versions.map(({ item: its, at }) => [
    whole(its.version),
    String(its.mod_revision),
    its.mod_revision === revealed?.item.mod_revision ? faint("shown above") : html("button", { "data-choice": at }, "Show value"),
  ])));
  show("history-end", history.end);
}

export async function refreshKey() {
  const { key } = place();
  if (key === null || !mayRead(keySpan(key))) chosen = null;
  else if (chosen?.key !== key) {
    const history = { versions: [], end: "" };
    chosen = { key, history, depth: VERSIONS_STEP, wanted: null, revealed: null, doomed: null, failure: "", trouble: "", asked: 0 };
    draw();
    byId("key").scrollIntoView({ block: "nearest" });
  }
  draw();
  if (chosen === null) return;
  const [own, number] = [chosen, ++chosen.asked];
  try {
    const item = await readItem(own.key);
    if (own.asked !== number) return;
    [own.item, own.trouble] = [item, ""];
    draw();
    const isFollowed = own.wanted !== null && own.wanted.at === undefined && own.revealed !== null;
    if (item && isFollowed && item.mod_revision !== own.revealed?.item.mod_revision) await fetchValue(own);
    // A key that is deleted while it is open keeps its history, so that it can be restored.
    const newest = item ?? own.history.versions[0]?.item;
    const history = newest ? await readHistory(newest, own.depth, own.history) : own.history;
    if (own.asked === number) own.history = history;
  } catch (error) {
    if (own.asked === number) own.trouble = `Cannot read this key now: ${explain(error)}.`;
  }
  draw();
}

/** @param {Chosen} own */
async function fetchValue(own) {
  const { wanted } = own;
  const found = await readValue(own.key, wanted?.at);
  if (wanted !== null && own.wanted === wanted) own.revealed = found && { ...found, ...present(found.value) };
}

/**
 * Does something that the user has asked for with the chosen key.
 * @param {(own: Chosen) => unknown} work
 */
async function act(work) {
  const own = chosen;
  if (own === null) return;
  own.failure = "";
  try {
    await work(own);
  } catch (error) {
    own.failure = `Cannot read that value: ${explain(error)}.`;
  }
  draw();
}

/** @type {(wanted: Chosen["wanted"]) => Promise<void>} */
const want = (wanted) => act(async (own) => {
  [own.wanted, own.revealed] = [wanted, null];
  if (wanted === null) return;
  await fetchValue(own).finally(() => {
    if (own.wanted === wanted && own.revealed === null) own.wanted = null;
  });
});

export const concealValue = () => want(null);

/** @param {Chosen} own */
async function remove(own) {
  const seen = own.doomed;
  if (seen === null) return;
  own.doomed = null;
  own.failure = await change(own.key, seen, null).then(
    ({ succeeded, found }) => (succeeded || found === null ? "" : "Somebody else has changed this key, so it was not deleted."),
    (error) => explainFailure(error, "deleted"));
  await refreshKey();
}

onClick("reveal", () => want({}));
onClick("conceal", concealValue);
onChoice("history", (at) => want({ at }));
onClick("earlier", () => act((own) => {
  own.depth += VERSIONS_STEP;
  return refreshKey();
}));
onClick("edit", () => act(async ({ key }) => {
  const found = await readValue(key);
  if (found) edit(key, found.item, found.value);
}));
onClick("restore", () => act(({ key, item, revealed }) => revealed && edit(key, item ?? null, revealed.value)));
onClick("delete", () => act((own) => (own.doomed = own.item ?? null)));
onClick("spare", () => act((own) => (own.doomed = null)));
onClick("destroy", () => act(remove));
byId("editor").addEventListener("turn", refreshKey);
