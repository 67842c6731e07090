"""A partition's state as changelog records, and back. It knows nothing of Kafka's clients."""
