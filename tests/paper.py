"""The paper's equations, slowly and literally, with dense p × p matrices and no shared code."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, special, stats


def scatters(Y, tau, shrinkage=0.0):
    n, p = Y.shape
    total = np.cov(Y.T, bias=True)
    between = np.zeros((p, p))
    for t in tau.T:
        offset = t @ Y / t.sum() - Y.mean(0)
        between += t.sum() / n * np.outer(offset, offset)
    return between, (1 - shrinkage) * total + shrinkage * np.trace(total) / p * np.eye(p)


def f_step(Y, tau, d, method, shrinkage):
    between, total = scatters(Y, tau, shrinkage)
    if method == "svd":
        U = np.linalg.svd(np.linalg.pinv(total, hermitian=True, rcond=1e-12) @ between)[0][:, :d]
    else:
        U = np.zeros((len(total), 0))
        for _ in range(d):
            P = linalg.null_space(U.T) if U.size else np.eye(len(total))
            a = linalg.eigh(P.T @ between @ P, P.T @ total @ P)[1][:, -1]
            U = np.c_[U, P @ a / np.linalg.norm(a)]
    return U * np.sign(U[np.abs(U).argmax(0), range(d)])


def lift(s):
    """Return S U C⁻¹, which takes x to the expected row. Under isotropic noise it is U."""
    return s.S @ s.U @ np.linalg.inv(s.U.T @ s.S @ s.U)


def covariance(s, k):
    A = lift(s)
    return A @ s.Sigma[k] @ A.T + s.beta[k] * (s.S - A @ s.U.T @ s.S)


def expected_log_joint(Y, s):
    columns, A = [], lift(s)
    for k in range(len(s.pi)):
        S = covariance(s, k)
        doubt = np.trace(np.linalg.solve(S, A @ s.M[k] @ A.T))
        with np.errstate(divide="ignore"):
            columns.append(
                np.log(s.pi[k]) + stats.multivariate_normal(A @ s.m[k], S).logpdf(Y) - doubt / 2
            )
    return np.array(columns).T


def noise_shape(Y, noise, shrinkage):
    whole = np.ones((len(Y), 1))
    return scatters(Y, whole, shrinkage)[1] if noise == "correlated" else np.eye(Y.shape[1])


def update_tau(Y, s):
    s.tau = special.softmax(expected_log_joint(Y, s), axis=1)


def update_mu(Y, s):
    d = s.U.shape[1]
    s.m, s.M = [], []
    for t, Sigma in zip(s.tau.T, s.Sigma, strict=True):
        M = np.linalg.inv(np.eye(d) / s.lam + t.sum() * np.linalg.inv(Sigma))
        s.M.append(M)
        s.m.append(s.nu + M @ np.linalg.inv(Sigma) @ (s.U.T @ (t @ Y) - t.sum() * s.nu))


def m_step(Y, s, model, frequentist=False):
    (n, p), d, U = Y.shape, s.U.shape[1], s.U
    C, A = [], lift(s)
    outside = np.linalg.inv(s.S) - U @ np.linalg.inv(U.T @ s.S @ U) @ U.T
    for k, t in enumerate(s.tau.T):
        centred = Y - (t @ Y / t.sum() if frequentist else A @ s.m[k])
        C.append((centred.T * t) @ centred / t.sum() + (0 if frequentist else A @ s.M[k] @ A.T))
    pooled = sum(t.sum() * Ck for t, Ck in zip(s.tau.T, C, strict=True)) / n
    sigma_form, beta_form = model.split("B")
    s.pi, s.Sigma, s.beta = s.tau.mean(0), [], []
    for Ck in C:
        s.Sigma.append(
            {
                "Dk": U.T @ Ck @ U,
                "D": U.T @ pooled @ U,
                "Akj": np.diag([u @ Ck @ u for u in U.T]),
                "Aj": np.diag([u @ pooled @ u for u in U.T]),
                "Ak": np.trace(U.T @ Ck @ U) / d * np.eye(d),
                "A": np.trace(U.T @ pooled @ U) / d * np.eye(d),
            }[sigma_form]
        )
        source = Ck if beta_form == "k" else pooled
        s.beta.append(np.trace(outside @ source) / (p - d))


def bound(Y, s, bayesian=True):
    value = (s.tau * expected_log_joint(Y, s)).sum() + special.entr(s.tau).sum()
    for m, M in zip(s.m, s.M, strict=True) if bayesian else ():
        value += stats.multivariate_normal(s.nu, s.lam).logpdf(m) - np.trace(M) / (2 * s.lam)
        value += stats.multivariate_normal(m, M).entropy()
    return value


def cluster_means(Y, s):
    return [s.U.T @ (t @ Y) / t.sum() for t in s.tau.T]


def initialise(Y, tau, model, method, shrinkage, noise="isotropic", d=None):
    s = SimpleNamespace(tau=tau, U=f_step(Y, tau, d or tau.shape[1] - 1, method, shrinkage))
    s.S = noise_shape(Y, noise, shrinkage)
    m_step(Y, s, model, frequentist=True)
    s.nu, s.lam = s.U.T @ Y.mean(0), 1e3 * Y.var(0).sum()
    update_mu(Y, s)
    return s


def iterate(Y, s, model, method, shrinkage, cycles):
    # The F-step, then the refit that docs/method.md adds to the paper.
    old, offsets = s.U, np.subtract(s.m, cluster_means(Y, s))
    s.U = f_step(Y, s.tau, old.shape[1], method, shrinkage)
    rotation = s.U.T @ old
    s.m = cluster_means(Y, s) + offsets @ rotation.T
    s.M, s.nu = [rotation @ M @ rotation.T for M in s.M], rotation @ s.nu
    m_step(Y, s, model)
    update_mu(Y, s)

    for _ in range(cycles):
        update_tau(Y, s)
        update_mu(Y, s)
    m_step(Y, s, model)
    s.nu = np.mean(s.m, axis=0)
    s.lam = sum(
        ((m - s.nu) ** 2).sum() + np.trace(M) for m, M in zip(s.m, s.M, strict=True)
    ) / np.size(s.m)


def fisher_em_iteration(Y, tau, model, method, shrinkage):
    s = SimpleNamespace(tau=tau, U=f_step(Y, tau, tau.shape[1] - 1, method, shrinkage))
    s.S = np.eye(Y.shape[1])
    m_step(Y, s, model, frequentist=True)
    s.m, s.M = cluster_means(Y, s), np.zeros_like(s.Sigma)
    update_tau(Y, s)
    return s


def classification_likelihood(Y, labels, s):
    """Return log p(Y, Z): with μ integrated out, each cluster's rows are one long Gaussian."""
    value = 0
    for k in np.unique(labels):
        rows = Y[labels == k]
        size = len(rows)
        joint = np.kron(np.eye(size), covariance(s, k)) + np.kron(
            np.ones((size, size)), s.lam * lift(s) @ lift(s).T
        )
        value += stats.multivariate_normal(np.tile(lift(s) @ s.nu, size), joint).logpdf(
            rows.ravel()
        )
        value += size * np.log(s.pi[k])
    return value


def from_fit(fit, Y=None):
    """Return a fit's parameters. Correlated noise needs the rows that it was fitted on."""
    S = np.eye(len(fit.center))
    if fit.noise == "correlated":
        shrinkage = (fit.options or {}).get("shrinkage", len(S) / (len(Y) + len(S)))
        S = noise_shape(Y / fit.scale, fit.noise, shrinkage)
    return SimpleNamespace(
        S=S,
        tau=fit.responsibilities,
        U=fit.subspace,
        pi=fit.proportions,
        Sigma=fit.latent_covariances,
        beta=fit.noise_variances,
        m=fit.latent_means,
        M=fit.latent_mean_covariances,
        nu=fit.prior_mean,
        lam=fit.prior_variance,
    )
