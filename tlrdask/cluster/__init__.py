"""What runs on a distributed scheduler, and how tasks talk to it."""

from tlrdask.cluster import forks  # noqa: F401 (it registers what a forked child does first)
