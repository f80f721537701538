// Making elements. Strings only ever become text nodes and attribute values.

/** @typedef {Node | string} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(id: string) => HTMLInputElement} */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * Leaves what has not changed alone, so that selections and focus outlive a refresh.
 * @param {string} id
 * @param {...Child} children
 */
export function show(id, ...children) {
  const [old, fresh] = [byId(id), html("div", {}, ...children)];
  const isSame = old.childNodes.length === fresh.childNodes.length &&
    [...old.childNodes].every((node, index) => node.isEqualNode(fresh.childNodes[index]));
  if (!isSame) old.replaceChildren(...fresh.childNodes);
}

/**
 * Calls `act` with the `data-choice` of whatever is clicked inside the element.
 * @param {string} id
 * @param {(choice: string) => void} act
 */
export function onChoice(id, act) {
  byId(id).addEventListener("click", ({ target }) => {
    const choice = /** @type {Element} */ (target).closest("[data-choice]")?.getAttribute("data-choice");
    if (typeof choice === "string") act(choice);
  });
}

/** @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export const table = (headings, rows) =>
  html("table", {},
    html("thead", {}, html("tr", {}, ...headings.map((heading) => html("th", {}, heading)))),
    html("tbody", {}, ...rows.map((cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell))))));

/** @type {(entries: [tone: string, text: string][]) => HTMLElement} */
export const legend = (entries) =>
  html("ul", { class: "legend" }, ...entries.map(([tone, text]) => html("li", { class: tone }, text)));

/**
 * Escapes control characters, and those that reverse the direction of the text after them.
 * @type {(text: string) => string}
 */
export const printable = (text) =>
  text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);

/** @type {(text: string) => string} */
export const printableLines = (text) => text.split("\n").map(printable).join("\n");

/** @type {(count: number) => string} */
export const whole = (count) => Math.round(count).toLocaleString("en");

/** @type {(milliseconds: number) => string} */
export const time = (milliseconds) => `${milliseconds < 10 ? milliseconds.toFixed(1) : whole(milliseconds)} ms`;
