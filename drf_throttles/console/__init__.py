"""The optional app that shows who is being limited, and changes it without a deploy."""
