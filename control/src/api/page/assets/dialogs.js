// Questions and notices.

import { button, el, find } from "./dom.js";

/** @import { Content } from "./dom.js" */

const NOTICE_MS = 5000;

/** @param {string} title @param {Content[]} body */
export function openDialog(title, ...body) {
  const dialog = el("dialog", { ariaLabel: title }, el("h2", {}, title), ...body);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** @param {string} title @param {string} text @param {string} verb @returns {Promise<boolean>} */
export function ask(title, text, verb) {
  const yes = button(verb, () => dialog.close("yes"), { className: "danger" });
  const no = button("Cancel", () => dialog.close(), { autofocus: true });
  const dialog = openDialog(title, el("p", {}, text), el("div", { className: "buttons" }, yes, no));
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes")));
}

/** Good news goes by itself; the rest waits to be read. @param {string} text @param {"good" | "warn" | "bad"} tone */
export function notify(text, tone = "good") {
  const dismiss = button("×", () => notice.remove(), { ariaLabel: "Dismiss" });
  const notice = el("div", { className: `notice ${tone}` }, el("p", {}, text), dismiss);
  find("#notices").querySelector(".good")?.remove();
  find("#notices").append(notice);
  if (tone === "good") setTimeout(() => notice.remove(), NOTICE_MS);
}
