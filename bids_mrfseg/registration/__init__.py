"""The bundled atlas, its registration to a scan, and the way between the two spaces."""
