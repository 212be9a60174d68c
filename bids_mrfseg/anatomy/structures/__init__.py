"""The named parts of the brain, and the labels of a user's atlas."""
