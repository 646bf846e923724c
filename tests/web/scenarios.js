// The client against a running tier and a Varnish that gets no purges: `scenarios.js node|chromium`.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";

import { waitForSketch, waitUntil } from "./module.js";
import * as runtimes from "./runtimes.js";

const { BACKEND, ORIGIN, VARNISH } = process.env;
const name = process.argv[2];

/** Runs a statement on the backend, past the proxy. */
const sql = (text) => execFileSync("psql", ["-XAtc", text, BACKEND], { encoding: "utf8" }).trim();

/** Revalidates until the caches on the way keep the reply. They may not keep one that raced a change. */
async function leaveCopy(actor, url) {
  const revalidate = async (_, url) => {
    const reply = await fetch(url, { cache: "no-cache", credentials: "omit" });
    await reply.text();
    return reply.headers.get("Cache-Control");
  };
  await waitUntil(`${url} may be kept`, async () => (await actor(revalidate, url)).includes("max-age"));
}

async function theFourWaysToRead(actor, base, id) {
  const plain = async (db, id) => (await db.load("counter", id)).n;
  const revalidated = async (db, id) => (await db.load("counter", id, { revalidate: true })).n;
  const seenByTransaction = async (db, [key, sketch]) => {
    const seen = [];
    await db.transaction(async (tx) => seen.push((await tx.load("counter", key))?.n), { sketch });
    return seen;
  };
  const write = (n) => sql(`UPDATE counter SET n = ${n} WHERE id = ${id}`);

  await leaveCopy(actor, `${base}/db/counter/${id}`);
  write(1);
  assert.equal(await actor(plain, id), 0, "a plain read is stale");
  assert.deepEqual(await actor(seenByTransaction, [id, true]), [1], "one with the sketch is not");
  await leaveCopy(actor, `${base}/db/counter/${id}`);
  write(2);
  // Reads without the sketch may be older than a direct write, until the proxy has caught up.
  await waitForSketch(ORIGIN);
  assert.deepEqual(await actor(seenByTransaction, [id, false]), [1, 2], "a stale read is retried");
  write(3);
  assert.deepEqual(await actor(seenByTransaction, [`0${id}`, true]), [3], "in another spelling");
  write(4);
  await waitForSketch(ORIGIN);
  assert.equal(await actor(revalidated, id), 4);
  assert.equal(await actor(plain, id), 4, "a revalidation replaces the copy");

  const load = (db, id) => db.load("counter", id);
  await leaveCopy(actor, `${base}/db/counter/${-id}`);
  sql(`INSERT INTO counter VALUES (${-id}, 7)`);
  assert.equal(await actor(load, -id), null, "absence is cached");
  assert.deepEqual(await actor(seenByTransaction, [-id, true]), [7]);
  const has = async (db, urls) => {
    const sketch = await db.sketch();
    return urls.map((url) => sketch.has(url));
  };
  assert.deepEqual(await actor(has, [`/db/counter/${id}`, "/db/counter/200"]), [true, false]);
}

async function valuesAndSearches(actor) {
  const outcome = await actor(async (db) => {
    const titles = ["", "..", "a/b (é)?"];
    const own = await db.transaction(async (tx) => {
      for (const title of titles) tx.put("note", ["1.50", title], { big: 9007199254740993n });
      tx.put("note", ["1.50", ""], { real: NaN, doc: { tags: ["x"] } });
      return (await tx.load("note", ["1.50", ""])).doc;
    });
    const found = await db.find("note", { day: 1.5 }, { revalidate: true });
    await db.transaction(async (tx) => {
      for (const { day, title } of await tx.find("note", {}, { limit: 2 })) tx.delete("note", [day, title]);
    });
    const failure = ({ status, sqlstate }) => [status, sqlstate ?? null];
    return {
      own,
      found,
      left: (await db.find("note")).map((note) => note.title),
      counters: (await db.find("counter", { n: 0 }, { limit: 40 })).length,
      unknown: await db.load("nothing", 1).catch(failure),
      refused: await db.transaction((tx) => tx.put("counter", 1, { n: null })).catch(failure),
    };
  });
  const note = { day: "1.5", big: "9007199254740993", real: null, doc: null };
  assert.deepEqual(outcome, {
    own: { tags: ["x"] },
    found: [
      { ...note, title: "", real: "NaN", doc: { tags: ["x"] } },
      { ...note, title: ".." },
      { ...note, title: "a/b (é)?" },
    ],
    left: ["a/b (é)?"],
    counters: 40,
    unknown: [404, null],
    refused: [422, "23502"],
  });
}

/** Reads six rows and adds one to the first two. Returns how many commits were aborted. */
async function increment(db, { ids, sketch }) {
  let tries = 0;
  const work = async (tx) => {
    tries++;
    const rows = await Promise.all(ids.map((id) => tx.load("counter", id)));
    for (const { id, n } of rows.slice(0, 2)) tx.put("counter", id, { n: n + 1 });
  };
  await db.transaction(work, { sketch, retries: 200 });
  return tries - 1;
}

async function tenRowsAndTwelveClients(actors) {
  let seed = 1;
  const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
  const expected = Array(10).fill(0);
  const turn = (actor, sketch) => {
    const left = [...expected.keys()];
    const chosen = Array.from({ length: 6 }, () => left.splice(random(left.length), 1)[0]);
    for (const at of chosen.slice(0, 2)) expected[at]++;
    return actor(increment, { ids: chosen.map((at) => at + 1), sketch });
  };
  const ROUNDS = 3;
  const inTurns = async (sketch) => {
    let aborted = 0;
    for (const actor of Array(ROUNDS).fill(actors).flat()) aborted += await turn(actor, sketch);
    return aborted;
  };
  const [without, withSketch] = [await inTurns(false), await inTurns(true)];
  const together = await Promise.all(
    actors.map(async (actor, at) => {
      let aborted = 0;
      for (let round = 0; round < ROUNDS; round++) aborted += await turn(actor, (at + round) % 2 === 0);
      return aborted;
    }),
  );
  console.log(
    `${name}: aborted commits in ${ROUNDS * actors.length} transactions: ${without} without the sketch, ` +
      `${withSketch} with it, ${together.reduce((a, b) => a + b)} when run concurrently`,
  );
  assert.ok(without > 0);
  assert.equal(withSketch, 0);
  assert.equal(sql("SELECT n FROM counter WHERE id BETWEEN 1 AND 10 ORDER BY id"), expected.join("\n"));
}

const runtime = await runtimes[name]();
try {
  const actors = [];
  for (let count = 0; count < 12; count++) actors.push(await runtime.actor(count % 2 ? ORIGIN : VARNISH));
  await waitForSketch(ORIGIN);
  await theFourWaysToRead(actors[0], VARNISH, 101);
  // Without Varnish, the stale copy is the browser's own.
  if (name === "chromium") await theFourWaysToRead(actors[1], ORIGIN, 102);
  await valuesAndSearches(actors[0]);
  await tenRowsAndTwelveClients(actors);
} finally {
  await runtime.close();
}
