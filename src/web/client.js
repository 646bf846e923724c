/**
 * The client of accache's HTTP row tier, for browsers and Node 20 or later.
 *
 *     const db = new Client("https://rows.example.com", { user: "app", password });
 *     await db.load("film", 7);                        // any cached copy
 *     await db.load("film", 7, { revalidate: true });  // checked with the tier
 *     await db.transaction(async (tx) => {
 *       const film = await tx.load("film", 7);
 *       tx.put("film", 7, { likes: film.likes + 1 });
 *     }, { sketch: true });
 *
 * It keeps no rows of its own: the browser's cache and those on the way do that.
 * @module
 */

/** @typedef {string | number | bigint | boolean | Date} Value */
/** @typedef {Value | Value[]} Key */
/** @typedef {Record<string, any>} Row */
/** @typedef {{ url: string, row: Row | null, etag: string | null }} Copy */
/** @typedef {(url: string) => boolean} Distrust Whether a cached copy of this URL must be revalidated. */
/** @typedef {{ revalidate?: boolean }} ReadOptions */

/** How many of a search's rows are fetched at once. */
const PARALLEL = 16;

/** A reply that is an error. */
export class AccacheError extends Error {
  /**
   * @param {number} status
   * @param {{ error?: string, sqlstate?: string, stale?: string[] }} body
   */
  constructor(status, body) {
    super(body.error ?? `HTTP status ${status}`);
    this.name = "AccacheError";
    this.status = status;
    this.sqlstate = body.sqlstate;
    /** With status 409, the URLs that have changed since they were read. */
    this.stale = body.stale ?? [];
  }
}

/**
 * MurmurHash3 (x86, 32 bits).
 * @param {Uint8Array} bytes
 * @param {number} seed
 * @returns {number}
 */
