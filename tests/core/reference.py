"""The update rules in NumPy float64. It shares no code with the package."""

import numpy as np


def beale_gradient(theta):
    x, y = theta
    total = np.zeros(2)
    for k, c in [(1, 1.5), (2, 2.25), (3, 2.625)]:
        total += 2 * (x * y**k - x + c) * np.array([y**k - 1, k * x * y ** (k - 1)])
    return total


def trajectory(method, theta, rate, steps, H=0.5, gradient=beale_gradient):
    """θ after each update. `rate` maps t = 1, 2, ... to η."""
    gamma, b1, b2, b3, eps = 0.99, 0.9, 0.99, 0.999, 1e-8
    theta = np.array(theta, np.float64)
    v = m = s = np.zeros_like(theta)
    path = []
    for t in range(1, steps + 1):
        if method == "ht_adam":
            H = b3 * H + 1 - b3
        g = gradient(theta - gamma * v)
        h = np.sign(g) * np.abs(g) ** H
        if method == "h_gd":
            theta = theta - rate(t) * h
        elif method == "h_nag":
            v = gamma * v + rate(t) * h
            theta = theta - v
        else:
            m = b1 * m + (1 - b1) * h
            s, last = b2 * s + (1 - b2) * h**2, s
            s_hat = np.maximum(s, last) if method == "h_amsgrad" else s / (1 - b2**t)
            theta = theta - rate(t) * (m / (1 - b1**t)) / (np.sqrt(s_hat) + eps)
        path.append(theta)
    return np.array(path)


def spectral_power(x, H):
    """By an SVD, at a root mean square of 1. `x` may be a stack, and has full rank."""
    x = np.asarray(x, complex if np.iscomplexobj(x) else float)
    u, s, vh = np.linalg.svd(x, full_matrices=False)
    y = (u * s[..., None, :] ** H) @ vh
    return y / np.sqrt(np.mean(abs(y) ** 2, (-2, -1), keepdims=True))


def momenta(gradients, decay, nesterov=True):
    """What follows the momentum sees, for each gradient."""
    m = 0
    for g in np.asarray(gradients, float):
        m = decay * m + g
        yield g + decay * m if nesterov else m


def soap(
    gradients,
    H,
    b1=0.95,
    b2=0.95,
    frequency=10,
    longest=1024,
    given=None,
    nesterov=True,
):
    """The steps of one leaf, before the rate. `H` may be a function of the count.

    A factor's null space has no one basis. So `given` may hold, for each step, the
    bases that it uses, with their vectors in columns.
    """
    gradients = np.asarray(gradients)
    gradients = gradients.astype(np.result_type(gradients, float))
    shape = gradients.shape[1:]
    F = {axis: 0 for axis, n in enumerate(shape) if 2 <= n <= longest}
    Q, m, v, steps = {}, 0, 0, np.zeros_like(gradients)

    def times(matrices, x):
        for axis, matrix in matrices.items():
            x = np.apply_along_axis(matrix.dot, axis, x)
        return x

    for t, g in enumerate(gradients):
        for axis in F:
            rows = np.moveaxis(g, axis, 0).reshape(shape[axis], -1)
            F[axis] = b2 * F[axis] + (1 - b2) * rows @ rows.conj().T
        if t == 0:
            Q = given[1] if given else {a: np.linalg.eigh(F[a])[1][:, ::-1] for a in F}
            continue

        inverses = {axis: basis.conj().T for axis, basis in Q.items()}
        m = b1 * m + (1 - b1) * g
        v = b2 * v + (1 - b2) * abs(times(inverses, g)) ** 2
        if np.any(g):
            m_hat, v_hat = times(inverses, m) / (1 - b1**t), v / (1 - b2**t)
            n = b1 * m_hat + (1 - b1) * times(inverses, g) if nesterov else m_hat
            step = times(Q, _soap_step(m_hat, v_hat, n, H(t) if callable(H) else H))
            for axis in F:
                np.moveaxis(step, axis, 0)[np.diag(F[axis]) == 0] = 0
            steps[t] = step

        if t % frequency == 0 and t + 1 < len(gradients):
            new = given[t + 1] if given else {a: _renewed(Q[a], F[a]) for a in F}
            v = times({a: abs(new[a].conj().T @ Q[a]) ** 2 for a in F}, v)
            Q = new
    return steps


def _soap_step(m, v, n, H):
    w = np.maximum(v, abs(m) ** 2)
    w = w + 1e-8 * np.max(w)
    p = n / np.sqrt(w)
    a = w ** (H / 2)
    a = a * np.linalg.norm(p) / np.linalg.norm(a * p)
    return p * (np.maximum(a, (abs(m) ** 2 / w) ** 2) if H < 0 else a)


def _renewed(Q, F):
    order = np.argsort(-np.diag(Q.conj().T @ F @ Q).real, kind="stable")
    return np.linalg.qr(F @ Q[:, order])[0]
