// A form over some keys. It follows the box, except in the fields that the operator is changing.

import { failure } from "./box.js";
import { button, el, select, span } from "./dom.js";

/** @import { Values } from "./box.js" */
/** @import { Field } from "./fields.js" */

let hints = 0;

/** @param {Field} field @returns {HTMLInputElement | HTMLSelectElement} */
function createControl({ label, kind, choices, placeholder = "", required = false }) {
  if (choices) return select(label, choices);
  const type = kind === "flag" ? "checkbox" : "text";
  const inputMode = kind === "limit" ? "numeric" : "text";
  return el("input", { type, inputMode, placeholder, required, spellcheck: false });
}

class Input {
  /** @param {Field} field */
  constructor(field) {
    this.field = field;
    this.control = createControl(field);
    const label = el("label", {}, span("", field.label), this.control);
    this.element = el("div", { className: `field ${field.kind ?? ""}` }, label);
    if (field.hint) {
      const id = `hint-${hints++}`;
      this.element.append(el("small", { id }, field.hint));
      this.control.setAttribute("aria-describedby", id);
    }
    /** What the box was last known to hold. */
    this.saved = this.text;
  }

  get text() {
    const { control } = this;
    return control instanceof HTMLInputElement && control.type === "checkbox" ? String(control.checked) : control.value;
  }

  set text(text) {
    const { control } = this;
    if (control instanceof HTMLInputElement && control.type === "checkbox") control.checked = text === "true";
    else if (control.value !== text) control.value = text;
  }

  get edited() {
    return this.text !== this.saved;
  }

  /** @param {unknown} value */
  follow(value) {
    const { edited } = this;
    const off = this.field.kind === "limit" && value === 0;
    this.saved = off ? "" : [value].flat().join(", ");
    if (!edited) this.text = this.saved;
  }
}

export class Form {
  #inputs;
  #message = el("p", { className: "message", role: "alert" });
  #submit = el("button", { className: "primary" }, "Save");
  #busy = false;

  /**
   * @param {Field[]} fields
   * @param {(edited: Record<string, string>) => Promise<boolean>} save gets the changed fields; false is called off
   * @param {() => void} [cancel] without it, the second button undoes the edits
   */
  constructor(fields, save, cancel) {
    this.#inputs = fields.map((field) => new Input(field));
    const other = cancel ? button("Cancel", cancel) : button("Undo", () => this.#undo(), { className: "undo" });
    this.element = el(
      "form",
      { autocomplete: "off", oninput: () => this.#mark() },
      el("div", { className: "fields" }, ...this.#inputs.map((input) => input.element)),
      el("div", { className: "buttons" }, this.#submit, other, this.#message),
    );
    this.element.addEventListener("submit", (event) => {
      event.preventDefault();
      if (!this.#busy) void this.#save(save);
    });
  }

  /** Takes in the box's values. @param {Values} values */
  follow(values) {
    for (const input of this.#inputs) {
      if (input.field.key in values) input.follow(values[input.field.key]);
    }
    this.#mark();
  }

  /** Fills fields in as if they were typed, and selects the last. @param {Record<string, string>} values */
  suggest(values) {
    for (const { field, control } of this.#inputs) {
      const value = values[field.key];
      if (value === undefined) continue;
      control.value = value;
      control.focus();
      if (control instanceof HTMLInputElement) control.select();
    }
    this.#mark();
  }

  /** @param {(edited: Record<string, string>) => Promise<boolean>} save */
  async #save(save) {
    const sent = this.#inputs.filter((input) => input.edited).map((input) => ({ input, text: input.text }));
    this.#busy = true;
    this.#message.textContent = "";
    try {
      if (await save(Object.fromEntries(sent.map(({ input, text }) => [input.field.key, text])))) {
        for (const { input, text } of sent) input.saved = text;
      }
    } catch (error) {
      this.#message.textContent = failure(error);
    }
    this.#busy = false;
    this.#mark();
  }

  #undo() {
    for (const input of this.#inputs) input.text = input.saved;
    this.#message.textContent = "";
    this.#submit.focus();
    this.#mark();
  }

  #mark() {
    for (const input of this.#inputs) input.element.classList.toggle("edited", input.edited);
    this.element.classList.toggle("edited", this.#inputs.some((input) => input.edited));
  }
}
