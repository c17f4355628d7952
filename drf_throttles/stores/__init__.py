"""Where the counters live."""
