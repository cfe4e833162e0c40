"""For `latency.py`: a gate that is always open, and spends all its time on what the slow path does."""

import numpy as np

import closedloop
from closedloop.measures.tep.published import PublishedTep
from closedloop.planners.search import gradient, published
from closedloop.stages.epoch import Epoch


class SlowPath:
    window_s = 0.02

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self.config, self.grid = closedloop.load_config("tep-map"), np.arange(360.0)
        self.data = rng.normal(size=(64, 6001))
        self.model = published.fit(rng.uniform(0, 360, 30), rng.normal(size=30), 0.5)

    def check(self, window: closedloop.Window) -> bool:
        PublishedTep(self.config.tep, window.stream).measure(Epoch(self.data, window.stream, 3000), self.config.tep)
        gradient.log_knowledge_gradient(self.model.mean(self.grid), self.model.covariance(self.grid), self.model.noise)
        return True