export function murmur3(bytes, seed) {
  /** @type {(word: number, by: number) => number} */
  const rotate = (word, by) => (word << by) | (word >>> (32 - by));
  let hash = seed;
  for (let at = 0; at < bytes.length; at += 4) {
    const word = bytes.subarray(at, at + 4).reduceRight((sum, byte) => (sum << 8) | byte, 0);
    hash ^= Math.imul(rotate(Math.imul(word, 0xcc9e2d51), 15), 0x1b873593);
    if (at + 4 <= bytes.length) hash = (Math.imul(rotate(hash, 13), 5) + 0xe6546b64) | 0;
  }
  hash ^= bytes.length;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/** A Bloom filter of the URLs of which a cache may hold an old copy. */
export class Sketch {
  #bits;
  #hashes;
  #filter;

  /** @param {{ bits: number, hashes: number, filter: string }} reply The body of `GET /sketch`. */
  constructor({ bits, hashes, filter }) {
    this.#bits = bits;
    this.#hashes = hashes;
    this.#filter = atob(filter);
    if (this.#filter.length * 8 < bits) throw new RangeError("the sketch is cut short");
  }

  /**
   * @param {string} url
   * @returns {boolean}
   */
  has(url) {
    const bytes = new TextEncoder().encode(url);
    for (let seed = 0; seed < this.#hashes; seed++) {
      const bit = murmur3(bytes, seed) % this.#bits;
      if (!(this.#filter.charCodeAt(bit >>> 3) & (1 << (bit & 7)))) return false;
    }
    return true;
  }
}

/**
 * @param {Value} value
 * @returns {string}
 */
function spell(value) {
  if (value instanceof Date) return value.toISOString();
  if (typeof value === "boolean") return value ? "t" : "f";
  if (typeof value === "number" && Number.isInteger(value) && !Number.isSafeInteger(value)) {
    throw new RangeError(`${value} may have lost digits; pass it as a string or a BigInt`);
  }
  if (!["string", "number", "bigint"].includes(typeof value)) {
    throw new TypeError(`${String(value)} cannot be a key or be searched for`);
  }
  return String(value);
}

/**
 * The URL of a row, or with an empty key, of its table.
 * @param {string} table
 * @param {Key} key
 * @returns {string}
 */
export function rowUrl(table, key) {
  /** @type {(character: string) => string} */
  const escape = (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`;
  /** @type {(text: string) => string} */
  const segment = (text) =>
    /^\.{0,2}$/.test(text) ? `=${text}` : encodeURIComponent(text).replace(/[!'()*]/g, escape);
  return `/db/${[table, key].flat().map(spell).map(segment).join("/")}`;
}

/**
 * JSON has no BigInt, and would turn NaN into null.
 * @param {string} _name
 * @param {unknown} value
 * @returns {unknown}
 */
function exact(_name, value) {
  const special = typeof value === "number" && !Number.isFinite(value);
  return special || typeof value === "bigint" ? String(value) : value;
}

/**
 * @param {Response} response
 * @returns {Promise<any>} The body, or null for an absent row.
 */
async function content(response) {
  if (response.ok) return response.json();
  // An error may come from a cache on the way, and then need not be JSON.
  const body = await response.json().catch(() => ({}));
  if (response.status === 404 && body.absent) return null;
  throw new AccacheError(response.status, body);
}

/** The requests that a client and its transactions make. */
class Tier {
  #base;
  #options;

  /**
   * @param {string | URL} base
   * @param {ClientOptions} options
   */
  constructor(base, options) {
    this.#base = new URL(base, globalThis.location?.href);
    this.#options = options;
  }

  /**
   * @param {string | URL} url
   * @param {RequestInit} [init]
   * @returns {Promise<Response>}
   */
  #fetch(url, init) {
    // Cookies would keep shared caches from answering, and a 401 would open the browser's login dialogue.
    return (this.#options.fetch ?? fetch)(new URL(url, this.#base), { credentials: "omit", ...init });
  }

  /**
   * @param {string} url
   * @returns {Promise<any>}
   */
  async get(url) {
    return content(await this.#fetch(url));
  }

  /**
   * @param {string} url
   * @param {Distrust} distrust
   * @returns {Promise<Copy>}
   */
  async copy(url, distrust) {
    const revalidate = distrust(url);
    const response = await this.#fetch(url, { cache: revalidate ? "no-cache" : "default" });
    const row = await content(response);
    const found = response.redirected ? new URL(response.url).pathname : url;
    // The sketch lists only canonical URLs, so after a redirect it must be asked again.
    if (found !== url && !revalidate && distrust(found)) return this.copy(found, () => true);
    const etag = response.headers.get("ETag");
    if (row && !etag) throw new Error(`${found} came without its ETag; does a proxy remove that?`);
    return { url: found, row, etag: row && etag };
  }

  /**
   * @param {string} table
   * @param {Record<string, Value>} where
   * @param {number} limit
   * @param {(url: string) => Promise<Row | null>} load
   * @returns {Promise<Row[]>}
   */
  async find(table, where, limit, load) {
    const query = new URLSearchParams(Object.entries(where).map(([name, is]) => [name, spell(is)]));
    query.set("_limit", String(Math.min(limit, 1000)));
    /** @type {string[]} */
    const urls = [];
    for (let next = `${rowUrl(table, [])}?${query}`; next && urls.length < limit; ) {
      const page = await this.get(next);
      urls.push(...page.urls.slice(0, limit - urls.length));
      next = page.next;
    }
    const rows = [];
    while (urls.length) rows.push(...(await Promise.all(urls.splice(0, PARALLEL).map(load))));
    return rows.filter((row) => row !== null);
  }

  /**
   * @param {Record<string, string | null>} reads
   * @param {Record<string, Row | null>} writes
   * @returns {Promise<void>}
   */
  async commit(reads, writes) {
    const { user, password = "", commitTo = this.#base } = this.#options;
    if (user === undefined) throw new TypeError("a transaction needs the options user and password");
    const credentials = btoa(String.fromCharCode(...new TextEncoder().encode(`${user}:${password}`)));
    const headers = { Authorization: `Basic ${credentials}`, "Content-Type": "application/json" };
    const body = JSON.stringify({ reads, writes }, exact);
    await content(await this.#fetch(new URL("/commit", commitTo), { method: "POST", headers, body }));
  }
}

/** One try of a transaction. It reads each row once, and sees its own writes. */
export class Transaction {
  #tier;
  #distrust;
  /** @type {Map<string, Promise<Copy>>} By the URL that was asked for. */
  #requests = new Map();
  /** @type {Map<string, Copy>} By canonical URL. */
  #reads = new Map();
  /** @type {Map<string, string>} The canonical URL of each that was asked for. */
  #canonical = new Map();
  /** @type {Map<string, Row | null>} */
  #writes = new Map();
  #open = true;

  /**
   * @param {Tier} tier
   * @param {Distrust} distrust
   */
  constructor(tier, distrust) {
    this.#tier = tier;
    this.#distrust = distrust;
  }

  /**
   * @param {string} table
   * @param {Key} key
   * @returns {Promise<Row | null>}
   */
  async load(table, key) {
    return this.#load(rowUrl(table, key));
  }

  /**
   * The commit checks the rows that were found, and not whether others have come to match.
   * @param {string} table
   * @param {Record<string, Value>} [where]
   * @param {{ limit?: number }} [options]
   * @returns {Promise<Row[]>}
   */
  async find(table, where = {}, { limit = Infinity } = {}) {
    return this.#tier.find(table, where, limit, (url) => this.#load(url));
  }

  /**
   * Sets these columns of the row, which is inserted if it is absent.
   * @param {string} table
   * @param {Key} key
   * @param {Row} columns
   * @returns {void}
   */
  put(table, key, columns) {
    const url = this.#target(table, key);
    const before = this.#writes.get(url);
    if (before === null) throw new Error(`${url} is deleted by this transaction; update it instead`);
    const given = Object.entries(columns).filter(([, value]) => value !== undefined);
    this.#writes.set(url, { ...before, ...structuredClone(Object.fromEntries(given)) });
  }

  /**
   * @param {string} table
   * @param {Key} key
   * @returns {void}
   */
  delete(table, key) {
    const url = this.#target(table, key);
    // Writes are applied in order, and a delete must come after the writes that remove references to the row.
    this.#writes.delete(url);
    this.#writes.set(url, null);
  }

  /**
   * @param {string} table
   * @param {Key} key
   * @returns {string}
   */
  #target(table, key) {
    if (!this.#open) throw new Error("the transaction has ended; is an await missing?");
    const url = rowUrl(table, key);
    return this.#canonical.get(url) ?? url;
  }

  /**
   * @param {string} url
   * @returns {Promise<Row | null>}
   */
  async #load(url) {
    const request = this.#requests.get(url) ?? this.#tier.copy(url, this.#distrust);
    this.#requests.set(url, request);
    const fetched = await request;
    const copy = this.#reads.get(fetched.url) ?? fetched;
    this.#reads.set(copy.url, copy);
    this.#canonical.set(url, copy.url);
    const written = this.#writes.get(this.#writes.has(copy.url) ? copy.url : url);
    if (written === null) return null;
    return structuredClone(written ? { ...copy.row, ...written } : copy.row);
  }

  /**
   * Runs `work`, and commits what it did.
   * @template T
   * @param {(transaction: Transaction) => T | Promise<T>} work
   * @param {Tier} tier
   * @param {Distrust} distrust
   * @returns {Promise<{ result: T } | { conflict: AccacheError }>}
   */
  static async attempt(work, tier, distrust) {
    const transaction = new Transaction(tier, distrust);
    const result = await work(transaction);
    transaction.#open = false;
    const reads = [...transaction.#reads].map(([url, { etag }]) => [url, etag]);
    if (reads.length + transaction.#writes.size === 0) return { result };
    try {
      await tier.commit(Object.fromEntries(reads), Object.fromEntries(transaction.#writes));
      return { result };
    } catch (error) {
      if (error instanceof AccacheError && error.status === 409) return { conflict: error };
      throw error;
    }
  }
}

/**
 * @typedef {object} ClientOptions
 * @property {string} [user] The database role that commits.
 * @property {string} [password]
 * @property {string | URL} [commitTo] Where commits go, if not the same way as reads.
 * @property {(url: URL, init: RequestInit) => Promise<Response>} [fetch]
 */

export class Client {
  #tier;

  /**
   * @param {string | URL} base The tier, or a cache in front of it.
   * @param {ClientOptions} [options]
   */
  constructor(base, options = {}) {
    this.#tier = new Tier(base, options);
  }

  /**
   * @param {string} table
   * @param {Key} key
   * @param {ReadOptions} [options]
   * @returns {Promise<Row | null>} Null if there is no such row.
   */
  async load(table, key, { revalidate = false } = {}) {
    return (await this.#tier.copy(rowUrl(table, key), () => revalidate)).row;
  }

  /**
   * The rows whose columns equal these values, in the order of their keys. The search is current,
   * and each row is read as by `load`.
   * @param {string} table
   * @param {Record<string, Value>} [where]
   * @param {ReadOptions & { limit?: number }} [options]
   * @returns {Promise<Row[]>}
   */
  async find(table, where = {}, { revalidate = false, limit = Infinity } = {}) {
    return this.#tier.find(table, where, limit, async (url) => {
      return (await this.#tier.copy(url, () => revalidate)).row;
    });
  }

  /** @returns {Promise<Sketch>} */
  async sketch() {
    return new Sketch(await this.#tier.get("/sketch"));
  }

  /**
   * Runs `work` and commits, again and again until no row that it read has changed. What `work`
   * throws ends the transaction, and nothing is written.
   * @template T
   * @param {(transaction: Transaction) => T | Promise<T>} work
   * @param {{ sketch?: boolean, retries?: number }} [options]
   * @returns {Promise<T>}
   */
  async transaction(work, { sketch = false, retries = 10 } = {}) {
    /** @type {Set<string>} */
    const stale = new Set();
    for (let tries = 0; ; tries++) {
      const changed = sketch ? await this.sketch() : null;
      /** @type {Distrust} */
      const distrust = (url) => stale.has(url) || (changed?.has(url) ?? tries > 0);
      const outcome = await Transaction.attempt(work, this.#tier, distrust);
      if ("result" in outcome) return outcome.result;
      if (tries >= retries) throw outcome.conflict;
      outcome.conflict.stale.forEach((url) => stale.add(url));
      // The first conflict may be due to a stale copy, so the first retry is immediate. Further
      // conflicts mean concurrent writers, so back off for a random time.
      const pause = tries && Math.random() * Math.min(10 * 2 ** tries, 1000);
      await new Promise((resume) => setTimeout(resume, pause));
    }
  }
}
