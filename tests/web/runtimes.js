// An actor is one client: `actor(task, argument)` runs `task(db, argument)` in Node, or in a browser
// profile of its own. A task must therefore use nothing from around it.

import { once } from "node:events";
import { createServer } from "node:http";

import { credentials, importClient } from "./module.js";

export async function node() {
  return {
    async actor(base) {
      const { Client } = await importClient(base);
      const db = new Client(base, credentials);
      return (task, argument) => task(db, argument);
    },
    async close() {},
  };
}

export async function chromium() {
  const playwright = await import("playwright-core");
  const browser = await playwright.chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: ["--disable-gpu", "--disable-quic"],
  });
  // The page has another origin than the tier, so all requests are subject to CORS.
  const site = createServer((_, reply) => reply.setHeader("Content-Type", "text/html").end());
  await once(site.listen(0, "127.0.0.1"), "listening");
  return {
    async actor(base) {
      const page = await (await browser.newContext()).newPage();
      await page.goto(`http://127.0.0.1:${site.address().port}/`, { timeout: 120_000 });
      const create = async ([base, credentials]) => {
        const { Client } = await import(`${base}/client.js`);
        globalThis.db = new Client(base, credentials);
      };
      await page.evaluate(create, [base, credentials]);
      return (task, argument) => page.evaluate(`(${task})(db, ${JSON.stringify(argument)})`);
    },
    async close() {
      await browser.close();
      site.close();
    },
  };
}
