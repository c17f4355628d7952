"""A project with dj-rest-auth and django-axes, whose users are in MariaDB. Its apps are fixed for a whole process."""
