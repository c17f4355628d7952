from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Grant",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", models.CharField(max_length=32, unique=True)),
                ("account", models.CharField(db_index=True, max_length=32)),
                ("scope", models.CharField(max_length=200)),
                ("identity", models.CharField(max_length=200)),
                ("reference", models.CharField(blank=True, max_length=200)),
                ("amount", models.BigIntegerField()),
                ("spent", models.BigIntegerField(default=0)),
                ("created", models.DateTimeField()),
            ],
            options={
                "default_permissions": ("add", "view"),
            },
        ),
        migrations.CreateModel(
            name="Usage",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", models.CharField(max_length=64, unique=True)),
                ("account", models.CharField(db_index=True, max_length=32)),
                ("scope", models.CharField(max_length=200)),
                ("identity", models.CharField(max_length=200)),
                ("starts", models.DateTimeField()),
                ("ends", models.DateTimeField(db_index=True)),
                ("limit", models.BigIntegerField()),
                ("used", models.BigIntegerField(default=0)),
                ("from_credits", models.BigIntegerField(default=0)),
                ("overage", models.BigIntegerField(default=0)),
                ("waived", models.BigIntegerField(default=0)),
                ("from_plan", models.BigIntegerField(default=0, verbose_name="from the plan, since any reset")),
                ("resets", models.IntegerField(default=0)),
                (
                    "awaits_cache",
                    models.BooleanField(default=False, verbose_name="the cache's earlier count is still to be added"),
                ),
            ],
            options={
                "verbose_name_plural": "usage",
                "default_permissions": ("view",),
            },
        ),
    ]
