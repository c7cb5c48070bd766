"""Results: what they offer, how they are saved, and their pictures."""
