from importlib.metadata import version as installed

project = "drf-throttles"
release = installed(project)
extensions = ["myst_parser"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = project
html_show_copyright = False
