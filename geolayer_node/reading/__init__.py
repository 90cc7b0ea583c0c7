"""Gives a statement the whole graph: from local items where it can, else in few WAN rounds."""
