// The tentative transactions that are unsettled, or have aborted and are not dismissed.

import { explain, getJson } from "./api.js";
import { byId, html, onChoice, printable, printableLines, show, table, whole } from "./dom.js";

/** @typedef {{id: string, state: string, losing?: boolean, reason?: string, txn?: object}} Tentative */
/** @typedef {{transactions: Tentative[], next?: string}} TentativePage */

export const TENTATIVE_PATH = "v1/tentative?limit=15";

/** @type {(page: TentativePage, unsettled: number) => void} */
export function drawTentative({ transactions, next }, unsettled) {
  const rows = transactions.map(({ id, state, losing, reason }) => [
    html("button", { "data-choice": id }, id),
    html("span", { class: `pill ${state === "aborted" ? "error" : "moving"}` }, state),
    losing ? "it conflicts with an earlier one, and is likely to abort" : printable(reason ?? ""),
  ]);
  show("tentative-note", `${whole(unsettled)} unsettled${next ? "; pulsetree tentative list shows all" : ""}`);
  show("tentative", rows.length
    ? table(["Id", "State", "Reason"], rows)
    : html("p", { class: "faint" }, "None. Writes made with --tentative show here until they commit or are dismissed."));
}

/** @type {(id: string) => Promise<string>} */
async function describe(id) {
  /** @type {Tentative} */
  const { state, txn } = await getJson(`v1/tentative/${encodeURIComponent(id)}`);
  const ways = state === "aborted" ? `\n\npulsetree tentative retry ${id}\npulsetree tentative dismiss ${id}` : "";
  return `${id} (${state})${ways}\n\n${txn ? JSON.stringify(txn, null, 2) : ""}`;
}

onChoice("tentative", async (id) => {
  show("content", printableLines(await describe(id).catch(explain)));
  byId("content").hidden = false;
});
