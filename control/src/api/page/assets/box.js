// The control messages, and the shapes of their replies.

/**
 * @typedef {Record<string, unknown>} Values A table of the config file.
 * @typedef {{options: Values, global: Values, client: Values & {override: Values[]},
 *   service: Values[], url_rule: Values[], rule: Values[]}} Config
 * @typedef {{bytes_in: number, bytes_out: number}} Traffic
 * @typedef {{name: string, active: number, connections: number, requests: number, traffic: Traffic,
 *   blocked_connection_rate: number, blocked_request_rate: number, blocked_concurrency: number,
 *   servers: {state: string}[], subs: ServiceStats[]}} ServiceStats
 * @typedef {{client: string, admitted: number, blocked: number}} TopClient
 * @typedef {{measure: string, window_seconds: number, clients: TopClient[], error: number}} TopList
 * @typedef {{name: string, matched: number, exceeded: number}} LimitStats
 * @typedef {{uptime_seconds: number, traffic: Traffic, services: ServiceStats[], top_clients?: TopList[],
 *   connections: {active: number, attempted: number, admitted: number},
 *   requests: {admitted: number, refused: number}, limits: LimitStats[]}} Stats
 * @typedef {{client: string, limit: string, wait_seconds: number, enforced: boolean}} LimitedClient
 * @typedef {{network: string, remaining_seconds: number, enforced: boolean}} Block
 * @typedef {{list: {clients: LimitedClient[], complete: boolean}, blocks: Block[]}} Limited
 * @typedef {{config: Config, stats: Stats, limited: Limited}} State
 * @typedef {{element: HTMLElement, show: (state: State) => void}} Panel
 */

const READ_TIMEOUT_MS = 10_000;
const CHANGE_TIMEOUT_MS = 60_000;

/** The box said no, and nothing has changed. */
export class Refusal extends Error {
  /** @param {{reason: string, message: string}} refused */
  constructor({ reason, message }) {
    super(message);
    this.reason = reason;
  }
}

/** Sends "change" whenever this page has changed something. */
export const changes = new EventTarget();

/** @param {Values} message @param {number} timeout */
async function send(message, timeout = READ_TIMEOUT_MS) {
  // A relative URL would inherit any credentials in the address bar, which fetch refuses.
  const response = await fetch(`${location.origin}/control`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(message),
    signal: AbortSignal.timeout(timeout),
  });
  if (response.status === 401) {
    throw new Refusal({ reason: "unauthorized", message: "The password is no longer accepted; reload to sign in." });
  }
  const reply = await response.json().catch(() => ({}));
  if (reply.refused) throw new Refusal(reply.refused);
  if (!response.ok) throw new Refusal({ reason: "failed", message: `ratewall answered HTTP ${response.status}.` });
  return reply;
}

/** @returns {Promise<Stats>} */
export const readStats = async () => (await send({ command: "stats" })).stats;

/** @returns {Promise<Limited>} */
export const readLimited = async () => (await send({ command: "limited" })).limited;

/** @returns {Promise<Config>} */
export const readConfig = async () => (await send({ command: "get", key: [] })).value;

/** @param {Values} message @returns {Promise<string[]>} the warnings */
export async function write(message) {
  const reply = await send(message, CHANGE_TIMEOUT_MS);
  changes.dispatchEvent(new Event("change"));
  return (reply.done ?? reply.blocks).warnings;
}

/** What to tell the operator of a failed `write`. @param {unknown} error */
export function failure(error) {
  return error instanceof Refusal ? error.message : "No answer from ratewall; the change may not have been made.";
}
