// node-postgres: a pool, unnamed and named statements, and values as text.

import pg from "pg";
import { serve } from "./cases.js";

const pool = new pg.Pool();
const rows = async (query, values) => (await pool.query(query, values)).rows;

const JOIN = `SELECT o.id, o.placed, l.quantity, p.price FROM orders o JOIN line l ON l.order_id = o.id
  JOIN product p ON p.id = l.product_id WHERE o.customer_id = $1 ORDER BY o.id, l.n`;

const lookup = (customer) => rows("SELECT * FROM customer WHERE id = $1", [customer]);

await serve({
  lookup,
  join: (customer) => rows(JOIN, [customer]),
  named: (customer) => rows({ name: "join", text: JOIN }, [customer]),
  prefetch: (customer) =>
    rows("SELECT * FROM orders WHERE customer_id = ANY($1) ORDER BY id", [[customer, customer + 1]]),
  async write(credit) {
    await rows("UPDATE customer SET credit = $1 WHERE id = 2", [credit]);
    return lookup(2);
  },
});
await pool.end();
