"""The Tune trainable. A Tune trial is a worker, which trains many of our trials in turn."""

from typing import Any, Self

import ray
from ray import tune

from tbsearch.machine import collect_garbage_seldom
from tbsearch.search.execution.messages import Orders, WorkerReport
from tbsearch.search.execution.worker import Worker


class Payload:
    """Carries a report through Tune, which keeps and copies all that it is given.

    The driver empties it, and so lets go of the weights inside.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return "payload"

    def take(self) -> Any:
        """Return the content, and drop the reference to it."""
        content, self.content = self.content, None
        return content


class WorkerTrainable(tune.Trainable):
    """A `Worker` in a Tune actor. Tune has no way to send it orders, so the driver calls it."""

    def setup(self, config: dict[str, Any]) -> None:
        collect_garbage_seldom()
        self.worker = Worker(config["worker"])

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        return True

    def receive(self, orders: Orders) -> None:
        self.worker.receive(orders)

    def step(self) -> dict[str, Any]:
        if self.iteration == 0:
            return {"report": Payload(WorkerReport(actor=ray.get_runtime_context().current_actor))}
        return {"report": Payload(self.worker.work())}

    def cleanup(self) -> None:
        self.worker.receive(Orders([], 0.0))
