"""The one path of a request: plan, claim, decide, report, settle. Start reading at `check.py`."""
