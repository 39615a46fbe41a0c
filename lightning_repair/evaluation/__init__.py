"""Read labelled data, and measure what a repair gained and cost on it."""
