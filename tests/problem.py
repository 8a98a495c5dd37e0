"""A small problem with an irregular graph, unequal shards and unequal λ, in plain NumPy."""

import numpy as np
from scipy.optimize import minimize, root
from scipy.special import expit

from flwr_fjdgd import simulate

EDGES = [(0, 1), (0, 2), (0, 3), (1, 2), (3, 4), (0, 4), (4, 5)]
SIZES = [30, 7, 55, 18, 29, 41]
STUBBORNNESS = [0.1, 0.9, 0.3, 0.5, 0.2, 0.7]
STEP, GAMMA = 0.2, 0.05


class Problem:
    def __init__(self):
        random = np.random.default_rng(7)
        self.features = [random.normal(random.normal(size=3) / 2, 1, (n, 3)) for n in SIZES]
        self.labels = [
            (x @ random.normal(size=3) + random.normal(size=len(x)) > 0).astype(int)
            for x in self.features
        ]
        degrees = np.bincount(np.ravel(EDGES))
        self.W = np.zeros((6, 6))
        for a, b in EDGES:
            self.W[a, b] = self.W[b, a] = 1 / (1 + max(degrees[a], degrees[b]))
        self.W += np.diag(1 - self.W.sum(axis=1))
        self.stubbornness = np.array(STUBBORNNESS)[:, None]
        self.smoothness = 2 * GAMMA + max(
            np.linalg.norm(x, 2) ** 2 / len(x) / 4 for x in self.features
        )
        self.rate = max(
            abs(1 - STEP * 2 * GAMMA),
            abs(1 - STEP * self.smoothness),
            abs(np.linalg.eigvalsh(self.W)[0] - STEP * self.smoothness),
        )

    def write(self, folder):
        rows = [
            ",".join(map(repr, [agent, *row, label]))
            for agent, (x, y) in enumerate(zip(self.features, self.labels, strict=True))
            for row, label in zip(x.tolist(), y.tolist(), strict=True)
        ]
        (folder / "table.csv").write_text("\n".join(["agent,a,b,c,label", *rows]))
        (folder / "graph.txt").write_text("".join(f"{a} {b}\n" for a, b in EDGES))
        self.settings = {
            "dataset": str(folder / "table.csv"),
            "topology": str(folder / "graph.txt"),
            "stubbornness": ",".join(map(str, STUBBORNNESS)),
            "step_size": STEP,
            "regularization": GAMMA,
            "test_fraction": 0,
            "standardize": False,
            "bias": False,
            "dtype": "float64",
            "eval_every": 0,
            "num_rounds": 12,
        }
        return self

    def run(self, **changes):
        return simulate(**self.settings | changes)

    def models(self, **changes):
        return self.run(**changes).models["weight"][:, 0].numpy()

    def gradient(self, models):
        shards = zip(self.features, self.labels, models, strict=True)
        return np.array([x.T @ (expit(x @ w) - y) / len(x) + 2 * GAMMA * w for x, y, w in shards])

    def solve(self, equation):
        found = root(lambda flat: equation(flat.reshape(6, 3)).ravel(), np.zeros(18), tol=1e-13)
        return found.x.reshape(6, 3)

    def local_optima(self):
        return self.solve(self.gradient)

    def dgd_fixed_point(self):
        return self.solve(lambda x: self.W @ x - STEP * self.gradient(x) - x)

    def global_optimum(self):
        def loss(w):
            shards = zip(self.features, self.labels, strict=True)
            return sum(
                np.mean(np.logaddexp(0, x @ w) - y * (x @ w)) + GAMMA * w @ w for x, y in shards
            )

        return minimize(loss, np.zeros(3), tol=1e-12).x
