"""Mixtures, Markov random fields and the EM loop: arrays in, arrays out."""
