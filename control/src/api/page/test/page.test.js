// An operator's session, from start to end. What the page claims is checked over the control socket.

import assert from "node:assert/strict";
import { appendFileSync, writeFileSync } from "node:fs";
import test from "node:test";
import * as lab from "./lab.js";

const { ORIGIN, cli, eventually } = lab;
const [HEAVY, LIGHT] = ["10.0.1.2", "10.0.1.3"];
const MARKUP = "<img src=x onerror=alert(1)>";

writeFileSync(`${process.env.LAB}/refusal.html`, "Slow down.");
lab.configure(`
[options]
error_response = "429"

[global]
max_connections = 500
connections_per_second = 400
requests_per_second = 300
bandwidth_kbps = 50_000

[client]
requests_per_second = 20

[[service]]
name = "web"
address = "10.0.0.1"
port = 80
requests_per_second = 200

[[rule]]
name = "partner"
when = { header = { X-Key = '^partner-secret$' } }
rate = "5/min"
body_file = "refusal.html"
`);
const [firstRun, { browser, page }] = await Promise.all([lab.startRatewall(), lab.openBrowser()]);
let stopRatewall = firstRun;
const stopTraffic = lab.startTraffic(120, [[HEAVY, "/", 70, true], [LIGHT, "/", 6, true]]);

const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
page.on("request", (request) => request.url().startsWith(`${ORIGIN}/`) || faults.push(request.url()));

const card = (name) => page.getByRole("region", { name, exact: true });
const dialog = page.getByRole("dialog").last();
const press = (name, within = page) => within.getByRole("button", { name, exact: true }).press("Enter");
const visit = (name) => page.getByRole("link", { name }).press("Enter");
const shows = (locator, pattern) => eventually(async () => assert.match(await locator.innerText(), pattern));
const holds = (key, value) => eventually(() => assert.deepEqual(cli("get", key).value, value));
const closed = () => dialog.waitFor({ state: "detached" });

async function submit(form, values) {
  for (const [label, value] of Object.entries(values)) await form.getByLabel(label, { exact: true }).fill(value);
  await press("Save", form);
}

/** Sends a message as the page would. */
const post = (message, type = "application/json") =>
  page.evaluate(
    async (init) => {
      const response = await fetch("/control", init);
      return { status: response.status, text: await response.text() };
    },
    { method: "POST", headers: { "Content-Type": type }, body: JSON.stringify(message) },
  );

