"""Redis and Valkey. Nothing here imports a driver until it is used."""
