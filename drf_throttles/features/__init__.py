"""One file for each option. `registry.py` lists them, and `pipeline/feature.py` says where they can plug in."""
