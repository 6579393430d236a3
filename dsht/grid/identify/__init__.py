"""Support identification by pursuit: each input's entries, paired over a balanced tree."""
