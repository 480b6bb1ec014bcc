// The changes that an operator can make.

import { Refusal, failure, write } from "./box.js";
import { ask, notify, openDialog } from "./dialogs.js";
import { button, hint } from "./dom.js";
import { OVERRIDE } from "./fields.js";
import { Form } from "./form.js";
import { bare } from "./format.js";

/** @import { State, Values } from "./box.js" */
/** @import { Field } from "./fields.js" */
/** @typedef {{path: string[], noun: string, id: string, fields: Field[], about: string}} List `id` names an entry */

/** @type {List} */
export const OVERRIDES = {
  path: ["client", "override"],
  noun: "override",
  id: "network",
  fields: OVERRIDE,
  about: "Each client in the network gets these limits in place of the default. One address beats any network.",
};

/** Asks first where the box wants a confirmation. False if the operator declined.
 * @param {Values} message @param {string} done @param {string} [effect] follows the box's reason for asking */
async function commit(message, done, effect) {
  let warnings;
  try {
    warnings = await write(message);
  } catch (error) {
    if (!(error instanceof Refusal && error.reason === "needs_confirmation")) throw error;
    const question = effect ? `${error.message}. ${effect}` : error.message;
    if (!(await ask("Are you sure?", question, "Confirm"))) return false;
    warnings = await write({ ...message, confirmed: true });
  }
  notify(done);
  for (const warning of warnings) notify(warning, "warn");
  return true;
}

/** @param {Values[]} edits @param {string} done */
export const change = async (edits, done) => edits.length === 0 || commit({ command: "change", edits }, done);

/** For a button, which has no form to show a refusal in. @param {Promise<unknown>} action */
export const attempt = (action) => action.catch((error) => notify(failure(error), "bad"));

/** @param {string} network @param {string} duration */
export const block = (network, duration) =>
  commit(
    { command: "block", networks: [network], duration },
    `Blocked ${network} for ${duration}.`,
    `Every client in ${network} will be cut off for ${duration}, on open connections too.`,
  );

/** @param {string} network */
const unblock = (network) => commit({ command: "unblock", networks: [network] }, `Unblocked ${bare(network)}.`);

/** Opens the form of an entry, or of a new one.
 * @param {List} list @param {Values} [entry] @param {Record<string, string>} suggested */
export function editEntry({ path, noun, id, fields, about }, entry, suggested = {}) {
  /** @param {Record<string, string>} edited */
  async function save(edited) {
    const name = String(entry?.[id] ?? edited[id]).trim();
    const pairs = Object.entries(edited);
    const values = pairs.filter(([key, text]) => key !== id && text).map(([key, text]) => [[key], text]);
    const value = Object.fromEntries(pairs.map(([key, text]) => [key, text || null]));
    const edit = entry ? { edit: "set", key: [...path, name], value } : { edit: "add", list: path, name, values };
    const saved = await change(pairs.length ? [edit] : [], `Saved ${noun} ${name}.`);
    if (saved) dialog.close();
    return saved;
  }
  const form = new Form(fields, save, () => dialog.close());
  form.follow(entry ?? {});
  const dialog = openDialog(entry ? `Edit ${noun} ${entry[id]}` : `Add ${noun}`, hint(about), form.element);
  form.suggest(suggested);
}

/** The buttons beside a client. They outlive a poll, so they look everything up when they are pressed. */
export class ClientButtons {
  /** @type {State | undefined} */
  #state;
  /** @type {Map<string, string>} */
  #blocked = new Map();
  #duration;

  /** @param {HTMLSelectElement} duration how long a block lasts */
  constructor(duration) {
    this.#duration = duration;
  }

  /** @param {State} state */
  follow(state) {
    this.#state = state;
    this.#blocked = new Map(state.limited.blocks.map(({ network }) => [bare(network), network]));
  }

  /** @param {string} client @param {() => Record<string, string>} suggest the limit to propose */
  for(client, suggest) {
    const network = this.#blocked.get(bare(client));
    if (network) return [button("Unblock", () => attempt(unblock(network)), { ariaLabel: `Unblock ${bare(client)}` })];
    const limit = () => {
      const entry = this.#state?.config.client.override.find((other) => bare(other.network) === bare(client));
      editEntry(OVERRIDES, entry, entry ? {} : { network: client, ...suggest() });
    };
    const cutOff = () => attempt(block(client, this.#duration.value));
    return [
      button("Limit", limit, { ariaLabel: `Limit ${client}` }),
      button("Block", cutOff, { ariaLabel: `Block ${client}`, className: "risky" }),
    ];
  }
}
