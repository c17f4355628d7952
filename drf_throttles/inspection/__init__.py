"""Looking at a project's limits without serving a request."""
