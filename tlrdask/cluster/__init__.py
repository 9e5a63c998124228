"""What runs on a distributed scheduler, and how tasks talk to it."""
