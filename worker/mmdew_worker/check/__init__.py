"""`mmdew check`: rehearses a worker's start without creating a topic, joining a group or writing a record."""
