"""What differs between classifiers, language models and safety properties."""
