// Rates, worked out from successive snapshots of the counters. The box keeps no history, so the page does.

/** @import { Stats, Traffic } from "./box.js" */
/** @typedef {{value: number, refused?: number}} Reading */
/** @typedef {Record<string, Reading>} Readings by the key of the limit */
/** @typedef {Reading & {age: number}} Point `age` is in seconds */

export const KEPT_SECONDS = 300;
/** The scope of the whole box; no service has this name. */
export const BOX = "";
/** The counters are up to 100 ms old, so a shorter step would be mostly noise. */
const MIN_STEP_SECONDS = 0.9;
/** A limit's excess is averaged over this many steps. */
const EXCESS_STEPS = 5;

/** @param {Traffic} traffic */
const kilobits = (traffic) => (traffic.bytes_in + traffic.bytes_out) / 125;

/** @param {Stats} stats @returns {Map<string, Readings>} */
function totals({ connections, requests, traffic, services, top_clients }) {
  // Bytes are counted from the samples for the top clients, so without those a chart has a gap, not a zero.
  /** @param {Traffic} counted @returns {Readings} */
  const throughput = (counted) => (top_clients?.length ? { bandwidth_kbps: { value: kilobits(counted) } } : {});
  const scopes = new Map();
  scopes.set(BOX, {
    requests_per_second: { value: requests.admitted, refused: requests.refused },
    connections_per_second: { value: connections.admitted, refused: connections.attempted - connections.admitted },
    max_connections: { value: connections.active },
    ...throughput(traffic),
  });
  for (const service of services) {
    const refused = service.blocked_connection_rate + service.blocked_concurrency;
    scopes.set(service.name, {
      requests_per_second: { value: service.requests, refused: service.blocked_request_rate },
      connections_per_second: { value: service.connections, refused },
      max_connections: { value: service.active },
      ...throughput(service.traffic),
    });
  }
  return scopes;
}

export class History {
  /** @type {{at: number, uptime: number, scopes: Map<string, Readings>, exceeded: Map<string, number>}[]} */
  #samples = [];

  /** @param {Stats} stats */
  record(stats) {
    const [at, uptime] = [performance.now() / 1000, stats.uptime_seconds];
    if (at - (this.#samples.at(-1)?.at ?? -Infinity) < MIN_STEP_SECONDS) return;
    this.#samples = this.#samples.filter((sample) => at - sample.at <= KEPT_SECONDS);
    const exceeded = new Map(stats.limits.map((limit) => [limit.name, limit.exceeded]));
    this.#samples.push({ at, uptime, scopes: totals(stats), exceeded });
  }

  /** Oldest first. A step over a restart or a reset is left out.
   * @param {string} scope @param {string} key @returns {Point[]} */
  series(scope, key) {
    const now = this.#samples.at(-1)?.at ?? 0;
    return this.#samples.flatMap((sample, index) => {
      const [reading, age] = [sample.scopes.get(scope)?.[key], now - sample.at];
      if (reading && key === "max_connections") return { ...reading, age };
      const earlier = this.#samples[index - 1];
      const before = earlier?.scopes.get(scope)?.[key];
      if (!reading || !earlier || !before || sample.uptime <= earlier.uptime) return [];
      const seconds = sample.uptime - earlier.uptime;
      const value = (reading.value - before.value) / seconds;
      const refused = reading.refused === undefined ? undefined : (reading.refused - (before.refused ?? 0)) / seconds;
      return value < 0 || (refused ?? 0) < 0 ? [] : { value, refused, age };
    });
  }

  /** How often a second each limit has lately been exceeded, for those that were; highest first. */
  excess() {
    const [first, last] = [this.#samples.slice(-EXCESS_STEPS - 1)[0], this.#samples.at(-1)];
    if (!first || !last || last.uptime <= first.uptime) return [];
    const seconds = last.uptime - first.uptime;
    return [...last.exceeded]
      .map(([name, total]) => ({ name, rate: (total - (first.exceeded.get(name) ?? 0)) / seconds }))
      .filter(({ rate }) => rate > 0)
      .sort((a, b) => b.rate - a.rate);
  }
}
