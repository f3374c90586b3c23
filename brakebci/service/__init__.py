"""The daemon: an acquisition process, a ring buffer, and the decision loop."""
