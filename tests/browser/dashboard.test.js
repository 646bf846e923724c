// Drives the dashboard of the proxy that tests/suite/monitor/browser.rs has started.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { after, test } from "node:test";

import { chromium } from "playwright-core";

const { CHROMIUM, MONITOR, PROXY, PROXY_PID, PSQL } = process.env;
const TABLE = '"<img src=x onerror=alert(1)>"';

const run = (...statements) =>
  execFileSync(PSQL, ["-X", "-v", "ON_ERROR_STOP=1", PROXY, ...statements.flatMap((sql) => ["-c", sql])]);

const browser = await chromium.launch({ executablePath: CHROMIUM, args: ["--disable-gpu", "--disable-quic"] });
after(() => browser.close());
const page = await browser.newPage();
page.setDefaultTimeout(60_000);
const [requests, faults] = [[], []];
page.on("request", (request) => requests.push(request.url()));
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
await page.goto(MONITOR);

const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor({ state: "attached" });

test("the graph has the zones, the RCCs and live row counts", async () => {
  await shows("#state", "serving");
  await shows(".table", /^line6 rows/);
  assert.equal(await page.locator(".zone").count(), 5);
  assert.deepEqual(await page.locator(".rcc").allTextContents(), [
    "customer(id) → orders(customer_id)",
    "orders(id) → line(order_id)",
    "line(product_id) → product(id)",
  ]);
  run("CACHE LOAD customer.id = 2");
  await shows(".table", /^line12 rows/);
});

test("no zone covers another, also with cycles and arrows that skip a column", async () => {
  const { boxes, arrows } = await page.evaluate(async () => {
    const { drawGraph } = await import("/graph.js");
    const table = (id) => ({ name: `t${id}`, rows: 1, whole: id > 5, keys: id > 5 ? [] : [{ id, name: "k", fill: false }] });
    const zones = [[0, 1], [2], [3], [4], [5], [6], [7], [8]].map((ids) => ({
      cycle: ids.length > 1 || ids[0] === 4 ? "homogeneous" : null,
      tables: ids.map(table),
    }));
    const place = document.body.appendChild(document.createElement("div"));
    drawGraph(place, { zones, rccs: [[0, 1], [1, 0], [1, 2], [2, 3], [0, 4], [4, 4], [3, 5], [0, 5]] });
    const boxes = [...place.querySelectorAll(".zone > rect")].map((it) => it.getBoundingClientRect().toJSON());
    const arrows = [...place.querySelectorAll(".rcc")].filter((it) => it.getTotalLength() > 0).length;
    place.remove();
    return { boxes, arrows };
  });
  assert.deepEqual([boxes.length, arrows], [8, 8]);
  const apart = (a, b) => a.right <= b.left || b.right <= a.left || a.bottom <= b.top || b.bottom <= a.top;
  assert.ok(boxes.every((a, at) => boxes.slice(at + 1).every((b) => apart(a, b))));
});

test("the plots follow the traffic", async () => {
  run(...Array(20).fill("SELECT name FROM customer WHERE id = 1"));
  for (const line of ["#latencies path.memo", "#latencies path.backend", "#rates path.memo", "#lag path.lag"]) {
    await shows(`${line}[d^=M]`);
  }
});

test("misses come with their reasons, names stay text, and no values appear", async () => {
  run(...Array(30).fill(`SELECT 'private' AS "<script>alert(1)</script>" FROM ${TABLE}`));
  await shows("#misses tr:first-child", /<script>alert\(1\)<\/script>.*30.*<img src=x onerror=alert\(1\)>.* is not anchored/);
  await shows(".table title", TABLE);
  await shows(".table .key", "</text><b>");
  run(`ALTER TABLE ${TABLE} RENAME TO plain`);
  await shows("#notices", "Group <i>odd</i> is suspended");
  assert.equal(await page.locator("main :is(img, script, i), #graph b").count(), 0);
  assert.doesNotMatch(await page.content(), /private|example\.com/);
});

test("the pools are shown only while there are any", async () => {
  // This proxy has no pool, so its answers are given one. tests/suite/pool/admin.rs checks the real ones.
  const role = "<i>app</i>";
  let pools = [{ role, clients: 1200, waiting: 4, borrowed: 3, kept: 2, idle: 1, keptFor: ["listen", "locks"] }];
  await page.route("**/dashboard.json", async (route) => {
    const response = await route.fetch();
    await route.fulfill({ response, json: { ...(await response.json()), pools } });
  });
  const section = page.locator("#pool-section");
  await section.waitFor({ state: "visible" });
  assert.deepEqual(await section.locator("td").allTextContents(), [role, "1,200", "4", "3", "2", "1", "listen, locks"]);
  pools = [];
  await section.waitFor({ state: "hidden" });
  await page.unrouteAll({ behavior: "wait" });
});

test("it fits a narrow window, loads nothing from elsewhere, and has no errors", async () => {
  await page.setViewportSize({ width: 380, height: 700 });
  await page.waitForFunction(() => document.documentElement.scrollWidth <= innerWidth);
  assert.deepEqual(requests.filter((url) => !url.startsWith(`${MONITOR}/`)), []);
  assert.deepEqual(faults, []);
});

test("it says when the cache is paused, and when the proxy is gone", async () => {
  run("CACHE PAUSE");
  await shows("#state", "paused");
  await shows("#notices", "CACHE PAUSE");
  process.kill(Number(PROXY_PID), "SIGINT");
  await shows("#state", "unreachable");
});
