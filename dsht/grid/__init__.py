"""The paper's transform: where its runs lie, how it identifies terms, and how it estimates them."""

from dsht.grid.design import Grid
