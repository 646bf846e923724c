// Asks for the proxy's state every second, and shows it.

import { drawGraph } from "./graph.js";
import { linear, logarithmic, plot } from "./plot.js";
import { count, html, rate, show, size, time } from "./text.js";

/**
 * The figures of one second. Its lists are in the order of `ROUTES`. All times in this file are in seconds.
 * @typedef {{rates: number[], latencies: (number | null)[], lag: number | null}} Sample
 */
/**
 * @typedef {object} Miss
 * @property {string} sql
 * @property {number} misses
 * @property {number} hits
 * @property {number} seconds
 * @property {string | null} reason
 * @property {string | null} remedy
 */
/**
 * @typedef {object} Table
 * @property {string} name
 * @property {"whole" | "partial" | "watched" | "no"} cached
 * @property {number | null} rows
 * @property {number | null} bytes
 * @property {string} why
 * @property {string | null} remedy
 */
/**
 * One role's pooled clients and backend connections.
 * @typedef {object} Pool
 * @property {string} role
 * @property {number} clients
 * @property {number} waiting
 * @property {number} borrowed
 * @property {number} kept How many of the borrowed connections their clients cannot give back.
 * @property {number} idle
 * @property {string[]} keptFor Why they cannot, in the words of `SHOW CACHE POOLS`.
 */
/**
 * @typedef {object} Snapshot
 * @property {string} name
 * @property {string} backend
 * @property {string} state
 * @property {string} reason
 * @property {[string, string][]} suspended Each group's name, and why.
 * @property {[string, string][]} uncached Each table, column or the like, and why.
 * @property {string[]} distrusted The shapes of which a sample has differed.
 * @property {number} samples
 * @property {number} differences
 * @property {number | null} lag
 * @property {number} maxStaleness
 * @property {number} clients
 * @property {number} hits
 * @property {number} relayed
 * @property {number} values
 * @property {number} pending
 * @property {number} rows
 * @property {number} bytes
 * @property {number} maxBytes
 * @property {import("./graph.js").Graph} graph
 * @property {Sample[]} history
 * @property {Miss[]} misses
 * @property {Pool[]} pools
 * @property {Table[]} tables
 * @property {number} moreTables How many tables are left out of `tables`.
 */

const ROUTES = ["memo", "store", "backend"];

/** @type {(id: string) => Element} */
const part = (id) => /** @type {Element} */ (document.getElementById(id));

/** @type {(state: string, notices: string[]) => void} */
function showState(state, notices) {
  document.body.className = part("state").className = state;
  show(part("state"), state);
  show(part("notices"), ...notices.map((notice) => html("li", {}, notice)));
}

/** @param {Snapshot} now */
function showFigures(now) {
  const rates = now.history.slice(-60).map((sample) => sample.rates);
  const hits = rates.reduce((sum, [memo, store]) => sum + memo + store, 0);
  const all = rates.reduce((sum, [, , backend]) => sum + backend, hits);
  const figures = [
    ["Hit rate", all ? `${((100 * hits) / all).toFixed(1)}%` : "–", "in the last minute"],
    ["Hits", count(now.hits), `${count(now.relayed)} relayed`],
    ["Fill values", count(now.values), `${count(now.pending)} pending`],
    ["Rows", count(now.rows), `${size(now.bytes)} of ${size(now.maxBytes)}`],
    ["Lag", now.lag === null ? "–" : time(now.lag), `hits stop at ${time(now.maxStaleness)}`],
    ["Differences", count(now.differences), `in ${count(now.samples)} samples`],
    ["Clients", count(now.clients), "connected"],
  ];
  const tiles = figures.map(([name, value, note]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", { class: "quiet" }, note)),
  );
  show(part("figures"), ...tiles);
}

/** @param {Sample[]} history */
function showPlots(history) {
  /** @param {"rates" | "latencies"} figure */
  const byRoute = (figure) => ROUTES.map((name, at) => ({ name, values: history.map((it) => it[figure][at]) }));
  plot(part("rates"), byRoute("rates"), linear, rate);
  plot(part("latencies"), byRoute("latencies"), logarithmic, time);
  plot(part("lag"), [{ name: "lag", values: history.map((it) => it.lag) }], linear, time);
}

/** @type {(why: string, remedy: string | null) => Element} */
const explanation = (why, remedy) => html("td", {}, why, html("div", { class: "quiet remedy" }, remedy ?? ""));

/** @param {Snapshot} now */
function showTables({ tables, moreTables }) {
  const rows = tables.map(({ name, cached, rows, bytes, why, remedy }) =>
    html(
      "tr",
      {},
      html("td", {}, html("code", {}, name)),
      html("td", {}, cached),
      html("td", { class: "number" }, rows === null ? "" : count(rows)),
      html("td", { class: "number" }, bytes === null ? "" : size(bytes)),
      explanation(why, remedy),
    ),
  );
  const more = moreTables ? `SHOW CACHE TABLES lists ${count(moreTables)} more.` : "";
  const note = tables.length ? more : "No table is known yet.";
  show(part("tables"), ...rows, ...(note ? [html("tr", {}, html("td", { colspan: 5, class: "quiet" }, note))] : []));
}

/** @param {Miss[]} misses */
function showMisses(misses) {
  const rows = misses.map(({ sql, misses, hits, seconds, reason, remedy }) =>
    html(
      "tr",
      {},
      html("td", {}, html("code", {}, sql)),
      ...[count(misses), count(hits), time(seconds)].map((figure) => html("td", { class: "number" }, figure)),
      explanation(reason ?? "", remedy),
    ),
  );
  const none = html("tr", {}, html("td", { colspan: 5, class: "quiet" }, "No query has missed."));
  show(part("misses"), ...(rows.length ? rows : [none]));
}

/** @param {Pool[]} pools */
function showPools(pools) {
  const rows = pools.map(({ role, clients, waiting, borrowed, kept, idle, keptFor }) =>
    html(
      "tr",
      {},
      html("td", {}, html("code", {}, role)),
      ...[clients, waiting, borrowed, kept, idle].map((figure) => html("td", { class: "number" }, count(figure))),
      html("td", {}, keptFor.join(", ")),
    ),
  );
  show(part("pools"), ...rows);
  part("pool-section").toggleAttribute("hidden", pools.length === 0);
}

/** @param {Snapshot} now */
function showAll(now) {
  document.title = `${now.name}: ${now.state}`;
  show(part("name"), now.name);
  show(part("backend"), `in front of ${now.backend}`);
  showState(now.state, [
    ...(now.reason ? [`Everything is relayed: ${now.reason}`] : []),
    ...now.distrusted.map((sql) => `A sample differed from the backend's answer, so this is relayed: ${sql}`),
    ...now.suspended.map(([group, why]) => `Group ${group} is suspended: ${why}`),
    ...now.uncached.map(([subject, why]) => `Not cached, ${subject}: ${why}`),
  ]);
  showFigures(now);
  showPlots(now.history);
  drawGraph(part("graph"), now.graph);
  showMisses(now.misses);
  showPools(now.pools);
  showTables(now);
}

async function refresh() {
  /** @type {Snapshot | null} */
  const now = await fetch("dashboard.json", { signal: AbortSignal.timeout(10_000) })
    .then((response) => response.json())
    .catch(() => null);
  setTimeout(refresh, 1000);
  if (now) showAll(now);
  else showState("unreachable", ["The proxy does not answer. What is shown is what it said last."]);
}

refresh();
