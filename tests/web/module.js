// Node imports no module over HTTP, and takes a .js file outside a package for CommonJS.

export function importText(source) {
  return import(`data:text/javascript,${encodeURIComponent(source)}`);
}

/** The client, as the tier at `base` serves it. */
export async function importClient(base) {
  return importText(await (await fetch(`${base}/client.js`)).text());
}

export async function waitUntil(what, holds) {
  const deadline = Date.now() + 180_000;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`waited in vain until ${what}`);
    await new Promise((resume) => setTimeout(resume, 100));
  }
}

/** After a start, the sketch says for one TTL that everything has changed. */
export function waitForSketch(base) {
  const isExact = async () => !(await (await fetch(`${base}/sketch`)).json()).everything;
  return waitUntil("the sketch lists single URLs", isExact);
}

const [user, password] = (process.env.CREDENTIALS ?? "").split(":");
export const credentials = { user, password };
