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

/** @type {(old: Element, fresh: Element) => void} */
function patchChildren(old, fresh) {
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  for (const surplus of olds.slice(freshes.length)) surplus.remove();
  for (const [index, node] of freshes.entries()) {
    const twin = olds[index];
    if (twin === undefined) old.append(node);
    else if (twin.isEqualNode(node)) continue;
    else if (twin instanceof Element && node instanceof Element && twin.tagName === node.tagName) {
      for (const name of twin.getAttributeNames()) if (!node.hasAttribute(name)) twin.removeAttribute(name);
      for (const { name, value } of node.attributes) if (twin.getAttribute(name) !== value) twin.setAttribute(name, value);
      patchChildren(twin, node);
    } else twin.replaceWith(node);
  }
}

/**
 * Changes only what differs, so that selections, focus and a click under way outlive a refresh.
 * @type {(id: string, ...children: Child[]) => void}
 */
export const show = (id, ...children) => patchChildren(byId(id), html("div", {}, ...children.filter((child) => child !== "")));

/**
 * Shows or hides elements by their ids.
 * @param {Record<string, unknown>} wanted
 */
export function display(wanted) {
  for (const [id, isShown] of Object.entries(wanted)) byId(id).hidden = !isShown;
}

/** @type {(id: string, act: () => unknown) => void} */
export const onClick = (id, act) => byId(id).addEventListener("click", act);

/** @type {(id: string, act: () => unknown) => void} */
export const onSubmit = (id, act) =>
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });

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
    html("tbody", {}, ...rows.map((cells) => html("tr", {}, ...cells.map((cell, index) => html("td", { "data-heading": headings[index] }, cell))))));

/** @type {(entries: [tone: string, text: string][]) => HTMLElement} */
export const legend = (entries) =>
  html("ul", { class: "legend" }, ...entries.map(([tone, text]) => html("li", { class: tone }, text)));

/** @type {(tone: string, text: string) => HTMLElement} */
export const pill = (tone, text) => html("span", { class: `pill ${tone}` }, text);

/** @type {(text: string) => HTMLElement} */
export const faint = (text) => html("span", { class: "faint" }, text);

/**
 * What stands in place of an empty table.
 * @type {(text: string) => HTMLElement}
 */
export const nothing = (text) => html("p", { class: "nothing" }, text);
