\set c 200 * random(0, 4)
\set first :c + 1
\set last :c + 200
SELECT o.id, o.placed, l.n, l.product_id, l.quantity FROM orders o JOIN order_line l ON l.order_id = o.id WHERE o.customer_id BETWEEN :first AND :last;
