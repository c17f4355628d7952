from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db import models


class Member(AbstractBaseUser):
    mailbox = models.EmailField(unique=True)
    is_staff = True

    objects = BaseUserManager()

    USERNAME_FIELD = EMAIL_FIELD = "mailbox"
