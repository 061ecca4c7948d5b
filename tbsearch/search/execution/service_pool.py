"""Serves calls that need a large model, on every card that is free or else on the cores.

A card is a GPU. A service is a function with such a model behind it, such as an audio encoder.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from threading import Condition
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayError, RayTaskError
from ray.util import placement_group, remove_placement_group

from tbsearch.base.progress import Listener
from tbsearch.base.workers import Service
from tbsearch.errors import SearchError
from tbsearch.search.execution.autoscaler import alive_nodes, launchable
from tbsearch.search.execution.cards import ReservedCard, reserve_free_cards
from tbsearch.search.execution.faulty_places import FaultyPlaces
from tbsearch.search.execution.object_store import ObjectReference
from tbsearch.search.execution.remote_calls import fault_in_rays_error, here, is_done_within
from tbsearch.search.training.machine_faults import (
    MachineFault,
    cannot_drive_warning,
    machine_fault,
)
from trainables.catalogue import extend_import_path
from trainables.devices import cuda_problem, has_cuda_platform

_MOST_LOST_ACTORS = 4
"""A call fails once it has lost this many actors."""
_SECONDS_BETWEEN_LOOKS = 5
"""How often a call that is waiting for its answer checks that its card's node is still up."""
_SECONDS_THAT_REPAY_A_GPU_NODE = 5 * 60
"""A node takes about this long to start, so work that is done sooner would never use it."""


@dataclass(frozen=True)
class _CardUnusable:
    """The answer for a card that torch cannot drive, or whose node has ended."""

    warning: str


@dataclass(frozen=True)
class _ActorLost:
    """The answer for an actor that has died, or cannot be reached."""

    cause: str


_NO_RESULT = (MachineFault, _CardUnusable, _ActorLost)
"""The answers that come in place of a result, and after which the call is tried again."""


class _ServiceActor:
    """A Ray actor that starts the service at its first call, and keeps it for later calls."""

    def __init__(self, paths: tuple[str, ...]) -> None:
        extend_import_path(paths)  # Before unpickling, which may need a user's module.
        self.function: Callable[..., Any] | None = None
        """The service's function, once the service has started."""

    def call(self, pickled_service: ObjectReference, *arguments: Any) -> Any:
        """Return the service's result, or else why this place cannot give it."""
        place = here()
        on_card = place.card is not None
        try:
            problem = cuda_problem() if on_card else None
            if problem:
                return _CardUnusable(cannot_drive_warning(place, problem))
            if self.function is None:
                # The context is never left. It is stored so that it is not garbage-collected.
                self.context = cloudpickle.loads(pickled_service.get()).started(on_card)
                self.function = self.context.__enter__()
            return self.function(*arguments)
        except Exception as error:
            if fault := machine_fault(error, place, share=1):  # An actor has its whole card.
                return fault
            raise


@dataclass(eq=False)
class _Server:
    """A place for one call at a time. Its actor starts when the first call comes."""

    card: ReservedCard | None = None
    """None for a server that computes on the CPU."""
    actor: Any = None

    def stop(self) -> None:
        if self.actor is not None:
            ray.kill(self.actor)
        self.actor = None


