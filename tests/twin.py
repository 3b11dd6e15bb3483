"""Each algorithm in plain dense NumPy, a unit and a component at a time, straight from the formulas."""

import numpy as np
from scipy import optimize, special

STARTS = {
    "collapsed": (1, 1, 1),
    "uncentered": (1, 1, 1),
    "partially_centered": (0.1, 1, 1),
    "fully_centered": (0.1, 0.01, 10),
}
inv = np.linalg.inv


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def second_moment(residual, *spreads):
    return np.outer(residual, residual) + sum(spreads)


class Twin:
    """`units` holds (y, X, W, V, blocks) for each unit. Variances are in the order a, b, error blocks."""

    def __init__(self, algorithm, units, n_blocks, U, q, priors, df=np.inf):
        self.algorithm, self.units, self.df = algorithm, units, df
        self.U = np.ones((len(units), 1)) if U is None else U
        self.q, self.w = q.copy(), np.ones_like(q)
        self.n, self.k = q.shape
        self.p, self.s1, self.s2 = (units[0][part].shape[1] for part in (1, 2, 3))

        def matrix(variance, width):
            return np.array(variance) if np.ndim(variance) == 2 else np.eye(width) * variance

        self.beta_prior = inv(matrix(priors.beta_variance, self.p))
        self.delta_prior = np.kron(np.eye(self.k - 1), inv(matrix(priors.delta_variance, self.U.shape[1])))
        self.shape0 = np.r_[priors.shape_a, priors.shape_b, np.ones(n_blocks) * priors.shape_error]
        self.scale0 = np.r_[priors.scale_a, priors.scale_b, np.ones(n_blocks) * priors.scale_error]
        a, b, error = STARTS[algorithm]
        self.shape = np.tile(np.r_[a, b, np.full(n_blocks, float(error))], (self.k, 1))
        self.scale = np.ones_like(self.shape)
        self.beta, self.b = (
            np.zeros((self.k, self.p)),
            np.zeros((self.k, self.s2)),
        )  # b is ν when fully centred
        self.beta_cov, self.b_cov = np.zeros((self.k, self.p, self.p)), np.zeros((self.k, self.s2, self.s2))
        self.theta_cov = np.zeros((self.k, self.p + self.s2, self.p + self.s2))
        self.x, self.x_cov = np.zeros((self.n, self.s1)), np.zeros((self.n, self.s1, self.s1))
        self.delta = np.zeros((self.k, self.U.shape[1]))

    @property
    def tau(self):
        return self.shape / self.scale

    @property
    def log_tau(self):
        return special.digamma(self.shape) - np.log(self.scale)

    @property
    def b_mean(self):
        return self.b - self.beta if self.algorithm == "fully_centered" else self.b

    def D(self, i, j):
        return np.diag(self.tau[j, 2 + self.units[i][4]])

    def total(self, j, term):
        return sum(self.q[i, j] * term(i, *self.units[i][:4], self.D(i, j)) for i in range(self.n))

    # The paper's three

    def centre(self, j):
        if self.algorithm == "uncentered":
            return np.zeros(self.s1), np.zeros((self.s1, self.s1))
        return (
            (self.b[j], self.b_cov[j])
            if self.algorithm == "fully_centered"
            else (self.beta[j], self.beta_cov[j])
        )

    def direct_mean(self, i, j):
        """The mean and covariance of what the component adds to y_i besides the unit effect."""
        _, X, _, V, _ = self.units[i]
        X = X * (self.algorithm == "uncentered")
        V = V * (self.algorithm != "fully_centered")
        return X @ self.beta[j] + V @ self.b[j], X @ self.beta_cov[j] @ X.T + V @ self.b_cov[j] @ V.T

    def update_effects(self):
        for i, (y, _, W, _, _) in enumerate(self.units):
            precision, linear = np.zeros((self.s1, self.s1)), np.zeros(self.s1)
            for j, q in enumerate(self.q[i]):
                D, tau = self.D(i, j), self.tau[j, 0]
                precision += q * (tau * np.eye(self.s1) + W.T @ D @ W)
                linear += q * (tau * self.centre(j)[0] + W.T @ D @ (y - self.direct_mean(i, j)[0]))
            self.x_cov[i] = inv(precision)
            self.x[i] = self.x_cov[i] @ linear

    def update_beta(self, j):
        if self.algorithm == "uncentered":
            precision = self.total(j, lambda i, y, X, W, V, D: X.T @ D @ X)
            linear = self.total(j, lambda i, y, X, W, V, D: X.T @ D @ (y - W @ self.x[i] - V @ self.b[j]))
        elif self.algorithm == "partially_centered":
            precision, linear = (
                self.tau[j, 0] * self.q[:, j].sum() * np.eye(self.p),
                self.tau[j, 0] * self.q[:, j] @ self.x,
            )
        else:
            precision, linear = self.tau[j, 1] * np.eye(self.p), self.tau[j, 1] * self.b[j]
        self.beta_cov[j] = inv(self.beta_prior + precision)
        self.beta[j] = self.beta_cov[j] @ linear

    def update_b(self, j):
        if self.algorithm == "fully_centered":
            precision = self.tau[j, 0] * self.q[:, j].sum() * np.eye(self.p)
            linear = self.tau[j, 1] * self.beta[j] + self.tau[j, 0] * self.q[:, j] @ self.x
        else:
            beta = self.beta[j] * (self.algorithm == "uncentered")
            precision = self.total(j, lambda i, y, X, W, V, D: V.T @ D @ V)
            linear = self.total(j, lambda i, y, X, W, V, D: V.T @ D @ (y - X @ beta - W @ self.x[i]))
        self.b_cov[j] = inv(self.tau[j, 1] * np.eye(self.s2) + precision)
        self.b[j] = self.b_cov[j] @ linear

    def factorised_squares(self, i, j):
        """E|a|², and E ε² for each observation."""
        y, _, W, _, _ = self.units[i]
        (centre, centre_cov), (mean, cov) = self.centre(j), self.direct_mean(i, j)
        errors = second_moment(y - mean - W @ self.x[i], cov, W @ self.x_cov[i] @ W.T)
        return second_moment(self.x[i] - centre, self.x_cov[i], centre_cov).trace(), errors.diagonal()

    # The collapsed family

    def projections(self, i, j):
        W, D = self.units[i][2], self.D(i, j)
        K = inv(self.tau[j, 0] * np.eye(self.s1) + W.T @ D @ W)
        B = K @ W.T @ D
        return K, B, D - D @ W @ B, np.eye(len(W)) - W @ B

    def S(self, i, j):
        y, X, _, V, _ = self.units[i]
        Z = np.hstack([X, V])
        return second_moment(y - Z @ np.r_[self.beta[j], self.b[j]], Z @ self.theta_cov[j] @ Z.T)

    def update_theta(self, j):
        precision, linear = np.eye(self.p + self.s2) * self.tau[j, 1], 0
        precision[: self.p, : self.p] = self.beta_prior
        for i, (y, X, _, V, _) in enumerate(self.units):
            Z, P = np.hstack([X, V]), self.q[i, j] * self.w[i, j] * self.projections(i, j)[2]
            precision, linear = precision + Z.T @ P @ Z, linear + Z.T @ P @ y
        self.theta_cov[j] = inv(precision)
        self.beta[j], self.b[j] = np.split(self.theta_cov[j] @ linear, [self.p])
        self.beta_cov[j], self.b_cov[j] = (
            self.theta_cov[j][: self.p, : self.p],
            self.theta_cov[j][self.p :, self.p :],
        )

    def collapsed_squares(self, i, j):
        (K, B, _, H), S, W, w = self.projections(i, j), self.S(i, j), self.units[i][2], self.w[i, j]
        return w * (B @ S @ B.T).trace() + K.trace(), (w * H @ S @ H.T + W @ K @ W.T).diagonal()

    # Shared steps

    def b_squares(self, j):
        extra = self.beta_cov[j].trace() if self.algorithm == "fully_centered" else 0
        return self.b_mean[j] @ self.b_mean[j] + self.b_cov[j].trace() + extra

    def update_variances(self, j):
        squares_of = self.collapsed_squares if self.algorithm == "collapsed" else self.factorised_squares
        counts, squares = np.zeros_like(self.shape0), np.zeros_like(self.shape0)
        counts[1], squares[1] = self.s2, self.b_squares(j)
        for i, q in enumerate(self.q[:, j]):
            effect, errors = squares_of(i, j)
            counts[0], squares[0] = counts[0] + q * self.s1, squares[0] + q * effect
            np.add.at(counts, 2 + self.units[i][4], q)
            np.add.at(squares, 2 + self.units[i][4], q * errors)
        self.shape[j], self.scale[j] = self.shape0 + counts / 2, self.scale0 + squares / 2

    def log_p(self, free=None):
        delta = self.delta if free is None else np.vstack([self.delta[0], free.reshape(self.k - 1, -1)])
        return special.log_softmax(self.U @ delta.T, axis=1)

    def hessian(self, free):
        p = np.exp(self.log_p(free))[:, 1:]
        return self.delta_prior + sum(
            np.kron(np.diag(p_i) - np.outer(p_i, p_i), np.outer(u, u))
            for p_i, u in zip(p, self.U, strict=True)
        )

    def update_gating(self):
        if self.k == 1:
            return

        def loss(free):
            log_p = self.log_p(free)
            slope = ((np.exp(log_p) - self.q).T @ self.U)[1:].ravel() + self.delta_prior @ free
            return free @ self.delta_prior @ free / 2 - (self.q * log_p).sum(), slope

        free = optimize.minimize(
            loss, self.delta[1:].ravel(), jac=True, hess=self.hessian, method="trust-exact"
        ).x
        for _ in range(6):
            free = free - np.linalg.solve(self.hessian(free), loss(free)[1])
        self.delta[1:] = free.reshape(self.k - 1, -1)

    def score(self, i, j):
        """c_ij − (n_i/2) log 2π. Sets w_ij."""
        blocks = self.units[i][4]
        n, df = len(blocks), self.df
        c = (self.s1 * self.log_tau[j, 0] + self.log_tau[j, 2 + blocks].sum() - n * np.log(2 * np.pi)) / 2
        if self.algorithm != "collapsed":
            effect, errors = self.factorised_squares(i, j)
            return c - (self.tau[j, 0] * effect + self.tau[j, 2 + blocks] @ errors) / 2
        K, _, P, _ = self.projections(i, j)
        c, distance = c + log_det(K) / 2, (P @ self.S(i, j)).trace()
        if df == np.inf:
            return c - distance / 2
        self.w[i, j] = (df + n) / (df + distance)
        c += special.gammaln((df + n) / 2) - special.gammaln(df / 2) - n / 2 * np.log(df / 2)
        return c - (df + n) / 2 * np.log1p(distance / df)

    def G(self, j):
        joint = log_det(self.beta_cov[j]) + log_det(self.b_cov[j])
        if self.algorithm == "collapsed":
            joint = log_det(self.theta_cov[j])
        normal = joint + log_det(self.beta_prior) + self.p + self.s2 + self.s2 * self.log_tau[j, 1]
        normal -= (self.beta_prior @ second_moment(self.beta[j], self.beta_cov[j])).trace()
        normal -= self.tau[j, 1] * self.b_squares(j)
        shape, scale = self.shape[j], self.scale[j]
        gamma = (
            self.shape0 * np.log(self.scale0 / scale) + special.gammaln(shape) - special.gammaln(self.shape0)
        )
        gamma += (self.shape0 - shape) * special.digamma(shape) + shape - self.scale0 * self.tau[j]
        return normal / 2 + gamma.sum()

    def sweep(self):
        """One sweep, in the paper's order. Returns the bound."""
        steps = {
            "collapsed": [self.update_theta],
            "uncentered": [self.update_beta, None, self.update_b],
            "partially_centered": [None, self.update_beta, self.update_b],
            "fully_centered": [None, self.update_b, self.update_beta],
        }
        for step in [*steps[self.algorithm], self.update_variances]:
            if step is None:
                self.update_effects()
            for j in range(self.k if step else 0):
                step(j)
        self.update_gating()
        logits = self.log_p() + [[self.score(i, j) for j in range(self.k)] for i in range(self.n)]
        self.q = special.softmax(logits, axis=1)
        bound = special.logsumexp(logits, axis=1).sum() + sum(self.G(j) for j in range(self.k))
        if self.algorithm != "collapsed":
            bound += sum(log_det(cov) + self.s1 for cov in self.x_cov) / 2
        self.without_prior = bound
        free = self.delta[1:].ravel()
        return bound + (log_det(self.delta_prior / (2 * np.pi)) - free @ self.delta_prior @ free) / 2

    def evidence(self):
        if self.k == 1:
            return self.without_prior
        free = self.delta[1:].ravel()
        ratio = self.delta_prior @ inv(self.hessian(free))
        return (
            self.without_prior
            + (log_det(ratio) - free @ self.delta_prior @ free - ratio.trace() + len(free)) / 2
        )
