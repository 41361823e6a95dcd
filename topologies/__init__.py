"""Networks: the `Network` type, how a file describes one, and the catalogue."""