class ServicePool:
    """Has one actor on each free card or, while there is none, one for each calling thread.

    It never waits for a card that other work holds. Actors reserve no core, since trials may hold
    them all. `paths` are the folders in which an actor looks for users' own classes.
    """

    def __init__(
        self,
        service: Service,
        paths: tuple[str, ...],
        may_use_cards: bool,
        faulty: FaultyPlaces,
        listener: Listener,
    ) -> None:
        self.service = service
        self.paths = paths
        self.may_use_cards = may_use_cards and has_cuda_platform()
        self.faulty = faulty
        self.listener = listener
        self._changed = Condition()
        """Guards the pool's state, and wakes the waiting threads when a server is given back."""
        self._reset()

    def call(self, *arguments: Any) -> Any:
        """Return the service's result. Several threads may call at once."""
        lost_actors = 0
        while True:
            server = self._take_server()
            answer = None  # If the service itself raises, the server is given back as sound.
            try:
                answer = self._ask(server, arguments)
            finally:
                self._give_back(server, answer)
            if not isinstance(answer, _NO_RESULT):
                return answer
            if isinstance(answer, _ActorLost):
                lost_actors += 1
                if lost_actors == _MOST_LOST_ACTORS:
                    raise SearchError(f"The cluster lost a task: {answer.cause}")

    def close(self) -> None:
        """End the actors and free the cards. A later call starts anew."""
        for server in self._servers:
            server.stop()
            if server.card:
                server.card.release()
        if self._node_request is not None:
            remove_placement_group(self._node_request)
        self._reset()

    def _reset(self) -> None:
        self._servers: list[_Server] = []
        """Every server, even one that can no longer be used, so that `close` frees its card."""
        self._idle: list[_Server] = []
        self._working_cards = 0
        """How many servers, idle or busy, have a card that can still be used."""
        self._began: float | None = None
        """When the first call came."""
        self._nodes_tried: set[str] = set()
        """The ids of the GPU nodes whose free cards have been taken. Each is tried only once."""
        self._node_request: Any = None
        """A pending reservation of one GPU, which makes the autoscaler start a node for it."""
        self._pickled_service: ObjectReference | None = None

    def _ask(self, server: _Server, arguments: tuple[Any, ...]) -> Any:
        """Return the answer of a server's actor: a result, or one of `_NO_RESULT`."""
        task = server.actor.call.remote(self._pickled_service, *arguments)
        while not is_done_within(task, _SECONDS_BETWEEN_LOOKS):
            if server.card and server.card.is_lost:
                return _CardUnusable("A node with GPUs has ended. Its work goes on elsewhere.")
        try:
            return ray.get(task)
        except RayTaskError as error:  # The service raised, and Ray has wrapped its exception.
            raise error.cause from None
        except RayError as error:
            return fault_in_rays_error(str(error)) or _ActorLost(str(error))

    def _take_server(self) -> _Server:
        """Return a server for one call. While any card works, wait until one of them is idle."""
        with self._changed:
            if self._began is None:
                self._began = time.monotonic()
                self._pickled_service = ObjectReference(cloudpickle.dumps(self.service))
            if self.may_use_cards and not self._working_cards:
                self._look_for_cards(time.monotonic() - self._began)
            while self._working_cards and not any(server.card for server in self._idle):
                self._changed.wait()
            if self._working_cards:
                candidates = [server for server in self._idle if server.card]
            else:
                candidates = self._idle
            if candidates:
                server = candidates[-1]  # This was used last, so its actor has probably started.
                self._idle.remove(server)
            else:
                server = _Server()
                self._servers.append(server)
            if server.actor is None:
                server.actor = self._start_actor(server.card)
            return server

    def _give_back(self, server: _Server, answer: Any) -> None:
        """Make a server idle again, unless its answer shows that it can no longer be used.

        A machine's fault goes to `FaultyPlaces`, and is raised if no other place would do better.
        """
        with self._changed:
            self._changed.notify_all()
            if isinstance(answer, _NO_RESULT):
                server.stop()
            # After a lost actor, the server is still usable: its next call starts a new actor.
            if not isinstance(answer, MachineFault | _CardUnusable):
                self._idle.append(server)
                return
            if server.card:
                self._working_cards -= 1
            if isinstance(answer, _CardUnusable):
                self.listener.warn(answer.warning)
                return
            may_retry = self.faulty.blame(answer)
            if not may_retry:  # A package is missing on the driver's node too.
                raise ImportError(answer.cause)
            if answer.place not in self.faulty.set_aside:
                # The fault spoilt only the process, so a new actor on this card may well succeed.
                self._working_cards += 1
                self._idle.append(server)

    def _start_actor(self, card: ReservedCard | None) -> Any:
        if card:
            options = card.options
        else:
            # Ray spreads these actors over all nodes but the faulty ones.
            selector = self.faulty.label_selector(on_gpu=False)
            options = {"num_cpus": 0, "scheduling_strategy": "SPREAD", "label_selector": selector}
        return ray.remote(_ServiceActor).options(**options).remote(self.paths)

    def _look_for_cards(self, seconds_worked: float) -> None:
        """Take the free cards of any new GPU node. If none has come for long, ask for one."""
        nodes = [node for node in alive_nodes() if node["Resources"].get("GPU")]
        # Once a GPU node is up, the request is withdrawn, or it would hold one of the cards itself.
        if nodes and self._node_request is not None:
            remove_placement_group(self._node_request)
            self._node_request = None
        for node in nodes:
            if node["NodeID"] not in self._nodes_tried:
                self._nodes_tried.add(node["NodeID"])
                self._take_cards_of(node)
        is_long = seconds_worked > _SECONDS_THAT_REPAY_A_GPU_NODE
        if is_long and not self._nodes_tried and self._node_request is None:
            self._ask_for_a_gpu_node()

    def _take_cards_of(self, node: dict[str, Any]) -> None:
        """Add a server for each free card of a node."""
        self.faulty.reserve_cards()  # The faulty cards are reserved first, and so are not free.
        usable_cards = self.faulty.usable_resources(node).get("GPU", 0)
        servers = [_Server(card) for card in reserve_free_cards(node["NodeID"], usable_cards)]
        self._servers += servers
        self._idle += servers
        self._working_cards += len(servers)

    def _ask_for_a_gpu_node(self) -> None:
        """Have the autoscaler start a node with GPUs, if it has such a kind of node."""
        if any(shape.get("GPU") for shape, _ in launchable()):
            self._node_request = placement_group([{"GPU": 1}])
            self.listener.note(
                "This is slow without a GPU, so the autoscaler was asked for one node with GPUs. "
                "The work goes on without it until it is up."
            )
