\set c random(1, :customers)
SELECT name, email, credit FROM customer WHERE id = :c;
