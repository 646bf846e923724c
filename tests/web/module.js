// Node imports no module over HTTP, and takes a .js file outside a package for CommonJS.

export function importText(source) {
  return import(`data:text/javascript,${encodeURIComponent(source)}`);
}

/** The client, as the tier at `base` serves it. */
export async function importClient(base) {
  return importText(await (await fetch(`${base}/client.js`)).text());
}

/** Waits until the sketch no longer says that everything has changed, as it does after a start. */
export async function waitForSketch(base) {
  const deadline = Date.now() + 180_000;
  while ((await (await fetch(`${base}/sketch`)).json()).everything) {
    if (Date.now() > deadline) throw new Error("the sketch still has everything");
    await new Promise((resume) => setTimeout(resume, 250));
  }
}

const [user, password] = (process.env.CREDENTIALS ?? "").split(":");
export const credentials = { user, password };
