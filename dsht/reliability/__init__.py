"""Small failure probabilities: runs near the limit state, and importance sampling on what they show."""

from dsht.reliability.design import Reliability
