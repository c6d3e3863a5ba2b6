from pydantic import BaseModel, Field


class Line(BaseModel):
    product: str = Field(examples=["tea"])
    amount: int = Field(default=1, gt=0)
    # Try `gift: bool = False`. The orders that were already placed get it too.


class Order(BaseModel):
    customer: str
    lines: list[Line]
