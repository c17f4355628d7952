"""Redis and Valkey. Nothing here imports a driver until it is used.

A store names a key and picks its node. A node runs the store operation on its server, and knows what that server
allows. A server carries one command, on our own connections (`direct`) or on the project's (`project_client`).
"""
