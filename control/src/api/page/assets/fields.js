// The keys of the config file that the forms show.

import { bandwidth, count, perSecond } from "./format.js";

/**
 * @typedef {object} Field
 * @property {string} key
 * @property {string} label
 * @property {"limit" | "flag" | "code"} [kind] plain text by default; an empty limit is 0
 * @property {string[][]} [choices] each a value and its label
 * @property {string} [placeholder]
 * @property {string} [hint]
 * @property {boolean} [required]
 */

/** The four things that every level limits. */
export const MEASURES = [
  { key: "requests_per_second", label: "Requests", unit: "a second", format: perSecond },
  { key: "connections_per_second", label: "New connections", unit: "a second", format: perSecond },
  { key: "max_connections", label: "Open connections", unit: "at once", format: count },
  { key: "bandwidth_kbps", label: "Throughput", unit: "in kbit/s", format: bandwidth },
];

/** @param {string} placeholder what an empty one means @returns {Field[]} */
export const limits = (placeholder) =>
  MEASURES.map(({ key, label, unit }) => ({ key, label: `${label} ${unit}`, kind: "limit", placeholder }));

/** @type {Field[]} */
export const CLIENT_IDENTITY = [
  { key: "ipv4_prefix", label: "IPv4 prefix", hint: "Bits that name one client" },
  { key: "ipv6_prefix", label: "IPv6 prefix", hint: "Bits that name one client" },
  { key: "exempt", label: "Exempt networks", placeholder: "none", hint: "Free of client limits and rules" },
  { key: "trusted_proxies", label: "Trusted proxies", placeholder: "none", hint: "They may name the client" },
  { key: "address_from", label: "Client named by", hint: "A header, or proxy-protocol" },
  { key: "nat64_prefixes", label: "NAT64 prefixes", placeholder: "none", hint: "Beside 64:ff9b::/96" },
];

/** @type {Field[]} */
export const OVERRIDE = [
  { key: "network", label: "Address or network", kind: "code", required: true, placeholder: "198.51.100.0/24" },
  ...limits("the default"),
];

/** @type {Field[]} */
export const SERVICE = [
  { key: "name", label: "Name", kind: "code", required: true },
  { key: "address", label: "Address", required: true },
  { key: "port", label: "Port", required: true },
  { key: "protocol", label: "Protocol", choices: [["tcp", "TCP"], ["udp", "UDP"]] },
  { key: "http", label: "Read as HTTP", choices: [["", "By its port"], ["true", "Yes"], ["false", "No"]] },
  { key: "source_nat", label: "Source NAT", choices: [["", "Only in one-arm"], ["true", "Yes"], ["false", "No"]] },
  ...limits("off"),
];

export const MATCHES = [["url", "URL"], ["host", "Host"], ["user-agent", "User agent"], ["method", "Method"]];

/** @type {Field[]} */
export const URL_RULE = [
  { key: "name", label: "Name", required: true, hint: "Letters, digits and _" },
  { key: "match", label: "Match on", choices: MATCHES },
  { key: "pattern", label: "Pattern", kind: "code", required: true, hint: "A regular expression, such as ^/search" },
  { key: "limit", label: "Requests a second", kind: "limit", placeholder: "off", hint: "For all clients together" },
  { key: "negate", label: "Negate", kind: "flag", hint: "Match where the pattern does not" },
];

/** @type {Record<string, Field[]>} */
export const OPTIONS = {
  "Over a limit": [
    {
      key: "error_response",
      label: "Excess requests",
      choices: [["close", "Close the connection"], ["429", "Answer 429"], ["503", "Answer 503"]],
    },
    { key: "bandwidth", label: "Excess throughput", choices: [["shape", "Queue briefly"], ["police", "Drop"]] },
    { key: "overflow", label: "When a table is full", choices: [["pass", "Pass new flows"], ["drop", "Drop them"]] },
    { key: "script_failure", label: "When a script fails", choices: [["pass", "Pass"], ["refuse", "Refuse"]] },
    { key: "http_ports", label: "HTTP ports", hint: "Where requests are read" },
    { key: "cleartext_http2", label: "HTTP/2 on those ports", choices: [["pass", "Pass unread"], ["refuse", "Reset"]] },
    { key: "dry_run", label: "Dry run", kind: "flag", hint: "Count the excess, and let it pass" },
    { key: "fail_on_rate_limit", label: "Fail on rate limit", kind: "flag", hint: "Do not try another server" },
  ],
  "Idle timeouts": [
    { key: "tcp_idle_timeout", label: "TCP connection" },
    { key: "udp_idle_timeout", label: "UDP flow" },
    { key: "half_open_timeout", label: "Unfinished handshake" },
    { key: "key_idle_timeout", label: "Client or key" },
  ],
  "Floods and slow requests": [
    { key: "syn_cookies", label: "SYN cookies", choices: [["auto", "In a flood"], ["always", "On"], ["off", "Off"]] },
    {
      key: "one_way_paths",
      label: "Follow one-way paths",
      choices: [["true", "Yes"], ["false", "No"]],
      hint: "For servers whose replies go round the box",
    },
    { key: "request_head_timeout", label: "Time for a request head", placeholder: "60s under any limit" },
    { key: "request_body_timeout", label: "Time for a body to grow", placeholder: "60s under any limit" },
    { key: "request_body_min_bytes", label: "Least growth of a body", hint: "Bytes in that time" },
  ],
  "Proxied services": [
    { key: "max_proxied_connections", label: "Most proxied connections", hint: "Of clients, for the whole box" },
    { key: "proxy_idle_timeout", label: "Time between requests", hint: "Then a client's connection is closed" },
    { key: "proxy_drain_timeout", label: "Time to finish at a stop", hint: "Then what is still open is reset" },
    { key: "server_timeout", label: "Time for a server to answer", hint: "Then the client gets a 504" },
  ],
  "Statistics and logs": [
    {
      key: "top_clients",
      label: "Count top clients",
      choices: [["true", "Yes"], ["false", "No"]],
      hint: "Throughput is measured only while this is on",
    },
    { key: "log_statistics", label: "Log statistics", choices: [["false", "No"], ["true", "Yes"]] },
    { key: "log_interval", label: "Summary interval" },
    { key: "client_repeat_delay", label: "Client repeat delay", hint: "Between messages about one client" },
  ],
};
