\set a :client_id * :stride + random(0, :accounts - 1)
SELECT balance, version FROM account WHERE id = :a \gset
\sleep :think us
WITH changed AS (UPDATE account SET balance = :balance + 1, version = version + 1 WHERE id = :a AND version = :version RETURNING 1) SELECT count(*) AS changed FROM changed \gset
\if :changed = 0
SELECT conflict();
\endif
