// Creating elements and formatting numbers. Names and SQL come from users, so strings only ever become
// text nodes, and never markup.

/** @typedef {Record<string, string | number>} Attributes */

/**
 * @param {Element} element
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 * @returns {Element}
 */
function complete(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes: Attributes, ...children: (Node | string)[]) => Element} */
export const html = (tag, attributes, ...children) =>
  complete(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: (Node | string)[]) => Element} */
export const svg = (tag, attributes, ...children) =>
  complete(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Gives an element new children. Unchanged children are kept, so that text selected in them stays selected.
 * @param {Element} parent
 * @param {(Node | string)[]} children
 */
export function show(parent, ...children) {
  const nodes = children.map((it) => (typeof it === "string" ? document.createTextNode(it) : it));
  while (parent.childNodes.length > nodes.length) parent.lastChild?.remove();
  nodes.forEach((node, at) => {
    const old = parent.childNodes.item(at);
    if (!old) parent.append(node);
    else if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) show(old, ...node.childNodes);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
}

const exact = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const rounded = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @type {(number: number) => string} */
export const count = (number) => (number < 100_000 ? exact.format(Math.round(number)) : short.format(number));

/** @type {(number: number) => string} */
export const rate = (number) => short.format(number);

/** @type {(seconds: number) => string} */
export function time(seconds) {
  if (seconds === 0) return "0";
  if (seconds >= 1) return `${rounded.format(seconds)} s`;
  return seconds >= 1e-3 ? `${rounded.format(seconds * 1e3)} ms` : `${rounded.format(seconds * 1e6)} µs`;
}

/** @type {(bytes: number) => string} */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${rounded.format(bytes / 1024 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}
