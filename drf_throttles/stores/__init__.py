"""Where the counters live. Only `caches`, `database` and `files` import Django."""
