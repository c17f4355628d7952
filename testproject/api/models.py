from django.conf import settings
from django.db import models
from django.utils import timezone


class Contact(models.Model):
    name = models.CharField(max_length=100)
    email = models.EmailField()

    class Meta:
        ordering = ["id"]


class Subscription(models.Model):
    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE)
    plan = models.CharField(max_length=10, choices=[("free", "Free"), ("pro", "Pro")], default="free")
    started_at = models.DateTimeField(default=timezone.now, null=True)
