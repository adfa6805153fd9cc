"""What a search found, apart from how that is worded and how it is stored."""
