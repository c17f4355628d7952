from django.core.cache.backends.base import BaseCache
from django.core.cache.backends.redis import RedisCache


class WrappedCache(BaseCache):
    """A backend that the package has never heard of."""

    def __init__(self, location, params):
        super().__init__(params)
        inner = RedisCache(location, params)
        self.get, self.set, self.add, self.delete, self.clear = (
            inner.get,
            inner.set,
            inner.add,
            inner.delete,
            inner.clear,
        )


class LiteRouter:
    alias = "lite"

    def db_for_read(self, model, **hints):
        return self.alias if model._meta.app_label == "django_cache" else None

    db_for_write = db_for_read


class PgRouter(LiteRouter):
    alias = "pg"
