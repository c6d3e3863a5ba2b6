"""Binary wheels from PyPI, which were compiled for stock CPython."""

import gc

import numpy
import pydantic


class Box:
    def __init__(self, item):
        self.item = item


def case_numpy_computes_and_keeps_its_own_references(p):
    old, new = Box("old"), Box("new")
    array, listed = numpy.array([old], dtype=object), [old]
    gc.remap({old: new})
    gc.collect()
    assert (array[0].item, listed[0].item) == ("old", "new")
    assert numpy.linalg.solve([[2.0, 0], [0, 4]], [2, 8]).tolist() == [1, 2]


def case_an_instance_inside_an_array_changes_class(p):
    class Crate:
        pass

    array = numpy.array([Box(1)], dtype=object)
    gc.remap({Box: Crate})
    assert type(array[0]).__name__ == "Crate" and array[0].item == 1


def case_pydantic_validates_after_its_function_is_remapped(p):
    def double(value):
        return value * 2

    class Model(pydantic.BaseModel):
        count: int
        check = pydantic.field_validator("count")(double)

    gc.remap({double: lambda value: 0})
    gc.collect()
    assert double(1) == 0 and Model(count="2").count == 4
