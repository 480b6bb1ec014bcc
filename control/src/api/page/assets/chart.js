// One measure over time: what passed, what was refused, and the limit as a dashed line.

import { card, el, span, svg } from "./dom.js";
import { duration } from "./format.js";
import { KEPT_SECONDS } from "./history.js";

/** @import { Point } from "./history.js" */

const [HEIGHT, TOP, BOTTOM] = [150, 16, 132];
const SPANS = [30, 60, 120, KEPT_SECONDS];
/** A longer silence breaks the line. */
const GAP_SECONDS = 15;

/** A round number at or above `value`. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** @param {Point[]} points @returns {Point[][]} */
function unbroken(points) {
  /** @type {Point[][]} */
  const runs = [];
  for (const point of points) {
    const run = runs.at(-1);
    if (run && (run.at(-1)?.age ?? 0) - point.age <= GAP_SECONDS) run.push(point);
    else runs.push([point]);
  }
  return runs;
}

export class Chart {
  #plot = svg("svg", { height: HEIGHT, role: "img" });
  #readout = el("p", { className: "readout" });
  #legend = span("legend");
  /** @type {Point[]} */
  #points = [];
  #limit = 0;
  #absence = "";
  /** Where the pointer is, from the left. @type {number | undefined} */
  #pointer;
  #format;

  /** @param {string} title @param {(value: number) => string} format */
  constructor(title, format) {
    this.#format = format;
    this.element = card(title, [this.#legend], this.#readout, this.#plot);
    this.element.classList.add("chart");
    this.#plot.addEventListener("pointermove", (event) => {
      this.#pointer = event.clientX - this.#plot.getBoundingClientRect().left;
      this.#draw();
    });
    this.#plot.addEventListener("pointerleave", () => {
      this.#pointer = undefined;
      this.#draw();
    });
    new ResizeObserver(() => this.#draw()).observe(this.#plot);
  }

  /** @param {Point[]} points @param {number} limit 0 is none @param {string} absence why there are no points */
  show(points, limit, absence) {
    [this.#points, this.#limit, this.#absence] = [points, limit, absence];
    this.#legend.textContent = limit ? `limit ${this.#format(limit)}` : "no limit";
    this.#legend.classList.toggle("on", limit > 0);
    this.#draw();
  }

  #draw() {
    const [points, limit, format, width] = [this.#points, this.#limit, this.#format, this.#plot.clientWidth];
    const seconds = SPANS.find((length) => length >= (points[0]?.age ?? 0)) ?? KEPT_SECONDS;
    const peak = Math.max(limit, ...points.map(({ value, refused = 0 }) => Math.max(value, refused)));
    const top = ceiling(Math.max(2, peak * 1.1));
    const x = (/** @type {number} */ age) => width * (1 - age / seconds);
    const y = (/** @type {number} */ value) => BOTTOM - ((BOTTOM - TOP) * value) / top;
    const level = (/** @type {number} */ value) => ({ x1: 0, x2: width, y1: y(value), y2: y(value) });

    const shapes = [0, top / 2, top].map((value) => svg("line", { class: "grid", ...level(value) }));
    for (const run of unbroken(points)) {
      const passed = run.map(({ age, value }) => `${x(age)},${y(value)}`).join(" ");
      const floor = `${x(run.at(-1)?.age ?? 0)},${BOTTOM} ${x(run[0]?.age ?? 0)},${BOTTOM}`;
      shapes.push(svg("polygon", { class: "area", points: `${passed} ${floor}` }));
      if (run.some(({ refused }) => refused)) {
        const line = run.map(({ age, refused = 0 }) => `${x(age)},${y(refused)}`).join(" ");
        shapes.push(svg("polyline", { class: "refused", points: line }));
      }
      shapes.push(svg("polyline", { class: "passed", points: passed }));
    }
    if (limit) shapes.push(svg("line", { class: "limit", ...level(limit) }));

    const pointer = this.#pointer;
    const pointed = pointer === undefined ? undefined : points.find(({ age }) => x(age - 0.5) >= pointer);
    if (pointed) shapes.push(svg("path", { class: "cursor", d: `M${x(pointed.age)} ${TOP}V${BOTTOM}` }));
    this.#plot.replaceChildren(
      ...shapes,
      ...[top / 2, top].map((value) => svg("text", { x: 0, y: y(value) - 4 }, format(value))),
      svg("text", { x: 0, y: HEIGHT - 3 }, `${duration(seconds)} ago`),
      svg("text", { x: width, y: HEIGHT - 3, "text-anchor": "end" }, "now"),
    );
    const highest = format(Math.max(0, ...points.map(({ value }) => value)));
    this.#plot.ariaLabel = this.#absence || `At most ${highest} in the last ${duration(seconds)}`;

    const shown = pointed ?? points.at(-1);
    this.#readout.replaceChildren(
      el("strong", {}, shown ? format(shown.value) : "–"),
      this.#absence && span("muted", this.#absence),
      shown?.refused ? span("bad", `${format(shown.refused)} refused`) : "",
      pointed?.age ? span("muted", `${duration(pointed.age)} ago`) : "",
    );
  }
}
