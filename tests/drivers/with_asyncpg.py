"""asyncpg: named statements, described with a Flush, and binary values."""

import asyncio

import asyncpg

from cases import JOIN, LOOKUP, PREFETCH, WRITE, serve

run = asyncio.new_event_loop().run_until_complete
connection = run(asyncpg.connect())


def lookup(customer):
    return run(connection.fetchrow(LOOKUP.format("$1"), customer))


def join(customer):
    return run(connection.fetch(JOIN.format("$1"), customer))


def prefetch(customer):
    return run(connection.fetch(PREFETCH.format("$1"), [customer, customer + 1]))


def transaction(customer):
    async def read():
        async with connection.transaction():
            return await connection.fetch(JOIN.format("$1"), customer)

    return run(read())


def write(credit):
    run(connection.execute(WRITE.format("$1"), credit))
    return lookup(2)


serve(lookup, join, prefetch, transaction, write)
