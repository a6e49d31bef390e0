"""Hand compiled code a whole tree of arrays as one pointer.

Numba passes a tuple by value, so each call would copy the description of every array in it. That
costs as much as a small feeder's solve, and is a large part of the time spent compiling.
"""

import hashlib
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

from feeders.flow import uncompiled

T = TypeVar("T", bound=tuple[Any, ...])
_WORD = ir.IntType(64)
_KNOWN: dict[object, "_BundleType"] = {}


def bundled(content: T) -> T:
    """For a named tuple of arrays, or of more such tuples. Compiled code reads it by name alone."""
    return cast(T, _Bundle(content))


def content_of(argument: Any) -> Any:
    return argument.content if isinstance(argument, _Bundle) else argument


def readable(argument: Any) -> Any:
    """For a function that runs uncompiled."""
    return argument.readable if isinstance(argument, _Bundle) else uncompiled.readable(argument)


class _Bundle:
    def __init__(self, content: tuple[Any, ...]) -> None:
        self.content, self._table = content, np.fromiter(_words(content), np.int64)
        self.address = self._table.ctypes.data
        self._numba_type_ = _type_for(content)

    @cached_property
    def readable(self) -> Any:
        return uncompiled.readable(self.content)

    def __reduce__(self) -> Any:
        """A copy must not point at the original's arrays."""
        return _Bundle, (self.content,)


def _type_for(content: tuple[Any, ...]) -> "_BundleType":
    """Numba takes a long time to describe a large record."""
    if (key := _layout(content)) not in _KNOWN:
        _KNOWN[key] = _type_of(numba.typeof(content))
    return _KNOWN[key]


def _layout(content: Any) -> object:
    if isinstance(content, np.ndarray):
        flags = content.flags
        return content.dtype, content.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return type(content), *map(_layout, content)


def _words(content: Any) -> Iterator[int]:
    if isinstance(content, np.ndarray):
        yield from (content.ctypes.data, *content.shape, *content.strides)
    else:
        for part in content:
            yield from _words(part)


def _length(kind: Any) -> int:
    return 1 + 2 * kind.ndim if isinstance(kind, types.Array) else sum(map(_length, kind))


class _BundleType(types.Type):
    def __init__(self, content: Any) -> None:
        self.content = content
        layout = hashlib.sha256(f"{content.fields}{content}".encode()).hexdigest()[:12]
        super().__init__(f"{content.instance_class.__name__}_{layout}")

    @property
    def key(self) -> Any:
        return self.content


_type_of = cache(_BundleType)


@register_model(_BundleType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _BundleType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_BundleType)
def _unbox(kind: _BundleType, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:  # type: ignore[override]
        if name not in kind.content.fields:
            return None
        part = kind.content[kind.content.fields.index(name)]
        return part if isinstance(part, types.Array) else _type_of(part)


@lower_getattr_generic(_BundleType)
def _field(context: Any, builder: Any, kind: _BundleType, table: Any, name: str) -> Any:
    place = kind.content.fields.index(name)
    part, start = kind.content[place], _length(kind.content.types[:place])
    if not isinstance(part, types.Array):
        return builder.gep(table, [_WORD(start)])
    array = context.make_array(part)(context, builder)

    def word(k: int, as_type: Any = _WORD) -> Any:
        """The table never changes, so loops need not read it again after each store."""
        at = builder.bitcast(builder.gep(table, [_WORD(start + k)]), as_type.as_pointer())
        value = builder.load(at)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    sizes = [word(1 + k) for k in range(2 * part.ndim)]
    itemsize = context.get_abi_sizeof(context.get_data_type(part.dtype))
    shape, strides = sizes[: part.ndim], sizes[part.ndim :]
    populate_array(array, word(0, array.data.type), shape, strides, itemsize, None)
    return array._getvalue()
