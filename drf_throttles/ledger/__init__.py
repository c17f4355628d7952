"""An optional app that keeps calendar quotas in the project's database, with credits and overage."""
