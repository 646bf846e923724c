// What the client does without a server.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import { importText } from "./module.js";

const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");
const { Client, Sketch, murmur3, rowUrl } = await importText(read("../../src/web/client.js"));
const vectors = JSON.parse(read("vectors.json"));

test("the published vectors hold", () => {
  for (const [text, seed, hash] of vectors.hashes) {
    assert.equal(murmur3(new TextEncoder().encode(text), seed), hash, text);
  }
  for (const [[table, ...key], url] of vectors.urls) assert.equal(rowUrl(table, key), url);
  const sketch = new Sketch(vectors.sketch);
  assert.ok(vectors.sketch.urls.every((url) => sketch.has(url)));
  assert.ok(!sketch.has("/db/film/8"));
});

test("a key that may be wrong is refused", () => {
  assert.equal(rowUrl("t", [9007199254740993n, true]), "/db/t/9007199254740993/t");
  assert.throws(() => rowUrl("t", 2 ** 53), /lost digits/);
  assert.throws(() => rowUrl("t", undefined), /cannot be a key/);
});

test("only a conflict is retried, and not for ever", async () => {
  for (const [status, expected] of [[409, 3], [502, 1]]) {
    let tries = 0;
    const fetch = async () => new Response("a cache's own page", { status });
    const db = new Client("http://rows.test", { user: "u", fetch });
    const work = (tx) => tx.put("t", 1, { n: ++tries });
    await assert.rejects(db.transaction(work, { retries: 2 }), { name: "AccacheError", status });
    assert.equal(tries, expected);
  }
});

test("a write that comes too late is an error", async () => {
  const tx = await new Client("http://rows.test").transaction((tx) => tx);
  assert.throws(() => tx.put("t", 1, {}), /has ended/);
});
