// Lays the pages out, and keeps them up to date.

import { ClientButtons } from "./actions.js";
import { Refusal, changes, readConfig, readLimited, readStats } from "./box.js";
import { el, find, select, setText } from "./dom.js";
import { overridesPanel, rulesPanel, servicesPanel, urlRulesPanel } from "./entries.js";
import { CLIENT_IDENTITY, OPTIONS, limits } from "./fields.js";
import { History } from "./history.js";
import { excessPanel, limitedPanel } from "./limited.js";
import { settingsPanel } from "./settings.js";
import { topPanel } from "./top.js";
import { trafficPanel } from "./traffic.js";

/** @import { Panel, State } from "./box.js" */

const POLL_MS = 1000;
const CONFIG_POLL_MS = 3000;
/** After a slow answer, such as a list of 100,000 clients, wait this many times as long as it took. */
const REST_FACTOR = 4;
const MAX_REST_MS = 10_000;

const history = new History();
const blockTime = select("Block for", [["10min", "10 min"], ["1h", "1 hour"], ["1day", "1 day"], ["1week", "1 week"]]);
const buttons = new ClientButtons(blockTime);

/** @type {Record<string, Panel[]>} */
const PAGES = {
  overview: [trafficPanel(history), limitedPanel(buttons), topPanel(buttons, blockTime), excessPanel(history)],
  limits: [
    settingsPanel("Whole box", "global", limits("off"), "For all traffic together. No other limit may be above these."),
    settingsPanel("Each client", "client", [...limits("off"), ...CLIENT_IDENTITY], "The default for every client."),
    overridesPanel(),
  ],
  services: [servicesPanel()],
  rules: [urlRulesPanel(), rulesPanel()],
  options: Object.entries(OPTIONS).map(([title, fields]) => settingsPanel(title, "options", fields)),
};

/** @type {State | undefined} */
let state;
let configDue = 0;
let timer = 0;
let latestPoll = 0;
let lastAnswer = "";

function draw() {
  const wanted = location.hash.slice(1);
  const current = Object.hasOwn(PAGES, wanted) ? wanted : "overview";
  for (const [name, panels] of Object.entries(PAGES)) {
    find(`nav [href="#${name}"]`).ariaCurrent = name === current ? "page" : null;
    find(`main > .${name}`).hidden = name !== current || !state;
    if (name === current) for (const panel of panels) if (state) panel.show(state);
  }
  find("#dry-run").hidden = !state?.config.options.dry_run;
}

/** @param {string} problem empty if all is well */
function showLink(problem) {
  document.body.dataset.link = problem ? "lost" : "live";
  setText(find("#link"), problem ? "Disconnected" : "Live");
  setText(find("#lost"), problem && lastAnswer ? `${problem} What is shown is from ${lastAnswer}.` : problem);
  find("#lost").hidden = !problem;
}

async function poll() {
  clearTimeout(timer);
  const [turn, started] = [++latestPoll, performance.now()];
  const known = started < configDue ? state?.config : undefined;
  try {
    const [stats, limited, config] = await Promise.all([readStats(), readLimited(), known ?? readConfig()]);
    // A change has started a newer poll, and this one may predate the change.
    if (turn !== latestPoll) return;
    if (!known) configDue = started + CONFIG_POLL_MS;
    state = { stats, limited, config };
    lastAnswer = new Date().toLocaleTimeString();
    history.record(stats);
    buttons.follow(state);
    showLink("");
  } catch (error) {
    if (turn !== latestPoll) return;
    showLink(error instanceof Refusal ? error.message : "The connection to ratewall is lost; trying again.");
    // Going on would count as guessing the password.
    if (error instanceof Refusal && error.reason === "unauthorized") return;
  }
  const took = performance.now() - started;
  timer = setTimeout(poll, Math.max(POLL_MS - took, Math.min(took * REST_FACTOR, MAX_REST_MS)));
  draw();
}

for (const [className, panels] of Object.entries(PAGES)) {
  find("main").append(el("div", { className, hidden: true }, ...panels.map(({ element }) => element)));
}
document.title = `ratewall · ${location.hostname}`;
addEventListener("hashchange", draw);
changes.addEventListener("change", () => {
  configDue = 0;
  void poll();
});
void poll();
