"""What releases 1.0 and 1.1 promised to keep. A failure here means that the code must change, not the test."""
