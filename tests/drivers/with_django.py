"""A Django application."""

import os

import django
from django.conf import settings
from django.db import models
from django.db.transaction import atomic

from cases import serve

database = {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}
settings.configure(DATABASES={"default": database}, INSTALLED_APPS=[__name__])
django.setup()


class Customer(models.Model):
    name = models.TextField()
    email = models.TextField(unique=True)
    credit = models.IntegerField()

    class Meta:
        db_table = "customer"


class Product(models.Model):
    name = models.TextField()
    price = models.DecimalField(max_digits=8, decimal_places=2)

    class Meta:
        db_table = "product"


class Order(models.Model):
    customer = models.ForeignKey(Customer, models.CASCADE, related_name="orders")
    placed = models.DateTimeField()

    class Meta:
        db_table, ordering = "orders", ("id",)


class Line(models.Model):
    pk = models.CompositePrimaryKey("order_id", "n")
    order = models.ForeignKey(Order, models.CASCADE, related_name="lines")
    n = models.IntegerField()
    product = models.ForeignKey(Product, models.CASCADE)
    quantity = models.IntegerField()

    class Meta:
        db_table, ordering = "line", ("order_id", "n")


def lookup(customer):
    found = Customer.objects.get(pk=customer)
    return found.name, found.credit, found.orders.count(), found.orders.exists()


def join(customer):
    lines = Line.objects.filter(order__customer=customer).select_related("order__customer", "product")
    return [(line.order.customer.credit, line.order.placed, line.product.price) for line in lines]


def prefetch(customer):
    found = Customer.objects.filter(pk__in=[customer, customer + 1]).order_by("id")
    return [
        (each.credit, order.placed, line.product.price)
        for each in found.prefetch_related("orders__lines__product")
        for order in each.orders.all()
        for line in order.lines.all()
    ]


def aggregate(customer):
    with atomic():
        orders = Order.objects.filter(customer=customer, placed__year=2024)
        spent = models.Sum(models.F("lines__quantity") * models.F("lines__product__price"))
        return list(orders.annotate(spent=spent).order_by("id").values_list("id", "spent"))


def write(credit):
    with atomic():
        customer = Customer.objects.select_for_update().get(pk=2)
        customer.credit = credit
        customer.save()
    return lookup(2)


serve(lookup, join, prefetch, aggregate, write)
