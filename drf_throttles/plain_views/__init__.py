"""Ways into the pipeline that need no DRF view: `throttle_view`, `charge` and SITE_THROTTLES."""
