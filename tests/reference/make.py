"""Writes the reference values beside this file, by dense algebra that shares no code with distgp.

Run it as ``PYTHONPATH=tests python tests/reference/make.py``.
"""

import json
from pathlib import Path

import numpy as np
from oracles import correlation, dense_gp, local_gp, maximin, nearest, next_local_run
from scipy.optimize import minimize_scalar


def runs(rng, count, dims):
    """Inputs that span the unit box and a standardised output, so that no scaling changes them."""
    x = rng.random((count, dims))
    x = ((x - x.min(axis=0)) / np.ptp(x, axis=0)).round(4)
    y = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, -1]
    return x, (y - y.mean()) / y.std()


def earlier_neighbours(x, count):
    keys = np.arange(len(x))
    return np.array([nearest(x, keys, x[i], count, keys < i) for i in keys])


def derivatives(function, at):
    """Five-point differences, in each of the positive values ``at``."""
    return np.array(
        [
            (
                8 * (function(at + h) - function(at - h))
                - function(at + 2 * h)
                + function(at - 2 * h)
            )
            / (12 * h.sum())
            for h in np.diag(2e-3 * at)
        ]
    )


def vecchia_precision(covariance, neighbours):
    """The precision of the product of each run's density given its neighbours."""
    factor = np.eye(len(covariance))
    for i, near in enumerate(neighbours):
        near = near[near >= 0]
        factor[i, near] = -np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, i])
        factor[i] /= np.sqrt(factor[i] @ covariance[i])
    return factor.T @ factor


def vecchia_likelihood(x, y, neighbours, parameters, smoothness):
    """The parameters: the variance, three ranges, the smoothness if it is free, the nugget."""
    design = np.column_stack([np.ones(len(y)), x])

    def covariance(p):
        matrix = correlation(x / p[1:4], x / p[1:4], smoothness or p[4])
        return p[0] * (matrix + p[-1] * np.eye(len(y)))

    def profile(p):
        precision = vecchia_precision(covariance(p), neighbours)
        beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ y)
        residual = y - design @ beta
        log_det = np.linalg.slogdet(precision / (2 * np.pi))[1]
        return 0.5 * (log_det - residual @ precision @ residual), beta

    matrix = covariance(parameters)
    slopes = derivatives(covariance, parameters)

    def information(members):
        ratios = np.linalg.inv(matrix[np.ix_(members, members)]) @ slopes[:, members][..., members]
        return 0.5 * np.einsum("aij,bji->ab", ratios, ratios)

    sets = [near[near >= 0] for near in neighbours]
    log_likelihood, beta = profile(parameters)
    return {
        "parameters": parameters,
        "loglik": log_likelihood,
        "beta": beta,
        "gradient": derivatives(lambda p: profile(p)[0], parameters),
        "information": sum(information([*s, i]) - information(s) for i, s in enumerate(sets)),
    }


def vecchia(rng):
    x, y = runs(rng, 45, 3)
    ranges = np.array([0.2, 0.35, 0.9])
    order = maximin(x / ranges)
    neighbours = earlier_neighbours(x[order] / ranges, 10)
    likelihood = {}
    for smoothness in 1.5, 2.5, 3.5, 4.5, None:
        name = f"matern{10 * smoothness:.0f}" if smoothness else "matern"
        parameters = np.array([1.7, *ranges, *([] if smoothness else [1.2]), 0.02])
        likelihood[name] = vecchia_likelihood(
            x[order], y[order], neighbours, parameters, smoothness
        )

    points = rng.random((5, 3)).round(4)
    settings = {"neighbors": 9, "smoothness": 2.5, "nugget": 0.02, "variance": 1.7, "constant": 0.3}
    means = []
    variances = []
    for point in points / ranges:
        near = nearest(x / ranges, np.arange(len(x)), point, settings["neighbors"])
        residual = y[near] - settings["constant"]
        kernel = settings["smoothness"], settings["nugget"]
        mean, variance = dense_gp(x[near] / ranges, residual, point[None], *kernel)
        means.append(settings["constant"] + mean.item())
        variances.append(settings["variance"] * variance.item())
    return {
        "x": x,
        "y": y,
        "ranges": ranges,
        "order": order,
        "neighbours": neighbours,
        "likelihood": likelihood,
        "prediction": settings | {"points": points, "means": means, "variances": variances},
    }


