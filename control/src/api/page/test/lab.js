// ratewall, traffic and a browser, in the lab that scripts/test-page has made.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

const { LAB, RATEWALL, CHROMIUM } = process.env;
if (!LAB) throw new Error("run this through scripts/test-page");

export const ORIGIN = "https://127.0.0.1:8443";
export const CREDENTIALS = { username: "bal", password: "only-for-this-lab" };
export const CONFIG = `${LAB}/ratewall.toml`;
export const PATIENCE_MS = 15_000;

/** Retries `check` until it stops throwing. */
export async function eventually(check) {
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(40)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** Runs a command over the control socket, and returns its JSON. */
export function cli(command, ...words) {
  const all = [command, "--socket", `${LAB}/control.sock`, "--json", ...words];
  return JSON.parse(execFileSync(RATEWALL, all, { stdio: "pipe" }));
}

export function configure(policy) {
  writeFileSync(`${LAB}/password`, CREDENTIALS.password, { mode: 0o600 });
  const settings = `
[dataplane]
outside = "net_af_packet0,iface=outside"
inside = "net_af_packet1,iface=inside"
hugepages = "off"
max_flows = 20_000
max_keys = 20_000

[control]
socket = "${LAB}/control.sock"

[api]
listen = "${new URL(ORIGIN).host}"
user = "${CREDENTIALS.username}"
password_file = "${LAB}/password"
`;
  writeFileSync(CONFIG, settings + policy);
}

export const savedConfig = () => readFileSync(CONFIG, "utf8");

/** Starts a program, and returns a function that stops it. */
function start(program, words) {
  const child = spawn(program, words, { stdio: ["ignore", "ignore", "pipe"] });
  const [ended, log] = [once(child, "close"), []];
  child.stderr.on("data", (chunk) => log.push(chunk));
  void ended.then(([status]) => status && console.error(`${program} failed:\n${Buffer.concat(log)}`));
  return () => {
    child.kill();
    return ended;
  };
}

export async function startRatewall() {
  const stop = start(RATEWALL, ["run", "--config", CONFIG]);
  await eventually(() => cli("stats"));
  return stop;
}

export function startTraffic(seconds, clients) {
  const script = fileURLToPath(new URL("traffic.js", import.meta.url));
  return start("ip", ["netns", "exec", "client", process.execPath, script, String(seconds), JSON.stringify(clients)]);
}

export async function openBrowser() {
  const browser = await chromium.launch({
    executablePath: CHROMIUM,
    chromiumSandbox: process.getuid() !== 0,
    args: ["--disable-gpu", "--disable-quic"],
  });
  const viewport = { width: 1280, height: 860 };
  const page = await browser.newPage({ viewport, ignoreHTTPSErrors: true, httpCredentials: CREDENTIALS });
  page.setDefaultTimeout(PATIENCE_MS);
  return { browser, page };
}
