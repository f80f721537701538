// The tentative transactions that are unsettled, or have aborted and are not dismissed.

import { ask, explain, stringify } from "./api.js";
import { display, html, nothing, onChoice, pill, show, table } from "./dom.js";
import { printable, printableLines } from "./format.js";

/** @typedef {{id: string, state: string, losing?: boolean, reason?: string, txn?: object}} Tentative */
/** @typedef {{transactions: Tentative[], next?: string}} TentativePage */

const PAGE_TRANSACTIONS = 50;

/** @param {TentativePage} page */
function draw({ transactions, next }) {
  const rows = transactions.map(({ id, state, losing, reason }) => [
    html("button", { "data-choice": id }, id),
    pill(state === "aborted" ? "error" : "moving", state),
    losing ? "it conflicts with an earlier one, and is likely to abort" : printable(reason ?? ""),
  ]);
  show("tentative-note", next ? "These are the first; pulsetree tentative list shows all" : "");
  show("tentative", rows.length
    ? table(["Id", "State", "Reason"], rows)
    : nothing("None. Writes made with --tentative show here until they commit or are dismissed."));
}

export const refreshTentative = () =>
  ask(`v1/tentative?limit=${PAGE_TRANSACTIONS}`).then(draw, (error) => show("tentative-note", `Cannot list them now: ${explain(error)}`));

/** @type {(id: string) => Promise<string>} */
async function describe(id) {
  /** @type {Tentative} */
  const { state, txn } = await ask(`v1/tentative/${encodeURIComponent(id)}`);
  const ways = state === "aborted" ? `\n\npulsetree tentative retry ${id}\npulsetree tentative dismiss ${id}` : "";
  return `${id} (${state})${ways}\n\n${txn ? stringify(txn, 2) : ""}`;
}

onChoice("tentative", async (id) => {
  show("content", printableLines(await describe(id).catch(explain)));
  display({ content: true });
});