def local(rng):
    x, y = runs(rng, 90, 2)
    point = np.array([0.42, 0.63])
    theta = 0.1
    nugget = 1e-3
    by_distance = nearest(x, np.arange(len(x)), point, len(x)).tolist()

    def result(criterion):
        design = by_distance[: 25 if criterion == "nn" else 6]
        while len(design) < 25:
            design.append(next_local_run(criterion, x, y, design, point, theta, nugget))

        def fit(theta):
            return local_gp(x[design], y[design], point[None], theta, nugget)

        search = {"bounds": (0.01, 2), "options": {"xatol": 1e-9}}
        mle = minimize_scalar(lambda theta: -fit(theta).log_likelihood, **search).x
        return {
            "design": design,
            "mean": fit(theta).mean.item(),
            "scale2": fit(theta).psi * fit(theta).variance.item() / len(design),
            "mle_theta": mle,
            "mle_mean": fit(mle).mean.item(),
        }

    results = {criterion: result(criterion) for criterion in ("nn", "alc", "mspe")}
    assert results["alc"]["design"] != results["mspe"]["design"]
    return {"x": x, "y": y, "query": point, "theta": theta, "nugget": nugget, "local": results}


def deep(rng):
    """Three made-up draws of two layers. The kernel is Matérn 5/2 of ``distance / sqrt(theta)``."""
    x, y = runs(rng, 19, 2)
    points = rng.random((5, 2)).round(4)
    neighbours = earlier_neighbours(x, 5)
    draws = []
    means = []
    variances = []
    for nugget in 1e-3, 1e-2, 5e-2:
        latent = (x + 0.3 * np.sin(x @ rng.normal(0, 3, (2, 2)))).round(4)
        *node_thetas, theta = thetas = rng.uniform(0.02, 0.1, 3).round(4)
        z = latent / theta**0.5
        matrix = correlation(z, z, 2.5) + nugget * np.eye(len(y))
        precisions = {
            "exact": np.linalg.inv(matrix),
            "vecchia": vecchia_precision(matrix, neighbours),
        }
        # With the variance integrated out under the prior 1 / variance, and without constants.
        likelihoods = {
            name: 0.5 * (np.linalg.slogdet(precision)[1] - len(y) * np.log(y @ precision @ y / 2))
            for name, precision in precisions.items()
        }
        quadratic = y @ precisions["exact"] @ y
        parameters = {"latent": latent, "thetas": thetas, "nugget": nugget}
        draws.append(parameters | {"loglik": likelihoods, "quadratic": quadratic})

        nodes = [
            dense_gp(x / t**0.5, values, points / t**0.5, 2.5, 1.5e-8)[0]
            for values, t in zip(latent.T, node_thetas, strict=True)
        ]
        mean, covariance = dense_gp(z, y, np.column_stack(nodes) / theta**0.5, 2.5, nugget)
        means.append(mean)
        variances.append(quadratic / len(y) * (np.diag(covariance) + nugget))
    sd = np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
    prediction = {"points": points, "mean": np.mean(means, axis=0), "sd": sd}
    return {"x": x, "y": y, "neighbours": neighbours, "draws": draws} | prediction


if __name__ == "__main__":
    for name, make in ("vecchia", vecchia), ("local_gp", local), ("deep_gp", deep):
        entries = [
            f" {json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist)}"
            for key, value in make(np.random.default_rng(0)).items()
        ]
        Path(__file__).with_name(f"{name}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
