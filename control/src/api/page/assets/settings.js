// The forms over [global], [client] and [options].

import { change } from "./actions.js";
import { card, hint } from "./dom.js";
import { Form } from "./form.js";

/** @import { Panel } from "./box.js" */
/** @import { Field } from "./fields.js" */

/**
 * @param {string} title @param {"global" | "client" | "options"} table @param {Field[]} fields @param {string} [about]
 * @returns {Panel}
 */
export function settingsPanel(title, table, fields, about) {
  const form = new Form(fields, (edited) => {
    const edits = Object.entries(edited).map(([name, value]) => {
      const key = [table, name];
      // An empty list is a value of its own. Any other empty field goes back to its default.
      const isList = ["exempt", "trusted_proxies", "nat64_prefixes", "http_ports"].includes(name);
      return value.trim() || isList ? { edit: "set", key, value } : { edit: "remove", key };
    });
    return change(edits, `Saved: ${title}.`);
  });
  return { element: card(title, [], hint(about), form.element), show: ({ config }) => form.follow(config[table]) };
}
