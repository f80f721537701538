// Writing a value so that a text area gives back the very same bytes.

import { fromHex, fromText, inHex, toText } from "./bytes.js";
import { UNPRINTABLE } from "./format.js";

/** @import { Bytes } from "./bytes.js" */

/**
 * A text area turns every line end into LF. So `crlf` is for text whose lines all end in CRLF, and
 * `escaped` is for mixed line ends, control characters and what is not UTF-8.
 * @typedef {"text" | "crlf" | "escaped"} Notation
 */

/** @type {(bytes: Bytes) => {notation: Notation, text: string}} */
export function write(bytes) {
  const text = toText(bytes);
  /** @type {(found: string) => string} */
  const escape = (found) => ("\n\t".includes(found) ? found : inHex(text === null ? found : fromText(found), "\\x"));
  if (text !== null) {
    const isCrlf = text.includes("\r\n") && !/(?<!\r)\n/.test(text);
    const lines = isCrlf ? text.replaceAll("\r\n", "\n") : text;
    if (lines.replace(UNPRINTABLE, escape) === lines) return { notation: isCrlf ? "crlf" : "text", text: lines };
  }
  const doubled = (text ?? bytes).replaceAll("\\", "\\\\");
  return { notation: "escaped", text: doubled.replace(text === null ? /[^ -~]/g : UNPRINTABLE, escape) };
}

/**
 * Gives null if a backslash starts no escape.
 * @type {(notation: Notation, text: string) => ?Bytes}
 */
export function parse(notation, text) {
  if (notation !== "escaped") return fromText(notation === "crlf" ? text.replaceAll("\n", "\r\n") : text);
  const escapes = /\\(?:\\|x([0-9a-fA-F]{2}))/g;
  if (text.replace(escapes, "").includes("\\")) return null;
  return fromText(text).replace(escapes, (_, digits) => (digits ? fromHex(digits) : "\\"));
}
