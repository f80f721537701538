// Asks the peer every second while the page is in view, and draws what it says.

import { Refusal, explain, get, getJson, hasToken, setToken } from "./api.js";
import { byId, inputById, onChoice, show } from "./dom.js";
import { listKeys } from "./keys.js";
import { drawRing } from "./ring.js";
import { drawStanding, drawSummary } from "./summary.js";
import { TENTATIVE_PATH, drawTentative } from "./tentative.js";
import { drawTraffic, noteMetrics } from "./traffic.js";
import { drawTree } from "./tree.js";

/** @import { Status } from "./api.js" */
/** @import { Ring } from "./ring.js" */
/** @import { TentativePage } from "./tentative.js" */

const INTERVAL_MS = 1000;

/** @type {?{status: Status, ring: Ring, tentative: TentativePage}} */
let known = null;
/** @type {?string} */
let chosen = null;

function draw() {
  if (known === null) return;
  drawSummary(known.status);
  drawTree(known.status, chosen);
  drawRing(known.ring, chosen);
  drawTraffic();
  drawTentative(known.tentative, known.status.tentative);
}

async function refresh() {
  /** @type {Status} */
  const status = await getJson("v1/status");
  /** @type {[Ring, TentativePage, string]} */
  const [ring, tentative, metrics] = await Promise.all([
    getJson("v1/ring"),
    getJson(TENTATIVE_PATH),
    get("metrics").then((response) => response.text()),
  ]);
  if (known === null) listKeys();
  known = { status, ring, tentative };
  noteMetrics(metrics);
  [byId("main").hidden, byId("login").hidden, byId("trouble").hidden] = [false, true, true];
  byId("main").classList.remove("stale");
  draw();
}

/** @param {unknown} error */
function complain(error) {
  if (!(error instanceof Refusal)) console.warn(error);
  const needsToken = error instanceof Refusal && error.code === "unauthenticated";
  byId("login").hidden = !needsToken;
  byId("trouble").hidden = needsToken && !hasToken();
  byId("main").classList.add("stale");
  drawStanding("error", needsToken ? "Locked" : "No answer");
  show("trouble", `${known ? "What is shown is old" : "Nothing to show yet"}: ${explain(error)}.`);
}

async function poll() {
  if (!document.hidden) await refresh().catch(complain);
  setTimeout(poll, INTERVAL_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry more, and no token has more.
  setToken(inputById("token").value.trim().replace(/[^ -~]/g, "?"));
});

onChoice("tree-card", (name) => {
  chosen = name === chosen ? null : name;
  draw();
});

addEventListener("resize", draw);
void poll();
