"""Run an access log through the limits, on the log's clock. `command` is the way in."""
