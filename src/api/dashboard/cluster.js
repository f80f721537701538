// The view of the cluster, for those who may monitor it.

import { ask } from "./api.js";
import { byId, onChoice } from "./dom.js";
import { drawEvents } from "./events.js";
import { drawPeers } from "./peers.js";
import { drawRing } from "./ring.js";
import { drawSummary } from "./summary.js";
import { drawTraffic } from "./traffic.js";
import { drawTree } from "./tree.js";

/** @import { Status } from "./api.js" */
/** @import { ClusterEvent } from "./events.js" */
/** @import { Vitals } from "./peers.js" */
/** @import { Ring } from "./ring.js" */
/** @import { Reading } from "./traffic.js" */
/** @typedef {{readings: Reading[], events: ClusterEvent[], peers: Vitals[]}} Activity */

/** @type {?{status: Status, ring: Ring, activity: Activity}} */
let known = null;
/** @type {?string} */
let chosen = null;

function draw() {
  if (known === null || byId("cluster-view").hidden) return;
  const { status, ring, activity } = known;
  drawSummary(status);
  drawPeers(status, activity.peers);
  drawTree(status, chosen);
  drawRing(ring, chosen);
  drawTraffic(activity.readings);
  drawEvents(activity.events);
}

/** @param {Status} status */
export async function refreshCluster(status) {
  // A peer that is still joining has only its status to show.
  drawSummary(status);
  /** @type {[Ring, Activity]} */
  const [ring, activity] = await Promise.all([ask("v1/ring"), ask("v1/activity")]);
  known = { status, ring, activity };
  draw();
}

onChoice("tree-card", (name) => {
  chosen = name === chosen ? null : name;
  draw();
});

addEventListener("resize", draw);
