"""psycopg 3: every read is in a transaction, and a statement is prepared after five runs."""

import psycopg

from cases import JOIN, LOOKUP, PREFETCH, WRITE, serve

connection = psycopg.connect()


def read(sql, value, **options):
    rows = connection.execute(sql.format("%s"), [value], **options).fetchall()
    connection.commit()
    return rows


def lookup(customer):
    return read(LOOKUP, customer)


def join(customer):
    return read(JOIN, customer)


def binary(customer):
    return read(JOIN, customer, binary=True)


def prefetch(customer):
    return read(PREFETCH, [customer, customer + 1])


def pipeline(customer):
    with connection.pipeline():
        cursors = [connection.execute(sql.format("%s"), [customer]) for sql in (LOOKUP, JOIN)]
        connection.commit()
    return [cursor.fetchall() for cursor in cursors]


def write(credit):
    connection.execute(WRITE.format("%s"), [credit])
    return lookup(2)


serve(lookup, join, binary, prefetch, pipeline, write)
