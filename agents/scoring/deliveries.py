"""What became of the bits, in a scenario with a deadline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.scoring.statistics import ratio


@dataclass
class Deliveries:
    """Sums of a vector environment's infos."""

    slots: int = 0
    dropped: float = 0.0
    by_age: Any = 0.0
    by_user: Any = 0.0

    def add(self, info: dict[str, Any]) -> None:
        """Count one step. Without a deadline there is nothing to count."""
        if "dropped" in info:
            ones = np.ones(len(info["dropped"]))  # a product is far faster than a sum over rows
            self.slots += len(ones)
            self.dropped += ones @ info["dropped"]
            self.by_age += ones @ info["delivered_by_age"]
            if "delivered_by_user" in info:
                self.by_user += ones @ info["delivered_by_user"]

    def measures(self) -> dict[str, Any]:
        """The fields of an `Evaluation` that these sums give."""
        if not self.slots:
            return {}
        delivered = self.by_age.sum()
        late = int(np.searchsorted(self.by_age.cumsum(), 0.95 * delivered))
        found: dict[str, Any] = {
            "dropped": ratio(self.dropped, self.dropped + delivered),
            "delay": ratio(self.by_age @ np.arange(len(self.by_age)), delivered),
            "delay_p95": late if delivered else None,
        }
        if np.ndim(self.by_user):
            rates = self.by_user / self.slots
            found["user_throughput"] = rates.tolist()
            found["fairness"] = ratio(rates.sum() ** 2, len(rates) * (rates @ rates))
        return found
