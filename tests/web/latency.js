// How long reads take from Node. The origin is behind a slow link, and Varnish is on our side of it.

import { credentials, importClient, waitForSketch } from "./module.js";

const { ORIGIN, VARNISH } = process.env;
const { Client } = await importClient(ORIGIN);
const [direct, cached] = [ORIGIN, VARNISH].map((base) => new Client(base, credentials));

async function measure(what, count, task) {
  const times = [];
  for (let id = 1; id <= count; id++) {
    const start = performance.now();
    await task(id);
    times.push(performance.now() - start);
  }
  times.sort((a, b) => a - b);
  const at = (share) => `${times[Math.ceil(count * share) - 1].toFixed(1)} ms`;
  console.log(`| ${what} | ${count} | ${at(0.5)} | ${at(0.9)} |`);
}

/** Twenty reads, each of which waits for the one before. */
const walk = (db, sketch) => () =>
  db.transaction(async (tx) => {
    for (let id = 1; id <= 20; id++) await tx.load("counter", id);
  }, { sketch });

await waitForSketch(ORIGIN);
console.log("\n| Read | Runs | Median | 90th percentile |\n|---|---|---|---|");
await measure("One row, without Varnish", 50, (id) => direct.load("counter", id));
await measure("One row, Varnish misses", 50, (id) => cached.load("counter", id));
await measure("One row, Varnish hits", 50, (id) => cached.load("counter", id));
await measure("One row, revalidated through Varnish", 50, (id) => cached.load("counter", id, { revalidate: true }));
await measure("Transaction of 20 reads, with Varnish", 10, walk(cached, false));
await measure("Transaction of 20 reads, with Varnish and the sketch", 10, walk(cached, true));
await measure("Transaction of 20 reads, without Varnish", 10, walk(direct, false));
