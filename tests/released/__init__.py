"""What release 1.0 promised to keep. A failure here means that the code must change, not the test."""
