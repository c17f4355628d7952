from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("drf_throttles_console", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Deed",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("time", models.DateTimeField()),
                ("actor", models.CharField(max_length=200)),
                ("text", models.TextField()),
                ("terms", models.TextField(blank=True)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Refusal",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", models.CharField(max_length=32, unique=True)),
                ("minute", models.BigIntegerField(db_index=True)),
                ("scope", models.CharField(blank=True, max_length=200)),
                ("identity", models.CharField(blank=True, db_index=True, max_length=200)),
                ("user", models.CharField(blank=True, db_index=True, max_length=200)),
                ("address", models.CharField(blank=True, db_index=True, max_length=200)),
                ("cause", models.CharField(max_length=16)),
                ("limit", models.CharField(blank=True, max_length=200)),
                ("route", models.CharField(blank=True, max_length=200)),
                ("count", models.BigIntegerField(default=0)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.RemoveConstraint(
            model_name="override",
            name="one_override_each",
        ),
        migrations.AddIndex(
            model_name="override",
            index=models.Index(fields=["target"], name="throttles_override_target"),
        ),
    ]
