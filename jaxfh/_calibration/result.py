"""What `smooth` and `calibrate` return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfh._api.interpolator import Interpolator
from jaxfh._calibration import shapes
from jaxfh._calibration.noise import Noise
from jaxfh._calibration.shapes import Constraints, Limits
from jaxfh._engine.arrays import PyTree, dot, is_traced, on_host, power_of_two
from jaxfh._engine.pytrees import Frozen
from jaxfh._grids.rectilinear import GridInterpolator
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries

Interpolant = Interpolator | GridInterpolator
_BATCH = 64  # rows or columns of a Jacobian that are found together
_MOST = 2**23  # changes of a curve that are held at once


def each(function: Callable[..., PyTree], curves: PyTree, *rest: PyTree) -> PyTree:
    """Map over one curve, or over a tuple or a dict of them."""
    return jax.tree.map(function, curves, *rest, is_leaf=lambda a: isinstance(a, Frozen))


def values_of(curve: Interpolant) -> Array:
    """The values of a curve or a grid."""
    return curve.y if isinstance(curve, Interpolator) else curve.values


def jacobian(f: Callable[[Array], Array], point: Array) -> Callable[[Array], Array]:
    """The Jacobian of a function of vectors, by the cheaper mode of those that it has."""
    size = jax.eval_shape(f, point).size

    def rows(linear: Callable[[Array], Array], count: int, dtype: np.dtype) -> Array:
        def unit(i: Array) -> Array:
            return linear((jnp.arange(count, dtype=jnp.int32) == i).astype(dtype))

        batches = -(-count // _BATCH)
        index = jnp.arange(batches * -(-count // batches), dtype=jnp.int32).reshape(batches, -1)
        return lax.collapse(lax.map(jax.vmap(unit), index), 0, 2)[:count]

    def ahead(point: Array) -> Array:
        return rows(lambda step: jax.jvp(f, (point,), (step,))[1], len(point), point.dtype).T

    def back(point: Array) -> Array:
        out, pullback = jax.vjp(f, point)
        return rows(lambda weights: pullback(weights)[0], size, out.dtype)

    first, second = map(jax.jit, (back, ahead) if size < len(point) else (ahead, back))
    try:
        jax.eval_shape(first, point)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return second
    return first


def length(vectors: Array, axis: int) -> Array:
    """The Euclidean norm, without an overflow, and with the derivative 0 at 0."""
    unit = power_of_two(jnp.abs(vectors).max(axis, keepdims=True))
    squares = ((vectors / unit) ** 2).sum(axis)
    root = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    return root * unit.squeeze(axis)


class Calibration(Frozen):
    """What `smooth` and `calibrate` return: the estimate, and how well the data determine it.

    It is a pytree. From `smooth`, each channel has its own `sigma`, `degrees_of_freedom`,
    `converged`, `correlation` and `covariance`, on leading axes.

    Attributes:
        curve: The `Interpolator` or `GridInterpolator`, or a tuple or dict like the start.
        parameters: The further unknowns of `calibrate`, or None.
        sigma: The standard deviation of an observation, as estimated or as given. If the noise
            varies, it is the root mean square over the rows.
        degrees_of_freedom: The effective number of unknowns, with any parameters.
        weights: For each observation, from 1 down to 0 for an outlier or one that is left out.
        converged: Whether the search ended at a solution.

    Examples:
        >>> c = jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2)
        >>> print(f"{c.curve(1.5):.2f} {c.degrees_of_freedom:.2f} {c.converged}")
        4.00 2.00 True
    """

    _leaves = (
        "curve",
        "parameters",
        "sigma",
        "degrees_of_freedom",
        "weights",
        "converged",
        "_root",
        "_noise",
        "_bounds",
    )
    _static = ("_shape",)

    curve: PyTree
    parameters: PyTree
    sigma: Array
    degrees_of_freedom: Array
    weights: Array
    converged: Array
    _root: Array  # of the covariance
    _noise: dict[str, Array] | None = None  # the fields of a `Noise`
    _bounds: Limits | None = None
    _shape: tuple[str, ...] = ()

    @classmethod
    def _with(
        cls,
        *,
        root: Array,
        noise: Noise | None,
        shape: tuple[str, ...],
        bounds: Sequence[Queries | None],
        **public: PyTree,
    ) -> Calibration:
        """It has only the optional leaves that it needs."""
        optional: dict[str, PyTree] = {}
        has_bounds = any(bound is not None for bound in bounds)
        if noise is not None or has_bounds:
            optional["_noise"] = None if noise is None else noise._asdict()
        if has_bounds:
            optional["_bounds"] = jax.tree.map(lambda a: jnp.asarray(a, root.dtype), [*bounds])
        return cls._of(**public, _root=root, **optional, _shape=shape)

    @property
    def correlation(self) -> Array:
        """The correlation of the noise in neighbouring rows, or 0 if `smooth` found none.

        Returns:
            One number for each channel. It is 0 from `calibrate`, on a surface, and if sigma was
            given.

        Examples:
            >>> print(jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2).correlation)
            0.0
        """
        if self._noise is None:
            return 0 * jnp.asarray(self.degrees_of_freedom)
        return self._noise["correlation"]

    def noise(self, t: Numbers) -> Array:
        """The standard deviation of a new observation at t, about the true curve.

        A band for new observations takes `hypot(standard_error(t), noise(t))`.

        Args:
            t: The queries or points, as the curve takes them.

        Returns:
            One number for each query, and from `smooth` for each channel. It is `sigma`, unless
            `smooth` found that the noise varies along a curve.

        Raises:
            ValueError: If sigma was given for each row, or this is a batch outside `vmap`.

        Examples:
            >>> print(jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2).noise([0.5, 9]))
            [0.2 0.2]
        """
        self._roots()
        curve = _all_curves(self.curve)[0]
        channels = self._root.shape[:-2]
        if self._noise is not None:
            sizes = jnp.exp(_log_sizes(Noise(**self._noise), curve, t))
            return jnp.broadcast_to(self.sigma, sizes.shape) * sizes
        sigma = jnp.asarray(self.sigma)
        is_by_row = sigma.shape != channels or sigma.shape + channels == self.weights.shape
        if sigma.ndim and is_by_row:
            raise ValueError(
                "sigma was given for each row, so the noise at another t is not known. Use the "
                "standard deviation that you expect there, or let smooth estimate the noise."
            )
        return jnp.broadcast_to(sigma, _shape_of_queries(curve, t) + channels)

    @property
    def covariance(self) -> Array:
        """The covariance of the unknowns: the flattened values of each curve, then the parameters.

        Returns:
            An array of shape (k, k) for k unknowns. From `smooth`, any channels lead.

        Examples:
            >>> c = jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2)
            >>> print(c.covariance.diagonal().round(6))
            [0.028 0.028]
        """
        return dot(self._root, self._root.swapaxes(-1, -2))

    def standard_error(self, t: Numbers, nu: PyTree = 0) -> PyTree:
        """The standard deviation of the curve at t. Times 1.96, it gives a 95 % band.

        Args:
            t: The queries or points, as the curve takes them.
            nu: The order of a derivative, as the curve takes it.

        Returns:
            An array of the shape of `curve(t, nu)`; for several curves, a tuple or a dict of them.

        Raises:
            ValueError: If this is a batch, and is used outside `vmap`.

        Examples:
            >>> c = jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2)
            >>> print(f"{c.standard_error(1.5):.3f}")
            0.100
        """

        def values(step: Array) -> PyTree:
            curves = self._moved(step)[0]
            return each(lambda r: r(t) if type(nu) is int and nu == 0 else r(t, nu), curves)

        def change(step: Array) -> PyTree:
            return jax.jvp(values, (jnp.zeros_like(step),), (step,))[1]

        def together(error: Array, changes: Array) -> Array:
            return length(jnp.concatenate([error[None], changes]), 0)

        at = values(jnp.zeros(self._roots()[..., 0].size, self._root.dtype))
        errors = jax.tree.map(lambda a: 0 * a, at)  # NaN where the curve is
        steps = self._roots().T
        count = max(1, _MOST // max(1, sum(a.size for a in jax.tree.leaves(at))))
        for i in range(0, len(steps), count):
            changes = jax.vmap(change)(lax.collapse(steps[i : i + count], 1))
            errors = jax.tree.map(together, errors, changes)
        return errors

    def error_of(self, f: Callable[..., PyTree]) -> PyTree:
        """The standard deviation of anything that depends differentiably on the unknowns.

        Args:
            f: A JAX function that is called as `f(curve)`, or `f(curve, parameters)`.

        Returns:
            The standard deviation of each entry of its result, in the same shape and structure.

        Raises:
            ValueError: If this is a batch, and is used outside `vmap`.

        Examples:
            >>> c = jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2)
            >>> print(f"{c.error_of(lambda r: r.integrate(0, 3)):.3f}")
            0.300
        """
        roots = self._roots()
        start = jnp.zeros(roots[..., 0].size, roots.dtype)
        out, unflattened = ravel_pytree(f(*self._moved(start)))
        matrix = jacobian(lambda step: ravel_pytree(f(*self._moved(step)))[0], start)(start)
        changes = dot(jnp.moveaxis(matrix.reshape(len(out), -1, len(roots)), 2, 0), roots)
        errors = length(lax.collapse(changes.swapaxes(0, 1), 1), 1) + 0 * out
        return unflattened(errors.astype(out.dtype))

    def sample(self, key: Array, n: int) -> PyTree:
        """Curves that are drawn at random by the covariance, and keep to any shape and bounds.

        Args:
            key: A JAX random key.
            n: How many to draw, a static integer.

        Returns:
            A batch of curves for `vmap`, whose leaves have a leading axis of length n. With
            parameters, a pair of such a batch and theirs.

        Raises:
            ValueError: If n is negative, or this is a batch and is used outside `vmap`.

        Examples:
            >>> c = jaxfh.smooth([0, 1, 2, 3], [1, 3, 5, 7], x=2, sigma=0.2)
            >>> jax.vmap(lambda r: r(1.5))(c.sample(jax.random.key(0), 100)).shape
            (100,)
        """
        roots = self._roots()
        n = options.integer("n", n)
        if n < 0:
            raise ValueError(f"n = {n} is negative. Pass the number of curves to draw.")
        steps = dot(roots, jax.random.normal(key, (*roots.shape[:2], n), roots.dtype))
        if n and (self._shape or self._bounds):
            steps = self._kept_to_constraints(steps)
        drawn = jax.vmap(self._moved)(lax.collapse(steps.T, 1))
        return drawn if len(drawn) > 1 else drawn[0]

    def _kept_to_constraints(self, steps: Array) -> Array:
        """The nearest steps that keep to the shape and bounds, as columns for each channel."""
        roots = self._roots()
        curves = _all_curves(self.curve)
        if self._root.ndim > 2:  # each channel is a fit of its own
            curves = [curves[0].with_values(curves[0].y.reshape(len(curves[0].x), -1)[:, 0])]
        flat, _ = ravel_pytree((each(values_of, self.curve), self.parameters))
        constraints = Constraints(
            nodes=[curve._nodes().prepared(roots.dtype) for curve in curves],
            bounds=self._bounds or [None, None],
            layout=tuple((np.shape(curve.y), curve.axis) for curve in curves),
            shapes=self._shape,
        )
        return shapes.kept_to(constraints, flat.reshape(-1, len(roots)).T, roots, steps)

    def _roots(self) -> Array:
        """One for each independent channel."""
        if any(x.ndim != 1 for x in map(_first_axis, _all_curves(self.curve))):
            raise ValueError("This Calibration is a batch, with leading axes. Use it under vmap.")
        return jnp.reshape(self._root, (-1, *self._root.shape[-2:]))

    def _moved(self, step: Array) -> tuple[PyTree, ...]:
        """The arguments of a model, with all the unknowns moved."""
        flat, unflattened = ravel_pytree((each(values_of, self.curve), self.parameters))
        values, parameters = unflattened(flat + step.astype(flat.dtype))
        curves = each(lambda curve, own: curve.with_values(own), self.curve, values)
        return (curves,) if self.parameters is None else (curves, parameters)

    def __repr__(self) -> str:
        def brief(a: PyTree) -> str:
            if not isinstance(a, Array | np.ndarray) or is_traced(a) or a.size > 4:
                return f"{a.dtype}{list(a.shape)}" if hasattr(a, "shape") else repr(a)
            return np.array2string(on_host(a), formatter={"float_kind": "{:.4g}".format})

        def outline(curve: PyTree) -> str:
            return f"{type(curve).__name__}({brief(values_of(curve))})"

        fields = [f"curve={each(outline, self.curve)}"]
        for name in "parameters", "sigma", "degrees_of_freedom", "converged":
            value = getattr(self, name)
            if value is not None:
                fields.append(f"{name}={jax.tree.map(brief, value)}")
        return f"Calibration({', '.join(fields)})".replace("'", "")


def _first_axis(curve: Interpolant) -> Array:
    return curve.x if isinstance(curve, Interpolator) else curve.axes[0]


def _all_curves(curves: PyTree) -> list[PyTree]:
    return jax.tree.leaves(curves, is_leaf=lambda a: isinstance(a, Frozen))


def _shape_of_queries(curve: Interpolant, t: Numbers) -> tuple[int, ...]:
    if isinstance(curve, Interpolator):
        return np.shape(inputs.queries(t))
    shape = jax.eval_shape(lambda: curve(t)).shape
    channels = np.ndim(curve.values) - len(curve.axes)
    return shape[: len(shape) - channels]


def _log_sizes(noise: Noise, curve: Interpolant, t: Numbers) -> Array:
    """Of the noise at t, with any channels last. A grid has just one axis here."""
    if isinstance(curve, Interpolator):
        nodes = curve._nodes()
    else:
        (nodes,) = curve._nodes()
        shape = _shape_of_queries(curve, t)
        t = jnp.reshape(jnp.asarray(t[0] if isinstance(t, tuple) else t), shape)
    dtype = noise.places.dtype
    places = nodes.prepared(dtype).axis.wrap(jnp.asarray(inputs.queries(t), dtype))
    at = partial(Noise.log_size, t=places)
    for _ in range(noise.correlation.ndim):
        at = jax.vmap(at, 0, places.ndim)
    return at(noise)
