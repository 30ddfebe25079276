"""Encoder, recoder, hash, decoder and short packets: arrays in, arrays out."""
