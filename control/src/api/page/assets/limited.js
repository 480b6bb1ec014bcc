// Who is limited now and why, and which limits are being exceeded.

import { block } from "./actions.js";
import { openDialog } from "./dialogs.js";
import { button, card, code, el, hint, setText, span } from "./dom.js";
import { MEASURES } from "./fields.js";
import { Form } from "./form.js";
import { bare, duration, exact, perSecond } from "./format.js";
import { Table, filterBox } from "./table.js";

/** @import { ClientButtons } from "./actions.js" */
/** @import { Config, Panel, State } from "./box.js" */
/** @import { History } from "./history.js" */

const BLOCK = "client.block";

/** @param {string} name of a limit */
const measureOf = (name) => MEASURES.find(({ key }) => name.endsWith(`.${key}`));

/** A limit's name in plain words. @param {string} name @param {Config} config @param {string} [client] */
function meaning(name, config, client) {
  if (name === BLOCK) return "Blocked by an operator";
  const urlRule = config.url_rule.find((other) => other.name === name);
  if (urlRule) return `URL rule: ${perSecond(Number(urlRule.limit))} for all clients`;
  const rule = config.rule.find((other) => other.name === name);
  if (rule) {
    const amounts = [rule.rate, rule.concurrent && `${rule.concurrent} at once`].filter(Boolean).join(" or ");
    const each = rule.key ? ` for each ${rule.key}` : "";
    return amounts ? `Rule: ${rule.count} over ${amounts}${each}` : "Rule: its script";
  }
  const measure = measureOf(name);
  if (!measure) return "A script's limiter";
  const [{ key, label, format }, level] = [measure, name.slice(0, -measure.key.length - 1)];
  if (level === "client") {
    // Which network's override binds a client is the box's to work out, so only a certain figure is given.
    const overrides = config.client.override.filter((entry) => entry[key]);
    const own = overrides.find(({ network }) => bare(network) === client && !client.includes("/"));
    const mayBind = overrides.some(({ network }) => !client || client.includes("/") || bare(network).includes("/"));
    const value = own?.[key] ?? (mayBind ? 0 : config.client[key]);
    return value ? `${label} over ${format(Number(value))} for one client` : `${label} over the client's own limit`;
  }
  const table = level === "global" ? config.global : config.service.find((other) => `service.${other.name}` === level);
  const whose = level === "global" ? "the box" : level.replace(".", " ");
  return `${label} over ${table ? format(Number(table[key])) : "the limit"} for ${whose}`;
}

/** @param {string} name @param {Config} config @param {string} [client] */
const reason = (name, config, client) => [el("div", {}, meaning(name, config, client)), el("small", {}, code(name))];

function openBlockForm() {
  /** @param {Record<string, string>} edited */
  async function save({ network = "", time = "10min" }) {
    const blocked = await block(network.trim(), time);
    if (blocked) dialog.close();
    return blocked;
  }
  const fields = [
    { key: "network", label: "Address or network", required: true },
    { key: "time", label: "For", placeholder: "10min", hint: "Such as 90s, 1h or 7day" },
  ];
  const about = hint("A block drops the client's packets, on open connections too. It outlasts a restart.");
  const dialog = openDialog("Add block", about, new Form(fields, save, () => dialog.close()).element);
}

/** @param {ClientButtons} buttons @returns {Panel} */
export function limitedPanel(buttons) {
  const columns = [["Client"], ["Why", "wide"], ["Wait", "number"], ["Actions", "actions"]];
  const table = new Table(columns, { live: true });
  let redraw = () => {};
  const filter = filterBox("Filter limited clients", () => redraw());
  const note = hint();

  /** @param {State} state */
  function show(state) {
    redraw = () => show(state);
    const { list, blocks } = state.limited;
    const rows = list.clients.filter(({ limit }) => limit !== BLOCK);
    // Waits jitter from one poll to the next, and rows that follow them cannot be read.
    rows.sort((a, b) => (a.client + a.limit < b.client + b.limit ? -1 : 1));
    const blocked = blocks.map(({ network, remaining_seconds, enforced }) => {
      return { client: bare(network), limit: BLOCK, wait_seconds: remaining_seconds, enforced };
    });
    table.show(
      filter.apply(rows.concat(blocked), ({ client, limit }) => `${client} ${limit}`),
      ({ client, limit, wait_seconds, enforced }) => ({
        key: `${client} ${limit}`,
        cells: [
          code(client),
          [...reason(limit, state.config, client), enforced ? "" : span("tag warn", "only reported")],
          wait_seconds ? duration(wait_seconds) : "–",
          buttons.for(client, () => ({ [measureOf(limit)?.key ?? "requests_per_second"]: "" })),
        ],
      }),
      filter.element.value ? "Nothing matches the filter." : "No client is over a limit, and none is blocked.",
    );
    setText(note, list.complete ? "" : "More clients are limited than could be recorded.");
  }
  const tools = [filter.element, button("Add block", openBlockForm)];
  return { element: card("Limited now", tools, table.element, note), show };
}

/** @param {History} history @returns {Panel} */
export function excessPanel(history) {
  const table = new Table([["Limit", "wide"], ["Excess", "number"], ["In all", "number"]]);
  /** @param {State} state */
  function show({ config, stats }) {
    const totals = new Map(stats.limits.map(({ name, exceeded }) => [name, exceeded]));
    table.show(
      history.excess(),
      ({ name, rate }) => ({
        key: name,
        cells: [reason(name, config), span("bad", perSecond(rate)), exact(totals.get(name) ?? 0)],
      }),
      "No limit was exceeded in the last few seconds.",
    );
  }
  return { element: card("Limits being exceeded", [], table.element), show };
}
