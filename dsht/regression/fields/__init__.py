"""Fields of any size: a design fits a skeleton of their entries, and all others follow from that."""
