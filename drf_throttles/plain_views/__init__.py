"""`throttle_view`: the pipeline for Django views that are not DRF's."""
