"""The base of the public pytrees: immutable, storable, and rebuilt without checks."""

import ast
import copyreg
import pkgutil
import re
import warnings
from abc import ABCMeta
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Protocol, Self, TypeVar

import jax
import numpy as np

from jaxfh._engine.arrays import PyTree, is_traced, widest_dtype, working_dtype
from jaxfh._engine.unstable import at_source

STATIC = {"static": True}  # the metadata of a static field in a registered dataclass
_K = TypeVar("_K", bound=Hashable)
_T = TypeVar("_T")


@dataclass(frozen=True, repr=False)
class _Exactly:
    """A static value that is compared by its `repr`, since `(0.0, 0.0) == (False, False)`."""

    value: object = field(compare=False)
    text: str

    def __repr__(self) -> str:
        return self.text


class Public(type(Protocol)):  # type: ignore[misc]
    """The type of the classes that pickles name as `jaxfh.Name`, wherever they are defined.

    Setting `__module__` would do that too, but `inspect` could then not find their source.
    It derives from the type of protocols, so that a subclass can mix in a protocol or an ABC.
    """

    __instancecheck__ = ABCMeta.__instancecheck__  # on Python 3.11, theirs fails for other classes


def _by_public_name(cls: type) -> str | tuple[Callable[[str], Public], tuple[str]]:
    if cls.__module__.startswith("jaxfh."):
        return pkgutil.resolve_name, (f"jaxfh:{cls.__name__}",)
    return cls.__qualname__  # a user's subclass is pickled in the usual way


copyreg.pickle(Public, _by_public_name)


class Frozen(metaclass=Public):
    """An immutable pytree, whose subclasses name its `_leaves` and its `_static` attributes.

    Nothing else survives flattening or pickling, so a cache cannot go stale. The names and
    their order are a stored format: see docs/contributing.md before changing them. The last
    leaves may be optional: an object that lacks them has no place for them in its tree.
    """

    _leaves: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        if not cls.__module__.startswith("jaxfh."):
            return

        # For `jax.export`. The static attributes of our own classes are Python literals.
        def to_text(static: tuple[object, ...]) -> bytes:
            return re.sub(r"\binf\b", "1e999", repr(static)).encode()

        def from_text(text: bytes) -> tuple[object, ...]:
            stored = ast.literal_eval(bytes(text).decode())
            # Going through an object fills in the options that an earlier release lacked.
            _, static = cls._unflatten(stored, [None] * len(cls._leaves))._flatten()
            return static

        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxfh.{cls.__name__}",
            serialize_auxdata=to_text,
            deserialize_auxdata=from_text,
            from_children=partial(cls._unflatten),
        )

    def _own_leaves(self) -> dict[str, PyTree]:
        return {name: vars(self)[name] for name in self._leaves if name in vars(self)}

    def _flatten(self) -> tuple[list[tuple[Any, PyTree]], tuple[object, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), a) for name, a in self._own_leaves().items()]
        static = []
        for name in self._static:
            value = getattr(self, name)
            is_sequence = isinstance(value, tuple | list)
            static.append(_Exactly(value=value, text=repr(value)) if is_sequence else value)
        return leaves, tuple(static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        values = (v.value if isinstance(v, _Exactly) else v for v in static)
        options = dict(zip(cls._static, values, strict=False))  # later ones have defaults
        return cls._of(**options, **dict(zip(cls._leaves, leaves, strict=False)))

    @classmethod
    def _of(cls, **attributes: Any) -> Self:
        self = object.__new__(cls)
        self._set(**attributes)
        return self

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _attributes(self) -> dict[str, Any]:
        return self._own_leaves() | {name: getattr(self, name) for name in self._static}

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, and their precision, which JAX forgets on loading."""
        return {**self._attributes(), "precision": working_dtype(*jax.tree.leaves(self)).name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        precision = state.pop("precision", None)  # release 0.1.0 did not state it
        if precision != "float32" and widest_dtype() != np.float64:
            warnings.warn(
                f"This {type(self).__name__} {'was' if precision else 'may have been'} stored in "
                "float64, but JAX's float64 is off, so its arrays are rounded to float32. "
                "Set JAX_ENABLE_X64=1 to load it with its full precision.",
                stacklevel=2,
            )
        self._set(**state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable, so {name} cannot be set. Build a new one."
        )

    def __repr__(self) -> str:
        def of_leaf(leaf: PyTree) -> str:
            return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "shape") else repr(leaf)

        def brief(tree: PyTree) -> str:
            return "None" if tree is None else " ".join(map(of_leaf, jax.tree.leaves(tree)))

        fields = [f"{name.lstrip('_')}={brief(a)}" for name, a in self._own_leaves().items()]
        fields += [f"{name}={getattr(self, name)!r}" for name in self._static if name[0] != "_"]
        return f"{type(self).__name__}({', '.join(fields)})"


def cached(cache: dict[_K, Any], key: _K, sources: object, compute: Callable[[], _T]) -> _T:
    """`compute()`, which reads only the `sources`. It is kept if it lasts as long as they do."""
    if key in cache:
        return cache[key]
    with at_source(sources) as lasting:
        value = compute()
    if not is_traced(value) or (lasting and is_traced(sources)):
        cache[key] = value
    return value
