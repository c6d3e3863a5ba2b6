"""A FastAPI shop whose orders live in memory. From this folder:

    dapper-python -m venv .venv && .venv/bin/python -m pip install fastapi uvicorn
    dapper-python run uvicorn api:app

Open http://127.0.0.1:8000/docs and place an order. Then try the edits that the comments suggest.
"""

import orders
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from store import OutOfStock, store

app = FastAPI(title="Shop")
app.include_router(orders.router, prefix="/orders")


@app.get("/")  # Try another path.
def stock() -> dict[str, int]:
    return store.stock


@app.exception_handler(OutOfStock)
def out_of_stock(request: Request, error: OutOfStock) -> JSONResponse:
    return JSONResponse({"out_of": str(error)}, status_code=409)
