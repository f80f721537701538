// Shows one view at a time, and keeps it and the header fresh while the page is in sight.

import { mayListSpaces, mayMonitor } from "./access.js";
import { Refusal, ask, explain, isRefusal, space } from "./api.js";
import { refreshCluster } from "./cluster.js";
import { byId, display, show } from "./dom.js";
import { concealValue, refreshKey } from "./key.js";
import { refreshKeys } from "./keys.js";
import { refreshLeases } from "./leases.js";
import { place } from "./place.js";
import { isAdmitted, needsSigningIn, readIdentity, refreshIdentity } from "./session.js";
import { refreshSpaces } from "./spaces.js";
import { drawStanding, drawStatus, refreshHealth } from "./standing.js";
import { refreshTentative } from "./tentative.js";

/** @import { Status } from "./api.js" */

const [REST_MIN_MS, REST_MAX_MS] = [1000, 10_000];
/** A view that is slow to read rests for this many times as long as it took. */
const REST_FACTOR = 4;

/**
 * How each view refreshes itself. That of the cluster does so with the header, whose status it shares.
 * @type {Record<string, () => unknown>}
 */
const VIEWS = {
  cluster: () => {},
  keys: () => Promise.all([refreshKeys(), refreshKey()]),
  leases: refreshLeases,
  tentative: refreshTentative,
};

/** @type {?string} */
let view = null;

function chooseView() {
  const offered = Object.keys(VIEWS).filter((name) => name !== "cluster" || mayMonitor());
  const wanted = offered.find((name) => name === place().view) ?? offered[0];
  for (const name of Object.keys(VIEWS)) {
    display({ [`${name}-view`]: name === wanted, [`to-${name}`]: offered.includes(name) });
    byId(`to-${name}`).setAttribute("aria-current", String(name === wanted));
  }
  display({ main: true, views: true });
  if (wanted === view) return false;
  view = wanted;
  void concealValue();
  return true;
}

const refreshView = () => isAdmitted() && view !== null && VIEWS[view]();

/** @param {unknown} error */
function complain(error) {
  // The session deals with these.
  if (needsSigningIn() || (isRefusal(error, "permission_denied") && space() === "default")) return;
  if (!(error instanceof Refusal)) console.warn(error);
  byId("main").classList.add("stale");
  drawStanding("error", error instanceof Refusal ? "Not ready" : "No answer");
  show("trouble", `${view ? "What is shown is old" : "Nothing to show yet"}: ${explain(error)}.`);
  display({ trouble: true });
}

async function refreshHeader() {
  if (needsSigningIn()) return;
  try {
    if (!isAdmitted()) await readIdentity();
    if (chooseView()) refreshView();
    if (mayListSpaces()) refreshSpaces();
    if (mayMonitor()) {
      /** @type {Status} */
      const status = await ask("v1/status");
      drawStatus(status);
      if (view === "cluster") await refreshCluster(status);
    } else await refreshHealth();
    byId("main").classList.remove("stale");
    display({ trouble: false });
  } catch (error) {
    complain(error);
  }
}

/** @type {(refresh: () => unknown, restFactor: number) => Promise<void>} */
async function poll(refresh, restFactor) {
  const started = performance.now();
  try {
    if (!document.hidden) await refresh();
  } finally {
    const rest = Math.min(REST_MAX_MS, Math.max(REST_MIN_MS, restFactor * (performance.now() - started)));
    setTimeout(() => poll(refresh, restFactor), rest);
  }
}

addEventListener("hashchange", () => {
  if (!isAdmitted()) return;
  if (chooseView() && view === "cluster") void refreshHeader();
  refreshView();
});
byId("login").addEventListener("admitted", () => {
  view = null;
  void refreshHeader();
});
void poll(refreshHeader, 0);
void poll(refreshView, REST_FACTOR);
void poll(refreshIdentity, REST_FACTOR);
