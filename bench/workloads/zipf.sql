\set c 1 + permute(random_zipfian(0, 19999, 1.05), 20000, 1)
SELECT g.name, count(*), sum(l.quantity * p.price) FROM orders o JOIN order_line l ON l.order_id = o.id JOIN product p ON p.id = l.product_id JOIN category g ON g.id = p.category_id WHERE o.customer_id = :c GROUP BY g.name ORDER BY 3 DESC, 1 LIMIT 5;
