// The lists of the config file: overrides, services, URL rules and rules.

import { OVERRIDES, attempt, change, editEntry } from "./actions.js";
import { ask } from "./dialogs.js";
import { button, card, code, hint, span } from "./dom.js";
import { MATCHES, MEASURES, SERVICE, URL_RULE } from "./fields.js";
import { exact, perSecond } from "./format.js";
import { Table, filterBox } from "./table.js";

/** @import { List } from "./actions.js" */
/** @import { Config, Panel, State, Values } from "./box.js" */
/** @import { Row } from "./table.js" */

const LIMIT_COLUMNS = MEASURES.map(({ label }) => [label, "number"]);
const COUNT_COLUMNS = [["Matched", "number"], ["Exceeded", "number"]];

/** @param {Values} entry @param {string} unset */
const limitCells = (entry, unset) =>
  MEASURES.map(({ key, format }) => (entry[key] ? format(Number(entry[key])) : span("muted", unset)));

/** @param {Values} rule @param {State} state */
function countCells(rule, { stats }) {
  const { matched = 0, exceeded = 0 } = stats.limits.find(({ name }) => name === rule.name) ?? {};
  return [exact(matched), span(exceeded ? "bad" : "", exact(exceeded))];
}

/**
 * @param {{title: string, list: List, read: (config: Config) => Values[], columns: string[][],
 *   cells: (entry: Values, state: State) => Row["cells"], ordered?: boolean}} description
 * @returns {Panel}
 */
function listPanel({ title, list, read, columns, cells, ordered = false }) {
  const table = new Table([...columns, ["Actions", "actions"]]);
  let redraw = () => {};
  const filter = filterBox(`Filter ${title}`, () => redraw());
  /** @type {Values[]} */
  let entries = [];

  /** Buttons outlive a poll, so they find their entry when they are pressed. @param {string} name */
  function buttons(name) {
    const key = [...list.path, name];
    const index = () => entries.findIndex((entry) => entry[list.id] === name);
    const remove = async () =>
      (await ask(`Delete ${list.noun} ${name}?`, "It stops applying at once, and leaves the config file.", "Delete")) &&
      change([{ edit: "remove", key }], `Deleted ${list.noun} ${name}.`);
    /** @param {string} sign @param {string} word @param {number} step */
    function mover(sign, word, step) {
      const move = () => change([{ edit: "move", key, position: index() + 1 + step }], `Moved ${name} ${word}.`);
      const possible = () => entries[index() + step] !== undefined;
      const properties = { ariaLabel: `Move ${name} ${word}`, ariaDisabled: String(!possible()) };
      return button(sign, () => possible() && attempt(move()), properties);
    }
    return [
      ...(ordered ? [mover("↑", "up", -1), mover("↓", "down", 1)] : []),
      button("Edit", () => editEntry(list, entries[index()]), { ariaLabel: `Edit ${name}` }),
      button("Delete", () => attempt(remove()), { ariaLabel: `Delete ${name}`, className: "risky" }),
    ];
  }

  /** @param {State} state */
  function show(state) {
    redraw = () => show(state);
    entries = read(state.config);
    table.show(
      filter.apply(entries, (entry) => String(entry[list.id])),
      (entry) => ({ key: String(entry[list.id]), cells: [...cells(entry, state), buttons(String(entry[list.id]))] }),
      entries.length ? "Nothing matches the filter." : "There are none yet.",
    );
  }
  const add = button(`Add ${list.noun}`, () => editEntry(list), { className: "primary" });
  return { element: card(title, [filter.element, add], hint(list.about), table.element), show };
}

export const overridesPanel = () =>
  listPanel({
    title: "Client overrides",
    list: OVERRIDES,
    read: (config) => config.client.override,
    columns: [["Network"], ...LIMIT_COLUMNS],
    cells: (entry) => [code(String(entry.network)), ...limitCells(entry, "default")],
  });

/** @param {Values} service @param {State} state */
function servers(service, { stats }) {
  const live = stats.services.find(({ name }) => name === service.name);
  const all = live ? [live, ...live.subs].flatMap((pool) => pool.servers) : [];
  const text = `${all.filter(({ state }) => state === "up").length} of ${all.length} up`;
  return all.length ? span(all.some(({ state }) => state === "down") ? "bad" : "", text) : span("muted", "no pool");
}

export const servicesPanel = () =>
  listPanel({
    title: "Services",
    list: {
      path: ["service"],
      noun: "service",
      id: "name",
      fields: SERVICE,
      about: "A service is an address and port. Its limits are for all of its clients together.",
    },
    read: (config) => config.service,
    columns: [["Name"], ["Address"], ["Servers"], ...LIMIT_COLUMNS],
    cells: (service, state) => {
      const host = String(service.address).includes(":") ? `[${service.address}]` : service.address;
      const endpoint = [code(`${host}:${service.port}/${service.protocol}`)];
      if (service.proxy) endpoint.push(span("muted", " proxied"));
      return [String(service.name), endpoint, servers(service, state), ...limitCells(service, "off")];
    },
  });

export const urlRulesPanel = () =>
  listPanel({
    title: "URL rules",
    list: {
      path: ["url_rule"],
      noun: "URL rule",
      id: "name",
      fields: URL_RULE,
      about: "URL rules are tried in order, and only the first match applies. One with no limit is skipped.",
    },
    ordered: true,
    read: (config) => config.url_rule,
    columns: [["Name"], ["When", "wide"], ["Limit", "number"], ...COUNT_COLUMNS],
    cells: (rule, state) => {
      const field = MATCHES.find(([value]) => value === rule.match)?.[1] ?? rule.match;
      const verb = rule.negate ? "does not match" : "matches";
      const when = [span("muted", `${field} ${verb} `), code(String(rule.pattern))];
      const limit = rule.limit ? perSecond(Number(rule.limit)) : span("muted", "off");
      return [String(rule.name), when, limit, ...countCells(rule, state)];
    },
  });

/** @returns {Panel} */
export function rulesPanel() {
  const table = new Table([["Name"], ["Counts"], ["For each"], ["Action"], ["Limit", "number"], ...COUNT_COLUMNS]);
  let redraw = () => {};
  const filter = filterBox("Filter rules", () => redraw());
  /** @param {State} state */
  function show(state) {
    redraw = () => show(state);
    table.show(
      filter.apply(state.config.rule, ({ name }) => String(name)),
      (rule) => {
        const limit = [rule.rate, rule.concurrent && `${rule.concurrent} at once`].filter(Boolean).join(", ");
        const words = [rule.name, rule.count, rule.key, rule.action, limit || "by script"];
        const cells = [...words.map((word) => String(word ?? "–")), ...countCells(rule, state)];
        return { key: String(rule.name), cells };
      },
      "There are none.",
    );
  }
  const about = hint("Every rule that matches applies. Change these in the config file, or with ratewall rule.");
  return { element: card("Other rules", [filter.element], about, table.element), show };
}
