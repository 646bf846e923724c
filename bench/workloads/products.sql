\set x random(1, :constants)
SELECT id, category_id, name, price FROM product WHERE id + :x > 0;
