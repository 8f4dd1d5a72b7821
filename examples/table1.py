"""Table 1 of Mason's paper, by jaxfh and by the NumPy reference; then a gradient."""

import jax
import numpy as np

import jaxfh

# n, d, e, and the published maximum and L1 errors for 1/(1 + x²) on [−5, 5].
PUBLISHED = [
    (10, 0, 0, 3.606e-2, 1.601e-1),
    (20, 1, 0, 1.536e-3, 6.656e-3),
    (40, 3, 0, 4.307e-6, 1.306e-5),
    (80, 7, 0, 2.038e-10, 8.003e-11),
    (160, 10, 0, 1.887e-15, 9.230e-16),
    (10, 10, 4, 3.005e-2, 1.243e-1),
    (20, 14, 4, 1.674e-3, 4.519e-3),
    (40, 14, 4, 3.463e-6, 1.220e-5),
    (80, 14, 4, 1.214e-11, 4.684e-11),
    (160, 14, 4, 1.887e-15, 9.226e-16),
]


def runge(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + x**2)


def main() -> None:
    t = np.linspace(-5, 5, 10_001)
    print(f"{'':12}{'maximum error':^33}{'L1 error':^33}")
    print("   n   d   e" + "".join(f"{name:>11}" for name in ("paper", "jaxfh", "reference") * 2))
    for n, d, e, maximum, l1 in PUBLISHED:
        x = np.linspace(-5, 5, n + 1)
        methods = jaxfh.interp, jaxfh.reference.interp
        errors = np.abs([method(t, x, runge(x), d=d, e=e) - runge(t) for method in methods])
        cells = maximum, *errors.max(1), l1, *np.trapezoid(errors, t)
        print(f"{n:4}{d:4}{e:4}" + "".join(f"{cell:11.3e}" for cell in cells))

    slope = jax.grad(jaxfh.Interpolator(x, runge(x)))(2.0)
    print(f"\nSlope at 2 by jax.grad: {slope:.12f} (exactly -0.16)")


if __name__ == "__main__":
    main()
