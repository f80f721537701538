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

const TIMEOUT_MS = 8000;
const TOKEN = "pulsetree API token";

/** An answer of the peer's that is an error. */
export class Refusal extends Error {
  /** @param {{code: string, message: string}} error */
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/**
 * It is kept until the tab closes.
 * @type {(token: string) => void}
 */
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/**
 * @param {string} path Without its first slash, so that a proxy may serve the page from any folder.
 * @returns {Promise<Response>}
 */
export async function get(path) {
  const headers = new Headers(hasToken() ? { authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {});
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Refusal((await response.json()).error);
  return response;
}

/** @type {<T>(path: string) => Promise<T>} */
export const getJson = async (path) => (await get(path)).json();

/** @type {(error: unknown) => string} */
export const explain = (error) => (error instanceof Refusal ? error.message : "the peer does not answer");