const STEPS = {
  async "the overview says who is limited, and why"() {
    const response = await page.goto(ORIGIN);
    assert.match(response.headers()["content-security-policy"], /^default-src 'none'; script-src 'self';/);
    await shows(card("Limited now"), /10\.0\.1\.2\s+Requests over 20\/s for one client/);
    await shows(page.locator(".headline"), /clients? over a limit/);
    const dot = (headline) => getComputedStyle(headline, "::before").backgroundColor;
    assert.equal(await page.locator(".headline").evaluate(dot), "rgb(207, 38, 55)");
    await shows(card("Top clients"), /10\.0\.1\.2[^]*10\.0\.1\.3/);
    await shows(card("Limits being exceeded"), /client\.requests_per_second/);
    await shows(card("Requests"), /[1-9]\d*\/s\s+[1-9]\d*\/s refused/);
    await shows(card("Throughput"), /limit 50 Mbit\/s\s+[1-9][\d.]* [kM]bit\/s/);
  },

  async "each chart has its limit as a dashed line, for the box or a service"() {
    const dashes = () =>
      page.locator("line.limit").evaluateAll((lines) => lines.map((line) => getComputedStyle(line).strokeDasharray));
    assert.deepEqual(await dashes(), Array(4).fill("6px, 4px"));
    await page.getByLabel("Charts of").selectOption("web");
    await shows(card("Requests"), /limit 200\/s\s+[1-9]/);
    assert.equal((await dashes()).length, 1);
  },

  async "one click blocks a client, and another unblocks it"() {
    await page.getByLabel("Block for").selectOption("1h");
    await card("Top clients").getByRole("button", { name: `Block ${LIGHT}` }).click();
    await shows(card("Limited now"), /10\.0\.1\.3\s+Blocked by an operator/);
    assert.ok(cli("limited").blocks[0].remaining_seconds > 3000);
    await eventually(() => assert.ok(cli("stats").packets.dropped.blocked > 0));
    assert.equal(await page.locator(":focus").innerText(), "Unblock");
    await page.keyboard.press("Enter");
    await eventually(() => assert.deepEqual(cli("limited").blocks, []));
  },

  async "a network can be blocked, and rows do not move from under the pointer"() {
    await press("Add block");
    await submit(dialog, { "Address or network": "203.0.113.0/24", For: "1day" });
    const row = card("Limited now").getByRole("row", { name: /203\.0\.113\.0.*24 h/ });
    await row.getByRole("button").click();
    await row.and(page.locator(".gone")).waitFor();
    assert.deepEqual(cli("limited").blocks, []);
    await page.mouse.move(0, 0);
    await row.waitFor({ state: "detached" });
  },

  async "a wide block says what it would do"() {
    await press("Add block");
    await submit(dialog, { "Address or network": "198.18.0.0/15", For: "1h" });
    await shows(dialog, /wider than a \/16\. Every client in 198\.18\.0\.0\/15 .* cut off for 1h, on open connections/);
    await press("Cancel", dialog);
    await shows(dialog, /Add block/);
    await press("Cancel", dialog);
    await closed();
  },

  async "a total of connections proposes no cap on open ones"() {
    await page.getByLabel("Measure", { exact: true }).selectOption({ label: "Total connections" });
    await press(`Limit ${LIGHT}`, card("Top clients"));
    assert.equal(await dialog.getByLabel("Open connections at once").inputValue(), "");
    await press("Cancel", dialog);
    await closed();
    await page.getByLabel("Measure", { exact: true }).selectOption({ label: "Requests" });
  },

  async "a top client can be limited, and the limit bites"() {
    await press(`Limit ${LIGHT}`, card("Top clients"));
    await page.keyboard.type("1\n");
    await holds(`client.override.${LIGHT}.requests_per_second`, 1);
    await shows(card("Limited now"), /10\.0\.1\.3\s+Requests over 1\/s/);
    await stopTraffic();
  },

  async "an override above the default is made only once it is confirmed"() {
    await visit("Limits");
    await press("Add override");
    await submit(dialog, { "Address or network": "198.51.100.0/24", "Requests a second": "90" });
    await shows(dialog, /above the client default \(20\)/);
    await press("Cancel", dialog);
    // The form ignores Save until the question's close event, which comes a frame after it is hidden.
    await page.locator("dialog", { hasText: "above the client default" }).waitFor({ state: "detached" });
    await shows(dialog, /Add override/);
    assert.doesNotMatch(lab.savedConfig(), /198\.51/);
    await press("Save", dialog);
    await press("Confirm");
    await holds("client.override.198.51.100.0/24.requests_per_second", 90);
    await closed();
  },

  async "polling follows the box, but leaves alone what is being typed"() {
    const form = card("Whole box");
    await form.getByLabel("Requests a second").fill("35");
    cli("set", "global.requests_per_second", "310");
    cli("set", "global.max_connections", "600");
    await eventually(async () => assert.equal(await form.getByLabel("Open connections").inputValue(), "600"));
    await page.keyboard.type("0\n");
    await holds("global.requests_per_second", 350);
    await shows(page.locator("#notices"), /Saved: Whole box/);
    await submit(form, { "Throughput in kbit/s": "" });
    await holds("global.bandwidth_kbps", 0);
  },

  async "a refusal appears beside its form, in the box's words"() {
    const form = card("Each client");
    await submit(form, { "Requests a second": "9000" });
    await shows(form.getByRole("alert"), /client\.requests_per_second.*350/);
    assert.equal(await form.getByLabel("Requests a second").inputValue(), "9000");
    await press("Undo", form);
    await submit(form, { "Exempt networks": "192.0.2.0/24, 2001:db8::/32" });
    await holds("client.exempt", ["192.0.2.0/24", "2001:db8::/32"]);
    await holds("client.requests_per_second", 20);
  },

  async "services can be added and changed"() {
    await visit("Services");
    await press("Add service");
    await submit(dialog, { Name: "api.v2", Address: "10.0.0.2", Port: "8080", "Open connections at once": "7" });
    await closed();
    await press("Edit api.v2");
    await submit(dialog, { "Open connections at once": "", "Requests a second": "9" });
    await holds("service.api.v2.requests_per_second", 9);
    await holds("service.api.v2.max_connections", 0);
  },

  async "URL rules can be added, changed, moved and deleted, and their text stays text"() {
    const names = (expected) =>
      eventually(() => assert.deepEqual(cli("get", "url_rule").value.map(({ name }) => name), expected));
    await visit("Rules");
    for (const [Name, Pattern] of [["first", "^/a"], ["second", MARKUP]]) {
      await press("Add URL rule");
      await submit(dialog, { Name, Pattern, "Requests a second": "5" });
      await closed();
    }
    await card("URL rules").getByText(MARKUP).waitFor();
    assert.equal(await page.locator("main img").count(), 0);
    await press("Move second up");
    await names(["second", "first"]);
    await press("Edit first");
    await submit(dialog, { Pattern: "(" });
    await shows(dialog.getByRole("alert"), /bad regular expression/);
    await dialog.getByLabel("Negate").check();
    await submit(dialog, { Pattern: "^/b" });
    await holds("url_rule.first", { name: "first", match: "url", negate: true, pattern: "^/b", limit: 5 });
    await press("Delete second");
    await press("Delete", dialog);
    await names(["first"]);
  },

  async "options are saved, and a dry run is announced"() {
    await visit("Options");
    await card("Over a limit").waitFor();
    const form = card("Over a limit");
    await form.getByLabel("Excess requests").selectOption("503");
    await form.getByLabel("Dry run").check();
    await press("Save", form);
    await page.locator("#dry-run").waitFor();
    assert.match(lab.savedConfig(), /error_response = "503"\ndry_run = true/);
    // The deadlines have no value until they are set.
    const deadlines = { "Time for a request head": "20s", "Time for a body to grow": "off" };
    await submit(card("Floods and slow requests"), deadlines);
    await holds("options.request_head_timeout", "20s");
    await holds("options.request_body_timeout", "off");
    assert.equal(await page.locator(".options .field").count(), Object.keys(cli("get", "options").value).length);
  },

  async "a file that was edited by hand is not overwritten"() {
    appendFileSync(lab.CONFIG, "# by hand\n");
    await submit(card("Idle timeouts"), { "UDP flow": "9s" });
    await shows(card("Idle timeouts").getByRole("alert"), /was edited since it was loaded/);
    cli("reload");
  },

  async "local files, secrets and the listeners' settings are out of reach"() {
    const change = (edit) => ({ command: "change", edits: [edit] });
    const before = lab.savedConfig();
    for (const message of [
      { command: "reload" },
      ...[["api"], ["dataplane"], ["options"], ["rule", "partner"]].map((key) => ({ command: "get", key })),
      change({ edit: "set", key: ["api", "user"], value: "other" }),
      change({ edit: "set", key: ["options", "country_database"], value: "refusal.html" }),
      change({ edit: "set", key: ["rule", "partner"], value: { body_file: "refusal.html" } }),
      change({ edit: "add", list: ["rule"], name: "r", values: [[["script"], "refusal.html"]] }),
      change({ edit: "remove", key: ["options"] }),
    ]) {
      assert.equal((await post(message)).status, 403, JSON.stringify(message));
    }
    assert.equal((await post(change({ edit: "remove", key: ["global"] }), "text/plain")).status, 415);
    assert.equal((await post({ command: "nonsense" })).status, 400);
    assert.equal(lab.savedConfig(), before);
    const { text } = await post({ command: "get", key: [] });
    const tables = Object.keys(JSON.parse(text).value).sort();
    assert.deepEqual(tables, ["client", "global", "options", "rule", "service", "url_rule"]);
    assert.doesNotMatch(text, /partner-secret|refusal\.html/);
  },

  async "every page fits a narrow window, and dark mode is dark"() {
    await page.setViewportSize({ width: 360, height: 700 });
    for (const name of ["Limits", "Services", "Rules", "Options", "Overview"]) {
      await visit(name);
      await page.locator(`main > .${name.toLowerCase()}`).waitFor();
      const overflows = (boxes) => boxes.filter((box) => box.scrollWidth > box.clientWidth).length;
      assert.equal(await page.locator("html, .table").evaluateAll(overflows), 0, name);
    }
    await page.emulateMedia({ colorScheme: "dark" });
    assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(15, 19, 26)");
  },

  async "throughput that is not measured is not shown as zero"() {
    cli("set", "options.top_clients", "false");
    await shows(card("Throughput").locator(".readout"), /^–\s*Not measured/);
  },

  async "a lost connection is shown, and the page recovers by itself"() {
    await stopRatewall();
    await shows(page.locator("#lost"), /connection to ratewall is lost.*What is shown is from/);
    stopRatewall = await lab.startRatewall();
    await shows(page.locator("#link"), /Live/);
    await shows(page.locator(".headline"), /Nobody is being limited/);
  },

  "nothing failed in the page, and nothing was fetched from elsewhere"() {
    assert.deepEqual(faults, []);
  },
};

await test("the web page", async (context) => {
  // Each step starts where the last ended, so those after a failure would only time out.
  let passed = true;
  for (const [name, step] of Object.entries(STEPS)) {
    if (!passed) break;
    await context.test(name, async () => {
      passed = false;
      await step();
      passed = true;
    });
  }
  if (!passed) console.error(faults);
  await Promise.all([stopTraffic(), browser.close(), stopRatewall()]);
});
