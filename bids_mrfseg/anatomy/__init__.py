"""The bundled atlas, registration, and the brain and cerebellum masks."""
