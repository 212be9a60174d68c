"""What a scanner, a converter or the subject did to the image."""
