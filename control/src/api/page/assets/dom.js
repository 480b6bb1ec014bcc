// Building elements. Strings only ever become text nodes.

/** @typedef {Node | string} Content */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Partial<HTMLElementTagNameMap[Tag]>} properties @param {Content[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, properties);
  element.append(...children);
  return element;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Content[]} children */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {string} selector */
export function find(selector) {
  const element = document.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page has no ${selector}`);
  return element;
}

/** @param {string} className @param {Content[]} children */
export const span = (className, ...children) => el("span", { className }, ...children);

/** @param {string} text */
export const code = (text) => el("code", {}, text);

/** @param {string} text @param {() => unknown} onclick @param {Partial<HTMLButtonElement>} properties */
export const button = (text, onclick, properties = {}) =>
  el("button", { type: "button", onclick, ...properties }, text);

/** @param {string[][]} choices each a value and its label */
export const options = (choices) => choices.map(([value, label]) => el("option", { value }, label ?? value ?? ""));

/** @param {string} ariaLabel @param {string[][]} choices */
export const select = (ariaLabel, choices) => el("select", { ariaLabel }, ...options(choices));

/** @param {string} title @param {Content[]} tools @param {Content[]} body */
export function card(title, tools, ...body) {
  const head = el("div", { className: "head" }, el("h2", {}, title), ...tools);
  return el("section", { className: "card", ariaLabel: title }, head, ...body);
}

/** @param {string} text */
export const hint = (text = "") => el("p", { className: "hint" }, text);

/** Leaves equal text alone, so that a selection stays and a screen reader is not told twice.
 * @param {Element} element @param {string} text */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}
