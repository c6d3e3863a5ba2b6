from fastapi import APIRouter
from models import Order
from store import store

router = APIRouter()


@router.get("/")
def every_order() -> list[Order]:  # Try a parameter, such as `customer: str`, and filter by it.
    return store.orders


@router.post("/", status_code=201)
def place(order: Order) -> Order:
    store.sell(order)
    return order
