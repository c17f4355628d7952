"""What happens while a store is down: telling an outage, the breaker, and counting in the process."""
