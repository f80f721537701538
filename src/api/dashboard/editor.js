// Editing a value, or making a key. A save never replaces a version that the user has not been told of.
// The form sends the event `turn` when it opens, closes or meets a conflict.

import { mayEdit } from "./access.js";
import { Refusal, explain } from "./api.js";
import { fromText, label } from "./bytes.js";
import { byId, display, inputById, onClick, onSubmit, show } from "./dom.js";
import { folderOf } from "./folders.js";
import { whole } from "./format.js";
import { parse, write } from "./notation.js";
import { keysLink, place } from "./place.js";
import { change } from "./store.js";

/** @import { Bytes } from "./bytes.js" */
/** @import { Notation } from "./notation.js" */
/** @import { Item } from "./store.js" */

/**
 * @typedef {object} Draft
 * @property {Bytes} path The key, or the folder of a new one.
 * @property {boolean} isNew
 * @property {?Item} base The version that the edit started from.
 * @property {Notation} notation
 * @property {string} original The text that the edit started with.
 * @property {{key: Bytes, found: ?Item}} [conflict] What the last save found instead of `base`.
 */

const HINTS = {
  text: "",
  crlf: "Its lines end in CRLF, and are saved that way.",
  escaped: "This value is not plain text. Write any byte as \\xNN, and a backslash as \\\\.",
};

/** @type {?Draft} */
let draft = null;

export const isEditing = () => draft !== null;

export const editedKey = () => (draft && !draft.isNew ? draft.path : null);

const isChanged = () => draft !== null && (inputById("draft").value !== draft.original || inputById("draft-name").value !== "");

/** @param {string} message */
function tell(message) {
  show("editor-trouble", message);
  display({ editor: draft, "editor-trouble": message, overwrite: draft?.conflict });
  byId("editor").dispatchEvent(new Event("turn"));
}

/** @param {Draft} fresh */
function begin(fresh) {
  if (isChanged()) tell("Save or cancel this edit before you start another.");
  else {
    draft = fresh;
    [inputById("draft").value, inputById("draft-name").value] = [fresh.original, ""];
    const lease = fresh.base?.lease === undefined ? "" : "The key keeps its lease.";
    show("editor-title", fresh.isNew ? `New key${fresh.path && ` in ${label(fresh.path)}`}` : `Editing ${label(fresh.path)}`);
    show("editor-hint", `${HINTS[fresh.notation]} ${lease}`.trim());
    display({ "draft-name": fresh.isNew });
    tell("");
  }
  byId(draft?.isNew ? "draft-name" : "draft").focus();
}

/** @type {(key: Bytes, base: ?Item, value: Bytes) => void} */
export function edit(key, base, value) {
  const { notation, text } = write(value);
  begin({ path: key, isNew: false, base, notation, original: text });
}

/** @type {(folder: Bytes) => void} */
export const editNew = (folder) => begin({ path: folder, isNew: true, base: null, notation: "text", original: "" });

export function closeEditor() {
  draft = null;
  [inputById("draft").value, inputById("draft-name").value] = ["", ""];
  tell("");
}

/** @type {(error: unknown, done: string) => string} */
export const explainFailure = (error, done) =>
  error instanceof Refusal && error.code !== "unknown"
    ? `The key was not ${done}: ${explain(error)}.`
    : `The key may or may not have been ${done}: ${explain(error)}. It is safe to try again.`;

/** @type {(own: Draft, found: ?Item) => string} */
function describeConflict({ isNew }, found) {
  const cause = found === null
    ? "This key was deleted while you were editing it."
    : isNew ? "This key exists already." : `This key was changed while you were editing it, and is now at version ${whole(found.version)}.`;
  return `${cause} Nothing was saved, and your text is still here.${found ? " You can compare it with the present value below." : ""}`;
}

/** @param {Bytes} key */
function goTo(key) {
  if (place().key !== key) location.hash = keysLink(folderOf(key), key);
}

/** @param {boolean} overwrites Whether to replace the version that the last save found. */
async function save(overwrites) {
  const own = draft;
  if (own === null) return;
  const key = own.path + fromText(inputById("draft-name").value);
  const value = parse(own.notation, inputById("draft").value);
  if (own.isNew && key === own.path) return tell("Give the key a name.");
  if (!mayEdit(key)) return tell(`You may not edit ${label(key)}.`);
  if (value === null) return tell("A backslash must start \\xNN, with two hexadecimal digits, or be written twice.");
  const seen = overwrites && own.conflict?.key === key ? own.conflict.found : own.base;
  inputById("editor-fields").disabled = true;
  try {
    const { succeeded, found } = await change(key, seen, value);
    goTo(key);
    own.conflict = { key, found };
    if (succeeded) closeEditor();
    else tell(describeConflict(own, found));
  } catch (error) {
    tell(explainFailure(error, "saved"));
  } finally {
    inputById("editor-fields").disabled = false;
  }
}

onSubmit("editor", () => save(false));
onClick("overwrite", () => save(true));
onClick("cancel", closeEditor);
addEventListener("beforeunload", (event) => {
  if (isChanged()) event.preventDefault();
});
