"""Hearing, in the user's process, the events of the jobs that it computes, on threads or on a cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import distributed

from tlrdask.backends.process import module_lock
from tlrdask.cluster import link
from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.monitor import SUBMISSIONS
from tlrdask.cluster.plugin import TOPIC, TlrPlugin

Listener = Callable[[link.Event], None]


class _Subscription:
    """A client has one handler for a topic, so its listeners share this one."""

    def __init__(self, client: distributed.Client) -> None:
        self._client_id = client.id
        self._jobs: set[str] = set()
        self.listeners: list[Listener] = []

    def deliver(self, stamped: tuple[float, link.Event]) -> None:
        _, event = stamped
        if event["kind"] == "submitted":
            if event["client"] == self._client_id:
                self._jobs.update(event["jobs"])
        elif event["job"] in self._jobs:
            for listener in list(self.listeners):
                listener(event)


_subscriptions: dict[str, _Subscription] = {}
_lock = module_lock()


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call the listener, from other threads, with the events of this process and of what its client submits."""
    with contextlib.ExitStack() as stack:
        link.listeners.append(listener)
        stack.callback(link.listeners.remove, listener)
        if client := running_client():
            stack.enter_context(_subscribed(client, listener))
        yield


def running_client() -> distributed.Client | None:
    try:
        client = distributed.Client.current()
    except ValueError:
        return None
    return client if client.status == "running" and not client.asynchronous else None


@contextlib.contextmanager
def _subscribed(client: distributed.Client, listener: Listener) -> Iterator[None]:
    # Left to the first task, the plugin would come too late to see whose graph that is.
    with at_the_cost_of("progress bars on a cluster"):
        client.register_plugin(TlrPlugin())
    with _lock:
        subscription = _subscriptions.setdefault(client.id, _Subscription(client))
        if not subscription.listeners:
            for topic in (SUBMISSIONS, TOPIC):
                client.subscribe_topic(topic, subscription.deliver)
        subscription.listeners.append(listener)
    try:
        yield
    finally:
        with _lock:
            subscription.listeners.remove(listener)
            if not subscription.listeners:
                del _subscriptions[client.id]
                for topic in (SUBMISSIONS, TOPIC) if client.status == "running" else ():
                    client.unsubscribe_topic(topic)
