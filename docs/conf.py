from importlib.metadata import version as installed

import django
from django.conf import settings

import drf_throttles

project = "drf-throttles"
release = installed(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = project
html_show_copyright = False

default_role = "code"  # for `name` in a docstring
napoleon_use_ivar = True
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
autodoc_mock_imports = ["aiohttp", "drf_spectacular", "httpcore", "httpx", "prometheus_client", "requests", "urllib3"]

# The API reference imports the package, some of which needs a project.
APPS = ["django.contrib.admin", "django.contrib.auth", "django.contrib.contenttypes", "drf_throttles.console"]
settings.configure(INSTALLED_APPS=[*APPS, "drf_throttles.ledger"])
django.setup()
# Autodoc would not find the names that load on first use.
vars(drf_throttles).update({name: getattr(drf_throttles, name) for name in drf_throttles.__all__})


def setup(app):
    app.connect("autodoc-skip-member", lambda app, what, name, *rest: name.startswith("drf_throttles_") or None)
