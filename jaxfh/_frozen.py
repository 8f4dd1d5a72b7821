"""The base of the public pytrees: immutable, picklable, and rebuilt without checks."""

from typing import Any, ClassVar, Self

import jax


class Frozen:
    """An immutable pytree, whose subclasses name its `_leaves` and its `_static` attributes.

    Nothing else survives flattening or pickling, so a cache cannot go stale. The names and
    their order are a stored format: see docs/contributing.md before changing them.
    """

    _leaves: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("jaxfh."):
            cls.__module__ = "jaxfh"  # pickles must not depend on the private module
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._leaves]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        return cls._of(**dict(zip(cls._static + cls._leaves, (*static, *leaves), strict=True)))

    @classmethod
    def _of(cls, **attributes: Any) -> Self:
        self = object.__new__(cls)
        vars(self).update(attributes)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._leaves + self._static}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable, so {name} cannot be set. Build a new one."
        )

    def __repr__(self) -> str:
        def brief(tree: Any) -> str:
            leaves = jax.tree.leaves(tree)
            return " ".join(
                f"{a.dtype}{list(a.shape)}" if hasattr(a, "shape") else repr(a) for a in leaves
            )

        fields = [f"{name.lstrip('_')}={brief(getattr(self, name))}" for name in self._leaves]
        fields += [f"{name}={getattr(self, name)!r}" for name in self._static]
        return f"{type(self).__name__}({', '.join(fields)})"
