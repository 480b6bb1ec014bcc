// Pictures of each page under real traffic. docs/web.png is overview-light.png.

import { setTimeout as sleep } from "node:timers/promises";
import { ORIGIN, cli, configure, openBrowser, startRatewall, startTraffic } from "./lab.js";

const [directory] = process.argv.slice(2);
/** Just fills a chart. */
const SECONDS = 29;

configure(`
[options]
error_response = "429"

[global]
max_connections = 60
connections_per_second = 250
requests_per_second = 300
bandwidth_kbps = 20_000

[client]
requests_per_second = 50

[[client.override]]
network = "10.0.1.4"
requests_per_second = 20

[[service]]
name = "web"
address = "10.0.0.1"
port = 80
requests_per_second = 280

[[url_rule]]
name = "search"
pattern = '^/search'
limit = 100

[[url_rule]]
name = "writes"
match = "method"
pattern = '^(GET|HEAD)$'
negate = true
limit = 40

[[rule]]
name = "login"
when = { path = '^/login$' }
key = "$ip"
rate = "5/min"
`);
const [stopRatewall, { browser, page }] = await Promise.all([startRatewall(), openBrowser()]);
const stopTraffic = startTraffic(SECONDS + 30, [
  ["10.0.1.2", "/", 110, true],
  ["10.0.1.3", "/", 36, true],
  ["10.0.1.4", "/", 32, true],
  ["10.0.1.5", "/search", 24, false],
  ["10.0.1.6", "/login", 9, false],
  ["10.0.1.7", "/", 14, true],
  ["10.0.1.8", "/", 5, false],
]);
cli("block", "203.0.113.0/24", "--for", "1h");
await page.goto(ORIGIN);
await sleep(SECONDS * 1000);

const shoot = (name) => page.screenshot({ path: `${directory}/${name}.png`, fullPage: true });
for (const [look, colorScheme, width] of [["light", "light", 1280], ["dark", "dark", 1280], ["narrow", "light", 380]]) {
  await page.emulateMedia({ colorScheme });
  await page.setViewportSize({ width, height: 700 });
  for (const name of ["overview", "limits", "services", "rules", "options"]) {
    await page.goto(`${ORIGIN}/#${name}`);
    await shoot(`${name}-${look}`);
  }
  await page.goto(`${ORIGIN}/#overview`);
  await page.getByRole("button", { name: "Limit 10.0.1.3" }).last().click();
  await shoot(`dialog-${look}`);
  await page.keyboard.press("Escape");
}
await Promise.all([stopTraffic(), browser.close(), stopRatewall()]);
