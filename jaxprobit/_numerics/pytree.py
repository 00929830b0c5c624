"""Frozen dataclasses that JAX can trace through."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program rather than an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Stands in for ``register_dataclass``, whose structures compare equal across classes.

    With that, JAX's caches now and then give one class the trace of another: a probit's for a logit.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in traced], (cls, *(getattr(node, name) for name in fixed))

    def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> T:
        return cls(**dict(zip(fixed + traced, (*constants[1:], *children), strict=True)))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
