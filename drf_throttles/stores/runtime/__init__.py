"""What stores need of the process: forks, threads, event loops and pools of connections."""
