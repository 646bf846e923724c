"""A SQLAlchemy application: a pooled connection and a transaction for each session."""

from sqlalchemy import Column, DateTime, ForeignKey, Integer, Numeric, Text, create_engine, select
from sqlalchemy.orm import Session, declarative_base, joinedload, relationship, selectinload, subqueryload

from cases import serve

engine = create_engine("postgresql+psycopg://")
Base = declarative_base()


class Customer(Base):
    __tablename__ = "customer"
    id = Column(Integer, primary_key=True)
    name = Column(Text)
    credit = Column(Integer)
    orders = relationship("Order", order_by="Order.id")


class Product(Base):
    __tablename__ = "product"
    id = Column(Integer, primary_key=True)
    price = Column(Numeric(8, 2))


class Order(Base):
    __tablename__ = "orders"
    id = Column(Integer, primary_key=True)
    customer_id = Column(ForeignKey("customer.id"))
    placed = Column(DateTime(timezone=True))
    lines = relationship("Line", order_by="Line.n")


class Line(Base):
    __tablename__ = "line"
    order_id = Column(ForeignKey("orders.id"), primary_key=True)
    n = Column(Integer, primary_key=True)
    product_id = Column(ForeignKey("product.id"))
    product = relationship(Product)


def purchases(customer):
    return [(customer.credit, order.placed, line.product.price) for order in customer.orders for line in order.lines]


def eagerly(customer, load):
    option = load(Customer.orders).options(load(Order.lines).options(load(Line.product)))
    query = select(Customer).where(Customer.id.in_([customer, customer + 1])).order_by(Customer.id).limit(5)
    with Session(engine) as session:
        return [purchases(found) for found in session.scalars(query.options(option)).unique()]


def lookup(customer):
    with Session(engine) as session:
        return purchases(session.get(Customer, customer))


def join(customer):
    return eagerly(customer, joinedload)


def prefetch(customer):
    return eagerly(customer, selectinload)


def subquery(customer):
    return eagerly(customer, subqueryload)


def write(credit):
    with Session(engine) as session, session.begin():
        session.get(Customer, 2).credit = credit
    return lookup(2)


serve(lookup, join, prefetch, subquery, write)
