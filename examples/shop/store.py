from collections import Counter

from models import Order


class OutOfStock(Exception):
    pass


class Store:
    def __init__(self) -> None:
        self.stock = {"tea": 10, "coffee": 5}
        self.orders: list[Order] = []

    def sell(self, order: Order) -> None:
        wanted = Counter[str]()
        for line in order.lines:
            wanted[line.product] += line.amount
        for product, amount in wanted.items():
            if amount > self.stock.get(product, 0):
                raise OutOfStock(product)
        for product, amount in wanted.items():
            self.stock[product] -= amount
        self.orders.append(order)


store = Store()
