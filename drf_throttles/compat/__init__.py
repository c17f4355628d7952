"""What keeps subclasses that were written for DRF working. An ordinary class uses almost none of it."""
