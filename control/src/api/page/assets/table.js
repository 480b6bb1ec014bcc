// A table that can be redrawn each second without taking the focus, a selection or a click from the operator.

import { el, hint, setText } from "./dom.js";
import { exact } from "./format.js";

/** @import { Content } from "./dom.js" */
/** @typedef {{key: string, cells: (Content | Content[])[]}} Row */

const MAX_ROWS = 200;

export class Table {
  /** @type {Map<string, HTMLTableRowElement>} */
  #rows = new Map();
  #body = el("tbody");
  #note = hint();
  #table;
  #columns;
  #live;

  /**
   * @param {string[][]} columns each a heading and a class
   * @param {{live?: boolean}} settings the rows of a live table keep their places while the pointer is on a button
   */
  constructor(columns, { live = false } = {}) {
    this.#live = live && matchMedia("(hover: hover)").matches;
    this.#columns = columns;
    const headings = columns.map(([text = "", className = ""]) => el("th", { className }, el("span", {}, text)));
    this.#table = el("table", {}, el("thead", {}, el("tr", {}, ...headings)), this.#body);
    this.element = el("div", { className: "table" }, this.#table, this.#note);
  }

  /** @template Item @param {Item[]} items @param {(item: Item, index: number) => Row} toRow @param {string} ifEmpty */
  show(items, toRow, ifEmpty) {
    const rows = new Map(items.slice(0, MAX_ROWS).map(toRow).map(({ key, cells }) => [key, cells]));
    const held = this.#live && this.#body.querySelector(".actions:hover") !== null;
    const focused = document.activeElement;
    const focusedRow = focused?.closest("tr");
    for (const [key, row] of this.#rows) {
      row.classList.toggle("gone", !rows.has(key));
      if (rows.has(key) || held) continue;
      row.remove();
      this.#rows.delete(key);
    }
    for (const [index, [key, cells]] of [...rows].entries()) {
      const row = this.#rows.get(key) ?? this.#add(key);
      cells.forEach((content, column) => fill(row.cells[column], content));
      if (!held && this.#body.rows[index] !== row) this.#body.insertBefore(row, this.#body.rows[index] ?? null);
    }
    if (focusedRow && this.#body.contains(focusedRow) && focused !== document.activeElement) {
      const same = [...focusedRow.querySelectorAll("button")].find((other) => other.ariaLabel === focused?.ariaLabel);
      (same ?? focusedRow.querySelector("button"))?.focus({ preventScroll: true });
    }
    this.#table.hidden = this.#rows.size === 0;
    const cut = items.length > MAX_ROWS ? `The first ${MAX_ROWS} of ${exact(items.length)}; filter for others.` : "";
    setText(this.#note, this.#table.hidden ? ifEmpty : cut);
  }

  /** @param {string} key */
  #add(key) {
    const row = el("tr");
    for (const [label, className = ""] of this.#columns) row.appendChild(el("td", { className })).dataset.label = label;
    this.#rows.set(key, row);
    return this.#body.appendChild(row);
  }
}

/** @param {HTMLElement | undefined} cell @param {Content | Content[]} content */
function fill(cell, content) {
  if (!cell) return;
  const fresh = /** @type {HTMLElement} */ (cell.cloneNode());
  fresh.append(...[content].flat());
  if (!fresh.isEqualNode(cell)) cell.replaceChildren(...fresh.childNodes);
}

/** A search box for a table that may be long. @param {string} ariaLabel @param {() => void} oninput */
export function filterBox(ariaLabel, oninput) {
  const element = el("input", { type: "search", placeholder: "Filter", ariaLabel, oninput });
  /** @template Item @param {Item[]} items @param {(item: Item) => string} text */
  function apply(items, text) {
    const wanted = element.value.trim().toLowerCase();
    element.hidden = items.length <= 10 && !element.value && document.activeElement !== element;
    return wanted ? items.filter((item) => text(item).toLowerCase().includes(wanted)) : items;
  }
  return { element, apply };
}
