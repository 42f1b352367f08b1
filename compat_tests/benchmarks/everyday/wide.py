"""python -m compat_tests.benchmarks.everyday.wide [SIDE [NAME...]]

Problems with SIDE² variables and at most bounds, beside SciPy's own methods. Each has a gradient,
and some have Hessian products. The peers run with tight tolerances and are stopped by their
callback within 1e-9 of our objective's fall, so they pay nothing for knowing when to stop. The last
line has our time over the faster peer's: the geometric mean, and the worst.
"""

import argparse
import math
import warnings
from statistics import geometric_mean

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import Bounds
from scipy.special import expit, logsumexp

from scipy_ipm import ripopt_method

from .runner import timed


def deblurring(n, rng):
    def blur(x):
        return ndimage.gaussian_filter(x.reshape(math.isqrt(n), -1), 1.5, mode="wrap").ravel()

    seen = blur(1.0 * (rng.uniform(size=n) > 0.97)) + 0.002 * rng.normal(size=n)

    def fun(x):
        r = blur(x) - seen
        return r @ r + 1e-3 * x @ x, 2 * blur(r) + 2e-3 * x

    return dict(fun=fun, x0=np.zeros(n), bounds=Bounds(0, np.inf))


def text_classifier(n, rng):
    words = rng.zipf(1.3, (n, 30)) % n
    X = sparse.csr_array(
        (np.ones(words.size), words.ravel(), np.arange(0, words.size + 1, 30)), shape=(n, n)
    )
    sign = np.sign(X @ rng.normal(size=n) + rng.normal(size=n))

    def fun(w):
        margin = sign * (X @ w)
        return np.logaddexp(0, -margin).sum() + w @ w / 2, w - X.T @ (sign * expit(-margin))

    return dict(fun=fun, x0=np.zeros(n))


def softmax_regression(n, rng):
    X, label = rng.normal(size=(2000, n // 20)), rng.integers(20, size=2000)

    def fun(w):
        scores = X @ w.reshape(-1, 20)
        total = logsumexp(scores, axis=1)
        slope = np.exp(scores - total[:, None]) - np.eye(20)[label]
        loss = np.sum(total - scores[np.arange(2000), label])
        return loss + 5 * w @ w, (X.T @ slope).ravel() + 10 * w

    return dict(fun=fun, x0=np.zeros(X.shape[1] * 20))


def nonnegative_factors(n, rng):
    rows = n // 16
    data = rng.uniform(size=(rows, 8)) ** 3 @ rng.uniform(size=(8, rows)) ** 3
    data += 0.01 * rng.uniform(size=(rows, rows))

    def fun(z):
        W, H = z.reshape(2, rows, 8)
        r = W @ H.T - data
        return np.sum(r**2) / 2, np.r_[r @ H, r.T @ W].ravel()

    return dict(fun=fun, x0=rng.uniform(0, 0.5, 16 * rows), bounds=Bounds(0, np.inf))


def quadratic(product, y):
    """x'Hx/2 - y'x, where `product` multiplies by H."""

    def fun(x):
        slope = product(x) - y
        return x @ (slope - y) / 2, slope

    return dict(fun=fun, x0=np.zeros(y.size), hessp=lambda x, v: product(v))


def kernel_regression(n, rng):
    """A dense Hessian, known by its products through an FFT."""
    spectrum = 1e-4 + 1 / (1 + np.arange(n // 2 + 1) / 20) ** 2
    return quadratic(lambda v: np.fft.irfft(spectrum * np.fft.rfft(v), n), rng.normal(size=n))


def stiff_smoothing(n, rng):
    """A tridiagonal Hessian plus a dense term of rank five, known by its products."""
    D = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)).tocsr()
    G = rng.normal(size=(5, n)) / 10
    y = np.sin(np.linspace(0, 20, n)) + rng.normal(size=n)
    return quadratic(lambda v: v + 1e5 * (D.T @ (D @ v)) + G.T @ (G @ v), y)


MODELS = {
    build.__name__: build
    for build in (
        deblurring,
        text_classifier,
        softmax_regression,
        nonnegative_factors,
        kernel_regression,
        stiff_smoothing,
    )
}


def faster_peer(model, goal):
    """The result and the seconds of the first of SciPy's methods to reach `goal` or give up."""

    def stop(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    peers = {"L-BFGS-B": {"ftol": 0, "gtol": 0, "maxfun": 20_000}}
    if "hessp" in model:
        peers["trust-ncg"] = {"gtol": 1e-12}
    runs = [
        timed(**model, jac=True, method=name, callback=stop, options=options)
        for name, options in peers.items()
    ]
    return min(runs, key=lambda run: run[1])


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("side", nargs="?", type=int, default=128)
    parser.add_argument("names", nargs="*", help=", ".join(MODELS))
    args = parser.parse_args()
    if unknown := set(args.names) - set(MODELS):
        parser.error(f"unknown models {sorted(unknown)}; choose from {list(MODELS)}")
    warnings.simplefilter("ignore")
    rng, ratios, solved = np.random.default_rng(args.side), [], 0
    for name, build in MODELS.items():
        if args.names and name not in args.names:
            continue
        model = build(args.side**2, rng)
        ours, seconds = timed(**model, jac=True, method=ripopt_method, options={"max_time": 60})
        goal = ours.fun + 1e-9 * (model["fun"](model["x0"])[0] - ours.fun)
        peer, fastest = faster_peer(model, goal)
        ratios.append(seconds / fastest)
        solved += ours.success
        print(
            f"{name:21} status {ours.status} {seconds:6.2f} s {ours.nfev:5} calls "
            f"f={ours.fun:<14.8g}| peer {fastest:5.2f} s {peer.nfev:5} calls f={peer.fun:.8g}",
            flush=True,
        )
    print(
        f"{solved} of {len(ratios)} solved; time over the faster peer: "
        f"{geometric_mean(ratios):.2f} worst {max(ratios):.2f}"
    )


if __name__ == "__main__":
    main()
