// Where in the console the user is. It is kept in the URL, so that links, reloading and going back work.

import { fromHex, inHex } from "./bytes.js";

/** @import { Bytes } from "./bytes.js" */

/** @type {(bytes: Bytes) => string} */
const encode = (bytes) => bytes.replace(/[^\w/.-]/g, (byte) => inHex(byte, "%"));

/** @type {(text: string) => Bytes} */
const decode = (text) => text.replace(/%([0-9a-f]{2})/gi, (_, digits) => fromHex(digits));

/** @type {(prefix: Bytes, key?: ?Bytes) => string} */
export const keysLink = (prefix, key) => `#keys/${encode(prefix)}${key ? `?${encode(key)}` : ""}`;

/** @returns {{view: string, prefix: Bytes, key: ?Bytes}} */
export function place() {
  const [, view = "", prefix = "", key = ""] = /^#(\w*)\/?([^?]*)\??(.*)/.exec(location.hash) ?? [];
  return { view, prefix: decode(prefix), key: decode(key) || null };
}
