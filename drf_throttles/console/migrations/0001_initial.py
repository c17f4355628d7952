from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Change",
            fields=[
                ("revision", models.BigIntegerField(primary_key=True, serialize=False)),
                ("token", models.BigIntegerField()),
                ("kind", models.CharField(blank=True, max_length=16)),
                ("target", models.CharField(blank=True, max_length=200)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Figures",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("start", models.BigIntegerField()),
                ("scope", models.CharField(blank=True, max_length=200)),
                ("allowed", models.JSONField(default=list)),
                ("refused", models.JSONField(default=list)),
                ("heaviest", models.JSONField(default=dict)),
                ("most_refused", models.JSONField(default=dict)),
            ],
            options={
                "verbose_name": "overview",
                "verbose_name_plural": "overview",
                "default_permissions": (),
                "constraints": [models.UniqueConstraint(fields=("start", "scope"), name="one_row_of_figures_each")],
            },
        ),
        migrations.CreateModel(
            name="Override",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("user", "User"),
                            ("network", "Address or network"),
                            ("identity", "Identity that a scope counts"),
                            ("everyone", "Everyone"),
                        ],
                        default="network",
                        max_length=16,
                        verbose_name="kind of client",
                    ),
                ),
                ("target", models.CharField(blank=True, max_length=200)),
                ("name", models.CharField(blank=True, editable=False, max_length=200)),
                ("scope", models.CharField(blank=True, max_length=200)),
                (
                    "action",
                    models.CharField(
                        choices=[("block", "Block"), ("exempt", "Exempt"), ("rate", "Set a rate")],
                        default="block",
                        max_length=16,
                    ),
                ),
                ("rate", models.CharField(blank=True, max_length=200)),
                ("expires", models.DateTimeField(blank=True, db_index=True, null=True, verbose_name="ends")),
                ("reason", models.TextField(blank=True)),
                ("updated", models.DateTimeField(auto_now=True, verbose_name="changed")),
            ],
            options={
                "default_permissions": ("view", "change"),
                "constraints": [
                    models.UniqueConstraint(fields=("target", "kind", "scope", "action"), name="one_override_each")
                ],
            },
        ),
    ]
