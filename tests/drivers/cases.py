"""The conversation that tests/suite/sessions/drivers.rs has with each Python program."""

import sys

LOOKUP = "SELECT * FROM customer WHERE id = {}"
JOIN = """SELECT o.id, o.placed, l.quantity, p.price FROM orders o JOIN line l ON l.order_id = o.id
    JOIN product p ON p.id = l.product_id WHERE o.customer_id = {} ORDER BY o.id, l.n"""
PREFETCH = "SELECT * FROM orders WHERE customer_id = ANY({}) ORDER BY id"
WRITE = "UPDATE customer SET credit = {} WHERE id = 2"


def serve(*cases):
    """Prints the names of the cases, then runs the one that each line of input names."""
    by_name = {case.__name__: case for case in cases}
    print(*by_name, flush=True)
    for line in sys.stdin:
        name, number = line.split()
        print(repr(by_name[name](int(number))), flush=True)
