"""The default design: scattered runs, and the transform where they stall."""

from dsht.auto.design import Auto
