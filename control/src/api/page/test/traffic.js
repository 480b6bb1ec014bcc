// Runs in the lab's client namespace: node traffic.js SECONDS '[[address, path, requests a second, keep-alive], …]'

import http from "node:http";

const [seconds, clients] = process.argv.slice(2).map((argument) => JSON.parse(argument));
const TICK_MS = 50;

for (const [index, [localAddress, path, rate, keepAlive]] of clients.entries()) {
  const agent = new http.Agent({ keepAlive, maxSockets: 16 });
  let [due, waiting] = [0, 0];
  setInterval(() => {
    const swell = 1 + 0.3 * Math.sin(performance.now() / 4000 + index / 2);
    for (due += (rate * swell * TICK_MS) / 1000; due >= 1; due -= 1) {
      if (waiting >= 32) continue;
      waiting += 1;
      const request = http.get({ host: "10.0.0.1", path, localAddress, agent, timeout: 500 });
      request.on("response", (response) => response.resume());
      // Being cut off is what these clients are for.
      request.on("error", () => {}).on("timeout", () => request.destroy());
      request.on("close", () => (waiting -= 1));
    }
  }, TICK_MS);
}
setTimeout(() => process.exit(), seconds * 1000);
