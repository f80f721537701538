// Asking the peer that served the page. /openapi.json describes the answers in full.

/**
 * @typedef {object} Peer
 * @property {string} name
 * @property {string} state
 * @property {boolean} connected
 * @property {?string} parent
 * @property {?number} parent_round_trip_ms
 * @property {?number} round_trip_ms
 * @property {?string} link
 * @property {?string} zone
 * @property {boolean} witness
 * @property {boolean} disk_stalled
 * @property {boolean} disk_full
 * @property {number} weight
 * @property {number} slots
 * @property {number} slots_incoming
 * @property {string[]} addresses
 */

/**
 * @typedef {object} Status
 * @property {string} name
 * @property {string} cluster_id
 * @property {string} version
 * @property {boolean} primary
 * @property {?string} root
 * @property {number} epoch
 * @property {number} revision
 * @property {number} weight_connected
 * @property {number} weight_total
 * @property {number} failures_tolerated
 * @property {number} keys
 * @property {number} tentative
 * @property {{severity: string, message: string, advice: string}[]} problems
 * @property {Peer[]} peers
 */

/**
 * An integer of 64 bits. One that may be too large for a number is a string of its digits.
 * @typedef {number | string} Long
 */

const TIMEOUT_MS = 8000;
const TOKEN = "pulsetree token";

/** An answer of the peer's that is an error. */
export class Refusal extends Error {
  /** @param {{code: string, message: string}} error */
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/** @type {(error: unknown, code: string) => boolean} */
export const isRefusal = (error, code) => error instanceof Refusal && error.code === code;

/** Its events are `unauthenticated` and `permission_denied`, for the refusals with these codes. */
export const refusals = new EventTarget();

/**
 * The peer logs each request that it refuses, so none is sent between this refusal and signing in.
 * @type {?Refusal}
 */
let lockedOut = null;

let home = "default";

/** @param {string} name The space to show if the URL names none. */
export function setHome(name) {
  home = name;
}

/** @type {() => string} */
export const space = () => new URLSearchParams(location.search).get("space") || home;

/** @type {(path: string) => string} */
function inSpace(path) {
  if (space() === "default" || ["v1/auth", "v1/spaces"].includes(path)) return path;
  return `v1/spaces/${encodeURIComponent(space())}/${path.replace(/^v1\//, "")}`;
}

/**
 * It is kept until the tab closes.
 * @param {string} token
 */
export function setToken(token) {
  sessionStorage.setItem(TOKEN, token);
  lockedOut = null;
}

export const dropToken = () => sessionStorage.removeItem(TOKEN);

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

// Neither pattern can match inside a string, where a quote always has a backslash before it.
/** @type {(text: string) => any} */
const parse = (text) => JSON.parse(text.replace(/(\w":)(-?\d{16,})(?=[,}])/g, '$1"$2"'));

/** @type {(value: unknown, indent?: number) => string} */
export const stringify = (value, indent) =>
  JSON.stringify(value, null, indent).replace(/("(?:lease|by|\w*revision)": ?)"(-?\d+)"/g, "$1$2");

/**
 * Sends one request, with no memory of refusals.
 * @param {string} path Without its first slash, so that a proxy may serve the page from any folder.
 * @param {?string} token
 * @param {object} [body] With one, the request is a POST.
 * @returns {Promise<any>}
 */
export async function send(path, token, body) {
  const response = await fetch(path, {
    ...(body && { method: "POST", body: stringify(body) }),
    headers: token === null ? {} : { authorization: `Bearer ${token}` },
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const answer = parse(await response.text());
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

/**
 * Sends a request as whoever has signed in, for the space that is shown.
 * @template T
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function ask(path, body) {
  if (lockedOut) throw lockedOut;
  const token = sessionStorage.getItem(TOKEN);
  try {
    return await send(inSpace(path), token, body);
  } catch (error) {
    const isCurrent = lockedOut === null && token === sessionStorage.getItem(TOKEN);
    if (isCurrent && error instanceof Refusal && ["unauthenticated", "permission_denied"].includes(error.code)) {
      if (error.code === "unauthenticated") lockedOut = error;
      refusals.dispatchEvent(new Event(error.code));
    }
    throw error;
  }
}

/**
 * Without a majority, reads what the peer has.
 * @template T
 * @param {string} path It has no query.
 * @param {object} [body]
 * @returns {Promise<T & {isLocal: boolean}>}
 */
export async function read(path, body) {
  try {
    return { ...await ask(path, body), isLocal: false };
  } catch (error) {
    if (!isRefusal(error, "no_primary")) throw error;
    return { ...await ask(`${path}?read=local`, body), isLocal: true };
  }
}

export const LOCAL_NOTE = "Read without a majority, so perhaps old";

/** @type {(error: unknown) => string} */
export const explain = (error) => (error instanceof Refusal ? error.message.replace(/\.$/, "") : "the peer does not answer");
