// The four charts, for the box or one service.

import { Chart } from "./chart.js";
import { el, options, select, setText } from "./dom.js";
import { MEASURES } from "./fields.js";
import { plural } from "./format.js";
import { BOX } from "./history.js";

/** @import { Panel, State } from "./box.js" */
/** @import { History } from "./history.js" */

/** @param {State} state @param {number} exceeded how many limits are being exceeded */
function headline({ limited }, exceeded) {
  const over = limited.list.clients.filter(({ limit }) => limit !== "client.block");
  const clients = new Set(over.map(({ client }) => client)).size;
  const parts = [
    clients && `${plural(clients, "client")} over a limit`,
    !clients && exceeded && `${plural(exceeded, "limit")} exceeded`,
    limited.blocks.length && `${plural(limited.blocks.length, "block")} in force`,
  ];
  return parts.filter(Boolean).join(", ");
}

/** @param {History} history @returns {Panel} */
export function trafficPanel(history) {
  const summary = el("h2", { className: "headline" });
  const scope = select("Charts of", []);
  const charts = MEASURES.map(({ key, label, format }) => ({ key, chart: new Chart(label, format) }));
  const element = el(
    "div",
    { className: "traffic" },
    el("div", { className: "head" }, summary, scope),
    el("div", { className: "charts" }, ...charts.map(({ chart }) => chart.element)),
  );

  /** @param {State} state */
  function show(state) {
    scope.onchange = () => show(state);
    const names = state.config.service.map(({ name }) => String(name));
    if (JSON.stringify([BOX, ...names]) !== JSON.stringify([...scope.options].map(({ value }) => value))) {
      const chosen = scope.value;
      scope.replaceChildren(...options([[BOX, "Whole box"], ...names.map((name) => [name, `Service ${name}`])]));
      scope.value = names.includes(chosen) ? chosen : BOX;
    }
    const limits = state.config.service.find(({ name }) => name === scope.value) ?? state.config.global;
    for (const { key, chart } of charts) {
      const isOff = key === "bandwidth_kbps" && !state.config.options.top_clients;
      const absence = isOff ? "Not measured while top clients are off; see Options." : "";
      chart.show(isOff ? [] : history.series(scope.value, key), Number(limits[key]), absence);
    }

    const trouble = headline(state, history.excess().filter(({ name }) => name !== "client.block").length);
    setText(summary, trouble || "Nobody is being limited");
    summary.classList.toggle("trouble", trouble !== "");
  }
  return { element, show };
}
