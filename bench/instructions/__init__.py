"""Instructions for each packet, counted by callgrind: a measure of speed that a busy machine does not move."""
