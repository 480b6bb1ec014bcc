// The heaviest clients, by measure and window.

import { card, code, el, hint, select, setText, span } from "./dom.js";
import { bandwidth, count, perSecond } from "./format.js";
import { Table } from "./table.js";

/** @import { ClientButtons } from "./actions.js" */
/** @import { Panel, State, TopClient } from "./box.js" */

const MIN_BANDWIDTH_KBPS = 16;

/** As the statistics name them. Each but `connections` is also the key of a limit. */
const MEASURES = [
  { name: "requests_per_second", label: "Requests", about: "The mean over the window.", format: perSecond },
  { name: "connections_per_second", label: "New connections", about: "In the busiest second.", format: perSecond },
  { name: "connections", label: "Total connections", about: "All in the window, open or closed.", format: count },
  { name: "bandwidth_kbps", label: "Throughput", about: "The mean over the window.", format: bandwidth },
];

/** @param {TopClient} client @param {number} most */
function bar({ admitted, blocked }, most) {
  const parts = Object.entries({ passed: admitted, refused: blocked }).map(([className, value]) => {
    const part = span(className);
    part.style.width = `${most && (100 * value) / most}%`;
    return part;
  });
  return span("bar", ...parts);
}

/** @param {ClientButtons} buttons @param {HTMLSelectElement} blockTime @returns {Panel} */
export function topPanel(buttons, blockTime) {
  const by = select("Measure", MEASURES.map(({ name, label }) => [name, label]));
  const over = select("Window", [["30", "Last 30 s"], ["300", "Last 5 min"], ["1800", "Last 30 min"]]);
  const columns = [["Client"], ["", "share"], ["Admitted", "number"], ["Refused", "number"], ["Actions", "actions"]];
  const table = new Table(columns, { live: true });
  const note = hint();
  /** @type {TopClient[]} */
  let clients = [];

  /** Half of what the client gets now. @param {string} client */
  function suggestion(client) {
    const key = by.value;
    // A total says nothing of how many were open at once.
    if (key === "connections") return { max_connections: "" };
    const half = Math.round((clients.find((other) => other.client === client)?.admitted ?? 0) / 2);
    return { [key]: String(Math.max(half, key === "bandwidth_kbps" ? MIN_BANDWIDTH_KBPS : 1)) };
  }

  /** @param {State} state */
  function show(state) {
    by.onchange = over.onchange = () => show(state);
    const { format = String, about = "" } = MEASURES[by.selectedIndex] ?? {};
    const list = state.stats.top_clients?.find(
      ({ measure, window_seconds }) => measure === by.value && window_seconds === Number(over.value),
    );
    clients = list?.clients ?? [];
    const most = Math.max(...clients.map(({ admitted, blocked }) => admitted + blocked));
    table.show(
      clients,
      (entry) => ({
        key: entry.client,
        cells: [
          code(entry.client),
          bar(entry, most),
          format(entry.admitted),
          entry.blocked ? span("bad", format(entry.blocked)) : span("muted", "–"),
          buttons.for(entry.client, () => suggestion(entry.client)),
        ],
      }),
      state.config.options.top_clients ? "No client in this window." : "Switched off; see Options.",
    );
    setText(note, list?.error ? `${about} Figures may be off by ${format(list.error)}.` : about);
  }
  const foot = el("div", { className: "foot" }, note, el("label", {}, "Block for ", blockTime));
  return { element: card("Top clients", [by, over], table.element, foot), show };
}
